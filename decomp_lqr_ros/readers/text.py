"""Opens text files in whatever encoding they were saved: UTF-8, UTF-16, UTF-32 or Windows-1252."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from bs4 import UnicodeDammit

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.scenario.values import nearest

_SAMPLE_BYTES = 2**20
"""The encoding is found from so much of a file's beginning, since a log may not fit in memory."""

_ZIP_SIGNATURE = "PK\x03\x04"  # with which an .xlsx or .ods spreadsheet begins too


@contextmanager
def open_text(path: Path, max_bytes: int | None = None) -> Iterator[TextIO]:
    """Open ``path`` for reading, with every kind of line end turned into a newline.

    A byte-order mark stays in the text, as U+FEFF. A byte that does not fit the encoding of the
    file's beginning becomes U+FFFD.
    """
    try:
        if max_bytes and path.stat().st_size > max_bytes:
            raise TooLargeError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB")
        sample = _sample_of(path) or b"\n"  # the library complains of no bytes at all
        # The json module names the Unicode encoding, also where there is no byte-order mark.
        encodings = [json.detect_encoding(sample), "windows-1252", "latin-1"]
        decoded = UnicodeDammit(sample, user_encodings=encodings)
        _check_is_text(path, decoded.unicode_markup or "")
        with path.open(encoding=decoded.original_encoding, errors="replace") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}") from None


def read_text(path: Path, max_bytes: int) -> str:
    """Return the whole of a small text file, without the padding that some editors add."""
    with open_text(path, max_bytes) as file:
        return file.read().removeprefix("\ufeff").rstrip("\x1a\0")


def existing_file(value: str, key: str = "An input", choices: tuple[str, ...] = ()) -> Path:
    """Return the file that a key names, where its ``value`` is none of the built-in ``choices``."""
    path = Path(value)
    if os.path.isfile(path):
        return path
    message = f"{key} is {path.name!r}, but there is no file {value}"
    if choices:
        message += f", and the built-in choices are {', '.join(choices)}"
    raise InputError(f"{message}.{nearest(path.name, choices)}")


def _sample_of(path: Path) -> bytes:
    """Return the file's first bytes. They end before an ASCII letter, so no letter is cut."""
    with path.open("rb") as file:
        sample = bytearray(file.read(_SAMPLE_BYTES))
        while (word := file.read(4)) and not word.isascii():  # four keep UTF-16 and UTF-32 whole
            sample += word
    return bytes(sample)


def _check_is_text(path: Path, text: str) -> None:
    """Refuse an archive or another binary file, by the first lines of its ``text``."""
    if text.startswith(_ZIP_SIGNATURE) or "\0" in text[:4096].rstrip("\0"):
        raise InputError(f"{path} is not a text file. Unpack it, or save a spreadsheet as CSV")
