"""Graphs, shapes, paths and walls, and the geometry that the planner is built from."""
