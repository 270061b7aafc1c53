"""What a run leaves: its log, journal, checkpoint and summary."""
