"""The name of a user's function or class, written as ``file.py:name`` or ``module:name``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ObjectName:
    """The object called ``name`` in ``source``, which is a Python file or a module."""

    source: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "ObjectName":
        """Split ``text`` at its last colon. Without a colon, the source is empty."""
        source, _, name = text.rpartition(":")
        return cls(source, name)

    @property
    def is_in_file(self) -> bool:
        """Whether the source is a file's path, as against a module's name."""
        return self.source.endswith(".py")

    @property
    def is_valid(self) -> bool:
        """Whether Python could import an object of this name. Nothing is imported to find out."""
        is_in_module = all(part.isidentifier() for part in self.source.split("."))
        return self.name.isidentifier() and (self.is_in_file or is_in_module)

    def __str__(self) -> str:
        return f"{self.source}:{self.name}"
