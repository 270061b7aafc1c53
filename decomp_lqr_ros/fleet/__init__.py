"""The three roles as plain objects with no I/O, and the messages between them."""
