"""Beyond the paper: the optimum and the cost of a fleet whose robots differ."""
