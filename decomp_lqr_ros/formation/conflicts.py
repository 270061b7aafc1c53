"""Where robots that move by a table ``(rows, N, dimensions)`` come too near to each other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros import workload
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths


@dataclass(frozen=True, eq=False)
class Conflicts:
    """A ``share`` of the way from each of the ``rows`` to the next, two robots are nearest.

    The ``first`` then lies ``distances`` from the ``second`` along the unit ``normals``, which is
    less than is ``wanted``.
    """

    rows: Array
    share: Array
    first: Array
    second: Array
    normals: Array
    distances: Array
    wanted: Array

    def within(self, distance: Array | float, share: float) -> Array:
        """Those that are nearer than ``distance``, and than a ``share`` of what is wanted."""
        return np.flatnonzero(self.distances < np.minimum(distance, share * self.wanted))


def conflicts_in(table: Array, radii: Array, given: Array | None = None) -> Conflicts:
    """All passes within the sum of two robots' ``radii``.

    Two that are nearer than that in a ``given`` row need keep only as much. Those are by default
    the table's first and last.
    """
    given = table[[0, -1]] if given is None else given
    _, count, d = table.shape
    steps = np.diff(table, axis=0)
    workload.count(workload.Work.CONFLICT_CHECK)
    workload.count(workload.Work.CONFLICT_POINT, len(table) * count)
    reach = 2 * radii.max() + lengths(steps - np.median(steps, axis=1, keepdims=True)).max()
    times = 2 * reach * np.arange(len(steps)).repeat(count)
    middles = np.column_stack([times, (table[:-1] + steps / 2).reshape(-1, d)])
    tree = cKDTree(middles, balanced_tree=False, compact_nodes=False)
    a, b = tree.query_pairs(reach, output_type="ndarray").T
    points = table.reshape(-1, d)
    steps = steps.reshape(-1, d)
    offset = points.take(a, 0) - points.take(b, 0)
    change = steps.take(a, 0) - steps.take(b, 0)
    share = (-dots(offset, change) / np.maximum(dots(change, change), 1e-18)).clip(0, 1)
    offset += share[:, None] * change
    gaps = radii[a % count] + radii[b % count]
    near = np.flatnonzero(dots(offset, offset) < gaps**2)
    (rows, first) = np.divmod(a[near], count)
    second = b[near] % count
    wanted = lengths(given[:, first] - given[:, second]).min(0)
    wanted = np.minimum(wanted, gaps[near])
    offset = offset[near] + 1e-6 * turned(change[near], -np.pi / 2)  # head-on, keep to the right
    distances = np.maximum(lengths(offset), 1e-18)
    found = rows, share[near], first, second, offset / distances[:, None], distances, wanted
    return Conflicts(*(each[distances < wanted] for each in found))
