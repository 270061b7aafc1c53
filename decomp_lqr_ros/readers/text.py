"""Opens text files in whatever encoding they were saved."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.scenario.values import nearest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252. Numbers and ROS names are ASCII anyway."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("windows", _as_windows)


@contextmanager
def open_text(path: Path, max_bytes: int | None = None) -> Iterator[TextIO]:
    """Open ``path`` for reading, with every kind of line end turned into a newline."""
    try:
        if max_bytes and path.stat().st_size > max_bytes:
            raise TooLargeError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB")
        with path.open("rb") as raw:
            head = raw.read(4096)
        with path.open(encoding=_encoding(path, head), errors="windows") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not text in any known encoding") from None


def read_text(path: Path, max_bytes: int) -> str:
    """The whole of a small text file."""
    with open_text(path, max_bytes) as file:
        return file.read().rstrip("\x1a\0")


def is_guessed(path: Path) -> bool:
    """Whether a file is not in Unicode, so that its letters beyond ASCII are a guess."""
    with open_text(path) as file:
        file.reconfigure(errors="strict")  # type: ignore[attr-defined]
        try:
            while file.read(2**20):
                pass
        except UnicodeError:
            return True
    return False


def _encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b")) or b"\0" in head.rstrip(b"\0"):
        raise InputError(f"{path} is not a text file. Unpack it, or save a spreadsheet as CSV")
    return "utf-8"


def existing_file(value: str, key: str = "An input", choices: tuple[str, ...] = ()) -> Path:
    """The file that a key names, where its value is none of the built-in ``choices``."""
    if os.path.isfile(path := Path(value)):
        return path
    others = f", and the built-in choices are {', '.join(choices)}" * bool(choices)
    hint = nearest(path.name, choices)
    raise InputError(f"{key} is {path.name!r}, but there is no file {value}{others}.{hint}")
