"""Graphs, shapes, the moving reference and the safety filter."""
