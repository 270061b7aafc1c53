"""Printing that survives control characters, a narrow encoding and a closed terminal."""

import sys
from contextlib import suppress
from typing import TextIO


def say(text: str) -> None:
    """Print a line to standard output."""
    _print(text, sys.stdout)


def complain(text: str) -> None:
    """Print a line to standard error."""
    _print(text, sys.stderr)


def _escaped(character: str) -> str:
    """Return a control character as its escape sequence, so that it cannot act on the terminal."""
    if character.isprintable() or character == "\n":
        return character
    return character.encode("unicode_escape").decode("ascii")


def _print(text: str, stream: TextIO) -> None:
    shown = "".join(_escaped(character) for character in text)
    encoding = stream.encoding or "utf-8"
    with suppress(OSError):
        print(shown.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
