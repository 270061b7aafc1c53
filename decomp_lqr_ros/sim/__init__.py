"""Simulated robots, and the run that wires the roles together by direct calls."""
