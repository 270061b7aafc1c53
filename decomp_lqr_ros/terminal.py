"""Printing that neither users' text nor a closed terminal can upset."""

import sys
from contextlib import suppress
from typing import TextIO


def say(text: str) -> None:
    """Print a line."""
    _print(text, sys.stdout)


def complain(text: str) -> None:
    """Print a line to standard error."""
    _print(text, sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):
        print(shown.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
