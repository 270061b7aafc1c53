"""A plain matrix K, as NumPy, MATLAB or a spreadsheet saves it."""

import re
import zipfile
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.archive import MAX_BYTES
from decomp_lqr_ros.lqr.matrices import Array, as_finite

_TEXT, _MOST_TEXT = (".csv", ".tsv", ".txt"), 2**26  # bytes


def read_matrix(path: Path) -> Array | None:
    """That of an .npy file, a table, or an .npz archive with one array. None for any other file."""
    K: Array | None
    try:
        if (suffix := "" if zipfile.is_zipfile(path) else path.suffix.lower()) in _TEXT:
            K = _table(path)
        elif suffix == ".npy":
            K = np.load(path, mmap_mode="r", allow_pickle=False)
        elif (K := _only_array(path)) is None:
            return None
        if K.ndim != 2 or not K.size or K.nbytes > MAX_BYTES:
            raise ValueError(f"its shape is {K.shape}")
        return as_finite("K", np.array(K))
    except OSError as error:
        raise InputError(f"Cannot read the gain file {path}: {error.strerror}") from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} holds no matrix K: {error}") from None


def _only_array(path: Path) -> Array | None:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            named = [each for each in entries if each.filename == "K.npy"] or entries
            ours = "format_version.npy" in archive.namelist()
            if ours or len(named) != 1 or named[0].file_size > MAX_BYTES:
                return None
            with archive.open(named[0]) as file:
                return np.lib.format.read_array(file, allow_pickle=False)
    except Exception:  # the reader of gain files says what is wrong with it
        return None


def _table(path: Path) -> Array:
    if path.stat().st_size > _MOST_TEXT:
        raise ValueError("as text it is limited to 64 MiB. Save it with numpy.save")
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    lines = [line.partition("#")[0].replace('"', "").strip() for line in text.splitlines()]
    if any(";" in line or "\t" in line for line in lines):  # so a comma is a decimal one
        lines = [line.replace(",", ".") for line in lines]
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        if line := line.rstrip(",;"):
            try:
                rows.append([float(cell) for cell in re.split(r" *[,;\t] *| +", line)])
            except ValueError:
                raise ValueError(f"line {number} must have numbers alone, and no labels") from None
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(f"line {number} has {len(rows[-1])} numbers, not {len(rows[0])}")
    return np.array(rows)
