"""The nearest input that meets linear constraints and a limit on its length."""

from functools import cache
from itertools import combinations

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_SLACK = 1e-9


def limited(u: Array, limit: float | Array) -> Array:
    """Each row of ``u``, shortened to ``limit`` where it is longer."""
    length = np.sqrt((u**2).sum(-1, keepdims=True))
    return u * (limit / np.maximum(length, limit))


def nearest_allowed(
    wanted: Array, normals: Array, floors: Array, limit: float
) -> tuple[Array, Array]:
    """For each robot, minimise |u − wanted| subject to normals·u ≥ floors and |u| ≤ limit.

    Shapes are ``(r, d)``, ``(r, k, d)`` and ``(r, k)``, with normals of length 1. Returns u and
    whether a solution exists. In two or three dimensions at most d constraints bind, and each
    such set has a closed form. Trying them all at once is exact, and quicker than calling a
    solver for each robot.
    """
    robots, count, dimensions = normals.shape
    sets = _binding_sets(count, dimensions)
    padded = np.concatenate([normals, np.zeros((robots, 1, dimensions))], axis=1)
    levels = np.concatenate([floors, np.zeros((robots, 1))], axis=1)
    foot = np.zeros((robots, len(sets), dimensions))  # each flat's point nearest to zero
    along = foot + wanted[:, None]  # the part of `wanted` that lies along the flat
    axes: list[Array] = []
    for chosen in sets.T:
        axis = padded[:, chosen]
        missing = levels[:, chosen, None] - _dot(axis, foot)
        for earlier in axes:
            axis = axis - _dot(axis, earlier) * earlier
        length = np.sqrt(_dot(axis, axis))
        length[length < 1e-7] = np.inf
        axes.append(axis / length)
        foot = foot + missing / length * axes[-1]
        along = along - _dot(along, axes[-1]) * axes[-1]
    room = limit**2 - _dot(foot, foot)
    points = foot + along * np.sqrt((room / np.maximum(_dot(along, along), 1e-200)).clip(0, 1))
    met = (points @ normals.swapaxes(1, 2) >= floors[:, None] - _SLACK * limit).all(2)
    distances = np.where(
        met & (room[..., 0] >= 0), ((points - wanted[:, None]) ** 2).sum(2), np.inf
    )
    best = (np.arange(robots), distances.argmin(1))
    return points[best], np.isfinite(distances[best])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("rsd,rsd->rs", a, b)[..., None]


@cache
def _binding_sets(count: int, dimensions: int) -> Array:
    """Every set of up to ``dimensions`` constraints, padded with the index of an empty one."""
    sets = (each for size in range(dimensions + 1) for each in combinations(range(count), size))
    return np.array([each + (count,) * (dimensions - len(each)) for each in sets])
