"""Beyond the paper: a gain for which each agent needs only its neighbours' states."""
