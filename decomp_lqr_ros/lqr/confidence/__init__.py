"""Beyond the paper: what a learned gain guarantees, on every plant that fits its data."""
