"""The agent role: one file for each stage from a robot's message to its command."""
