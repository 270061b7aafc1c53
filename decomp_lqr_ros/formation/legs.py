"""Resamples, smooths and combines the robots' paths.

The paths of all robots together are an array ``(rows, N, dimensions)``, with one row an instant.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.search import STEP
from decomp_lqr_ros.lqr.matrices import Array, lengths

_CHECKED_AHEAD = 30  # robots ahead in a file; those before them are far off


def resampled(paths: Array, step: float = STEP) -> Array:
    """The same motion, in rows between which the fastest robot moves a ``step``."""
    along = np.concatenate([[0], np.cumsum(lengths(np.diff(paths, axis=0)).max(1))])
    even = np.linspace(0, along[-1], max(math.ceil(along[-1] / step), 1) + 1)
    rows = np.interp(even, along, np.arange(len(paths)))
    before = paths[np.floor(rows).astype(int)]
    after = paths[np.ceil(rows).astype(int)]
    return before + (rows % 1)[:, None, None] * (after - before)


def rounded(rows: Array, sigma: float) -> Array:
    """The ``rows``, smoothed by a Gaussian of ``sigma`` rows, with both ends kept in place."""
    edge = min(math.ceil(4 * sigma), len(rows) - 1)
    if not edge:
        return rows
    padding = [(edge, edge)] + [(0, 0)] * (rows.ndim - 1)
    padded = np.pad(rows, padding, "reflect", reflect_type="odd")
    sigma = min(sigma, edge / 4)
    return ndimage.gaussian_filter1d(padded, sigma, axis=0, truncate=edge / sigma)[edge:-edge]


def together(paths: list[Array]) -> Array:
    """The robots' separate ``paths`` as one array, in which all start and arrive together."""
    shares = np.linspace(0, 1, max(map(len, paths)))
    return np.stack(
        [path[np.round(shares * (len(path) - 1)).astype(int)] for path in paths], axis=1
    )


def in_turn(paths: list[Array], order: Array, radii: Array) -> Array:
    """The robots' separate ``paths`` as one array, in which they start in this ``order``.

    Each starts as early as keeps it clear of earlier ones. Robots whose paths do not meet go
    abreast, so the fleet narrows only as far as it must.
    """
    delays = np.zeros(len(paths), int)
    trees = [cKDTree(path) for path in paths]
    for place, robot in enumerate(order):
        for other in order[max(place - _CHECKED_AHEAD, 0) : place]:
            gap = radii[robot] + radii[other]
            met = trees[robot].sparse_distance_matrix(trees[other], gap, output_type="ndarray")
            # Slots may be nearer than the gap, and waiting for a robot on its slot is no use.
            # Each entry holds this robot's row "i", the other's row "j", and their distance "v".
            met = met[met["v"] < lengths(paths[robot][-1] - paths[other][-1]) - STEP]
            if len(met):
                delays[robot] = max(delays[robot], delays[other] + (met["j"] - met["i"]).max() + 1)
    rows = np.arange(max(delay + len(path) for delay, path in zip(delays, paths, strict=True)))
    return np.stack(
        [
            path[(rows - delay).clip(0, len(path) - 1)]
            for delay, path in zip(delays, paths, strict=True)
        ],
        axis=1,
    )
