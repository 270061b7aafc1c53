"""The coordinator role: phases, presence, training, the stability check and monitoring."""
