"""A gain from a user's file: our own archive, or a plain K from NumPy, MATLAB or a spreadsheet."""

import zipfile
from os import PathLike
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.lqr import loading
from decomp_lqr_ros.lqr.archive import MAX_BYTES
from decomp_lqr_ros.lqr.gain import DenseGain, Gain
from decomp_lqr_ros.lqr.matrices import Array, as_finite
from decomp_lqr_ros.readers.tables.matrix import read_matrix_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def load_gain(path: str | PathLike[str]) -> Gain:
    """Read a gain that ``Gain.save`` or a run wrote, or a plain K from NumPy or a table."""
    K = _plain_matrix(Path(path))
    if K is None:
        return loading.load_gain(path)
    return DenseGain(K)


def _plain_matrix(path: Path) -> Array | None:
    """Return the K of a table, an .npy file or an archive with one array, or else None."""
    suffix = path.suffix.lower()
    if zipfile.is_zipfile(path):  # Gain.save writes an archive under any name
        K = _only_array(path)
    elif suffix in _TABLE_SUFFIXES:
        K = _table(path)
    elif suffix == ".npy":
        K = _npy(path)
    else:
        K = None
    if K is None:
        return None
    if K.ndim != 2 or not K.size or K.nbytes > MAX_BYTES:
        raise InputError(f"{path} holds no matrix K: its shape is {K.shape}")
    try:
        return as_finite("K", np.array(K))
    except ValueError as error:
        raise InputError(f"{path} holds no matrix K: {error}") from None


def _table(path: Path) -> Array:
    try:
        return read_matrix_table(path)
    except TooLargeError as error:
        raise TooLargeError(f"{error}. Save a large K with numpy.save") from None


def _npy(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except OSError as error:
        raise InputError(f"Cannot read the gain file {path}: {error.strerror}") from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} holds no matrix K: {error}") from None


def _only_array(path: Path) -> Array | None:
    """Return the array called K, or the only one, of an archive that is not a gain file of ours."""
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
