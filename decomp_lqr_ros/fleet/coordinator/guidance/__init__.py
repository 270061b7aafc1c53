"""Where the fleet is to go: one active goal, one planner, and one writer of the reference."""
