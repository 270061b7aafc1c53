"""The scenario, and the three roles as plain objects with no I/O."""
