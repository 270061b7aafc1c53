"""What is known: the robots in a frozen snapshot for each tick, and the world around them."""
