"""The ways to lead the formation. Each is one file, and feeds the same reference."""
