"""Which processes a run has, and how they are started, restarted and ended."""
