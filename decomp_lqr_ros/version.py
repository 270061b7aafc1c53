"""The package's version, where any room can import it."""

__version__ = "0.2.0"
