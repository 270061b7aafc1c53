"""The barrier between robots, which keeps the safe distance.

A robot keeps clear of the whole path that a neighbour needs to stop. That takes no help from the
neighbour and no sideways motion, and it holds if the neighbour is blocked all of a sudden. Until a
silent neighbour brakes it may leave the predicted path, so no robot closes in on any place that it
can have reached. A guess of where a robot is takes room, but pushes nobody aside.
"""

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths
from decomp_lqr_ros.safety.barrier import Gaps, Scene

_FEW_PAIRS = 1000  # up to which trying all pairs is quicker than a tree


def gaps(scene: Scene) -> Gaps | None:
    """Return the gaps to spheres of the safe distance around the other robots."""
    return ellipsoid_gaps(scene, stretch=np.ones(scene.points.shape[1]))


def ellipsoid_gaps(scene: Scene, stretch: Array) -> Gaps | None:
    """Return the gaps to those spheres, with each axis scaled by ``stretch (dimensions,)``."""
    traffic = scene.traffic
    if not len(traffic.robots):
        return None
    widest = scene.radii.max() + traffic.radius.max()
    if widest == 0:
        return None

    # In these coordinates the ellipsoids are spheres.
    position, velocity = halves(traffic.x)
    points = scene.points / stretch
    starts = position / stretch
    paths = (traffic.stop - position) / stretch
    reach = scene.margin.max() + traffic.margin.max() + lengths(paths).max() + scene.horizon
    rows, others = _pairs_within(points, starts, widest + reach)
    distinct = scene.members[rows] != traffic.robots[others]
    rows = rows[distinct]
    others = others[distinct]
    if not len(rows):
        return None

    offsets = _from_segments(points.take(rows, 0), starts.take(others, 0), paths.take(others, 0))
    # Two robots at the very same point must still get opposite normals.
    offsets[:, 0] += 1e-9 * np.sign(scene.members[rows] - traffic.robots[others])
    distances = lengths(offsets)
    gradients = offsets / distances[:, None] / stretch
    scale = lengths(gradients)
    normals = gradients / scale[:, None]
    safe_distance = scene.radii[rows] + traffic.radius[others]
    sizes = (distances - safe_distance) / scale - scene.margin[rows] - traffic.margin[others]

    unheard = traffic.unheard[others]
    unseen_travel = unheard * np.minimum(scene.acceleration * unheard / 2, scene.speed)
    sizes -= np.minimum(unseen_travel, sizes.clip(0))
    return Gaps(
        rows=rows,
        normals=normals,
        sizes=np.where(traffic.lost[others], sizes.clip(0), sizes),
        approach=np.maximum(dots(normals, velocity.take(others, 0)), 0),
        age=traffic.age[others],
    )


def _from_segments(points: Array, starts: Array, paths: Array) -> Array:
    """Return the vector to each point from the nearest point of its segment, start + t·path."""
    offsets = points - starts
    share = dots(offsets, paths) / np.maximum(dots(paths, paths), 1e-12)
    return offsets - share.clip(0, 1)[:, None] * paths


def _pairs_within(points: Array, others: Array, reach: float) -> tuple[Array, Array]:
    """Return the indices into ``points`` and into ``others`` of all pairs within ``reach``."""
    if len(points) * len(others) <= _FEW_PAIRS:
        rows, columns = (lengths(points[:, None] - others) <= reach).nonzero()
        return rows, columns
    pairs = cKDTree(points).sparse_distance_matrix(cKDTree(others), reach, output_type="ndarray")
    return pairs["i"], pairs["j"]
