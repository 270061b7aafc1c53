"""The barriers between robots: the safe distance, and a taller one against downwash.

A robot keeps clear of the whole way that a neighbour needs to stop. That takes no help from the
neighbour and no sideways motion, and it holds if the neighbour is blocked all of a sudden. Until
a silent neighbour brakes, it may leave the predicted way, and no robot closes in on any place
that it can have reached. A guess of where a robot is takes room, but pushes nobody aside.
"""

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths
from decomp_lqr_ros.safety.barrier import Gaps, Scene

_FEW = 1000  # pairs, up to which all of them are quicker than a tree


def robot_gaps(scene: Scene) -> Gaps | None:
    """The gaps to spheres of the safe distance."""
    return _gaps(scene, np.ones(scene.points.shape[1]))


def downwash_gaps(scene: Scene) -> Gaps | None:
    """The gaps to ellipsoids that reach further up and down."""
    return _gaps(scene, np.array([1, 1, scene.downwash])) if scene.downwash > 1 else None


def _gaps(scene: Scene, stretch: Array) -> Gaps | None:
    traffic = scene.traffic
    if not (len(traffic.robots) and (widest := scene.radii.max() + traffic.radius.max())):
        return None
    position, velocity = halves(traffic.x)
    points, start, way = (a / stretch for a in (scene.points, position, traffic.stop - position))
    reach = (scene.margin.max(), traffic.margin.max(), lengths(way).max(), scene.horizon)
    rows, others = _pairs(points, start, widest + sum(reach))
    strangers = scene.members[rows] != traffic.robots[others]
    rows = rows[strangers]
    others = others[strangers]
    if not len(rows):
        return None
    offset = points.take(rows, 0) - start.take(others, 0)
    way = way.take(others, 0)
    share = dots(offset, way) / np.maximum(dots(way, way), 1e-12)
    offset -= share.clip(0, 1)[:, None] * way
    offset[:, 0] += 1e-9 * np.sign(scene.members[rows] - traffic.robots[others])  # to part ways
    distance = lengths(offset)
    slopes = offset / distance[:, None] / stretch
    size = lengths(slopes)
    normals = slopes / size[:, None]
    safe_distance = scene.radii[rows] + traffic.radius[others]
    sizes = (distance - safe_distance) / size - scene.margin[rows] - traffic.margin[others]
    unheard = traffic.unheard[others]
    strayed = unheard * np.minimum(scene.acceleration * unheard / 2, scene.speed)
    sizes -= np.minimum(strayed, sizes.clip(0))
    sizes = np.where(traffic.lost[others], sizes.clip(0), sizes)
    approach = np.maximum(dots(normals, velocity.take(others, 0)), 0)
    return Gaps(rows, normals, sizes, approach, traffic.age[others])


def _pairs(points: Array, others: Array, reach: float) -> tuple[Array, Array]:
    """The pairs that lie within ``reach``."""
    if len(points) * len(others) <= _FEW:
        rows, columns = (lengths(points[:, None] - others) <= reach).nonzero()
        return rows, columns
    pairs = cKDTree(points).sparse_distance_matrix(cKDTree(others), reach, output_type="ndarray")
    return pairs["i"], pairs["j"]
