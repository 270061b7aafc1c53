"""The legs of a route, as tables ``(steps, N, dimensions)`` in which no robot outruns a step."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.search import STEP
from decomp_lqr_ros.lqr.matrices import Array, lengths

_HEEDED = 30  # robots ahead in a file; those before them are far off


def paced(table: Array, step: float = STEP) -> Array:
    """The same motion, in rows between which the fastest robot moves a ``step``."""
    along = np.concatenate([[0], np.cumsum(lengths(np.diff(table, axis=0)).max(1))])
    even = np.linspace(0, along[-1], max(math.ceil(along[-1] / step), 1) + 1)
    rows = np.interp(even, along, np.arange(len(table)))
    before = table[np.floor(rows).astype(int)]
    after = table[np.ceil(rows).astype(int)]
    return before + (rows % 1)[:, None, None] * (after - before)


def rounded(rows: Array, sigma: float) -> Array:
    """Smoothed over ``sigma`` rows. A reflection through each end keeps the ends in place."""
    edge = min(math.ceil(4 * sigma), len(rows) - 1)
    if not edge:
        return rows
    padding = [(edge, edge)] + [(0, 0)] * (rows.ndim - 1)
    padded = np.pad(rows, padding, "reflect", reflect_type="odd")
    sigma = min(sigma, edge / 4)
    return ndimage.gaussian_filter1d(padded, sigma, axis=0, truncate=edge / sigma)[edge:-edge]


def together(ways: list[Array]) -> Array:
    """Each robot on its own way. All set off and arrive at once."""
    shares = np.linspace(0, 1, max(map(len, ways)))
    return np.stack([way[np.round(shares * (len(way) - 1)).astype(int)] for way in ways], axis=1)


def in_turn(ways: list[Array], order: Array, radii: Array) -> Array:
    """Each robot on its own way. It sets off as early as keeps it clear of earlier ones.

    Robots whose ways do not meet go abreast, so the fleet narrows only as far as it must.
    """
    delays = np.zeros(len(ways), int)
    trees = [cKDTree(way) for way in ways]
    for place, robot in enumerate(order):
        for other in order[max(place - _HEEDED, 0) : place]:
            gap = radii[robot] + radii[other]
            met = trees[robot].sparse_distance_matrix(trees[other], gap, output_type="ndarray")
            # Slots may be nearer than the gap, and waiting for a robot on its slot is no use.
            met = met[met["v"] < lengths(ways[robot][-1] - ways[other][-1]) - STEP]
            if len(met):
                delays[robot] = max(delays[robot], delays[other] + (met["j"] - met["i"]).max() + 1)
    rows = np.arange(max(delay + len(way) for delay, way in zip(delays, ways, strict=True)))
    return np.stack(
        [
            way[(rows - delay).clip(0, len(way) - 1)]
            for delay, way in zip(delays, ways, strict=True)
        ],
        axis=1,
    )
