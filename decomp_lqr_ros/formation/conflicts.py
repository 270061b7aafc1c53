"""Finds where robots on their paths come too close to each other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros import workload
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths


@dataclass(frozen=True, eq=False)
class Conflicts:
    """The closest approaches of pairs of robots. Each array has one entry a conflict.

    Attributes:
        rows: The row of the paths after which the two are closest.
        share: How far towards the next row that is, from 0 to 1.
        first: One robot's number.
        second: The other robot's number.
        normals: The unit vector from the second robot to the first.
        distances: The metres between their centres.
        wanted: The metres that they should keep, which is more.
    """

    rows: Array
    share: Array
    first: Array
    second: Array
    normals: Array
    distances: Array
    wanted: Array

    def within(self, distance: Array | float, share: float) -> Array:
        """The indices of conflicts closer than ``distance``, and than a ``share`` of the wanted."""
        return np.flatnonzero(self.distances < np.minimum(distance, share * self.wanted))


def conflicts_in(paths: Array, radii: Array, given: Array | None = None) -> Conflicts:
    """Every approach, on ``paths (rows, N, dimensions)``, within the sum of two robots' ``radii``.

    Two robots that are closer than that in one of the ``given`` rows need keep only that distance.
    The default for those is the paths' first and last row.
    """
    given = paths[[0, -1]] if given is None else given
    _, count, dimensions = paths.shape
    workload.count(workload.Work.CONFLICT_CHECK)
    workload.count(workload.Work.CONFLICT_POINT, len(paths) * count)
    steps = np.diff(paths, axis=0)
    one, other = _nearby_steps(paths, steps, 2 * radii.max())

    points = paths.reshape(-1, dimensions)
    steps = steps.reshape(-1, dimensions)
    offset = points.take(one, 0) - points.take(other, 0)
    change = steps.take(one, 0) - steps.take(other, 0)
    share = (-dots(offset, change) / np.maximum(dots(change, change), 1e-18)).clip(0, 1)
    offset += share[:, None] * change
    gaps = radii[one % count] + radii[other % count]
    near = np.flatnonzero(dots(offset, offset) < gaps**2)

    rows, first = np.divmod(one[near], count)
    second = other[near] % count
    wanted = np.minimum(lengths(given[:, first] - given[:, second]).min(0), gaps[near])
    offset = offset[near] + 1e-6 * turned(change[near], -np.pi / 2)  # head-on, keep to the right
    distances = np.maximum(lengths(offset), 1e-18)
    too_close = distances < wanted
    return Conflicts(
        rows=rows[too_close],
        share=share[near][too_close],
        first=first[too_close],
        second=second[too_close],
        normals=(offset / distances[:, None])[too_close],
        distances=distances[too_close],
        wanted=wanted[too_close],
    )


def _nearby_steps(paths: Array, steps: Array, distance: float) -> Array:
    """Pairs ``(2, k)`` of steps, numbered row·N + robot, that may come within ``distance``."""
    _, count, dimensions = paths.shape
    reach = distance + lengths(steps - np.median(steps, axis=1, keepdims=True)).max()
    # An extra coordinate puts different rows out of reach, so one tree serves all rows.
    times = 2 * reach * np.arange(len(steps)).repeat(count)
    middles = np.column_stack([times, (paths[:-1] + steps / 2).reshape(-1, dimensions)])
    tree = cKDTree(middles, balanced_tree=False, compact_nodes=False)
    return np.asarray(tree.query_pairs(reach, output_type="ndarray").T)
