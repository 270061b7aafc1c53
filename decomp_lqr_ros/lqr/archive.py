"""The gain file: named arrays in an .npz archive, with a format version and no pickle."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.lqr.matrices import Array

FORMAT_VERSION = 1

MAX_BYTES = 2**31
"""The largest size to which a gain file may unpack."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file, which replaces ``path`` only once it is completely written."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # or a power cut may leave an empty file in its place
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: Path, arrays: dict[str, Any]) -> None:
    """Write ``arrays`` to exactly ``path``, atomically."""
    if not path.name:
        raise InputError(f"Cannot write {path}: it is a folder")
    with writing(path), replacing(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def read_archive(path: Path) -> dict[str, Array]:
    """Return every array of a gain file by name. Raises ``InputError`` for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError("it unpacks to more than 2 GiB")
        with np.load(path, allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored.files}
        if "format_version" not in arrays:
            raise ValueError("it has no format_version")
        version = int(arrays.pop("format_version"))
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read the gain file {path}: {error.strerror}") from None
    except Exception as error:  # zipfile, zlib and NumPy each raise kinds of their own
        raise InputError(
            f"{path} is damaged or is not a gain file: {error}. A plain K can be .npy or .csv"
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has gain format {version}, and this release reads format {FORMAT_VERSION}. "
            "Upgrade decomp_lqr_ros"
        )
    return arrays
