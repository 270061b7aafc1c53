"""``Fleet``, by which a script leads a live fleet or a simulated one."""
