"""Many simulated runs, over seeds and over the values of some keys."""
