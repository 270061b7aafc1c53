"""Gazebo: the world and models of a scenario, their topics, and where Gazebo is installed."""
