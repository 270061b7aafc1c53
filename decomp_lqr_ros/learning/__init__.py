"""Trajectories in, gains out. Nothing here sees the true plant."""
