"""The robots' own topics: their states, scans and frames, and their commands."""
