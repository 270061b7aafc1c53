"""The planner: a pure function from the fleet, the world and a goal to a plan or a refusal."""
