"""The agents' nodes, with their topics towards the fleet and towards their robots."""
