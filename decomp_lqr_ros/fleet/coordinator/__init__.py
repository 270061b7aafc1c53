"""The coordinator role: its phases, who is present, training, the gate and monitoring."""
