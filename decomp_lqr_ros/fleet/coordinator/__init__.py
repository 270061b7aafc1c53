"""The coordinator role: ``state/``, ``tuning/`` and ``guidance/``, joined by ``coordinator.py``."""
