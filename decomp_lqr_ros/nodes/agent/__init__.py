"""The agents' nodes."""
