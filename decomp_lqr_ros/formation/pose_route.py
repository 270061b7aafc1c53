"""The route of a shape's pose, on a cost that sums how far walls would displace its slots.

Dijkstra's search finds a path for the shape's centre, at each place's best heading. Dynamic
programming then chooses the heading along that path, and how far to either side the shape goes.
"""

import math

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.legs import rounded
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.search import COMFORT, STEP, Lattice, Search
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.viterbi import cheapest_states
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count

_SAMPLED = 12  # slots, which stand for all of a larger shape
_HEADINGS = 12  # at which the shape is tried at each place
_LEAST_RADIUS = 0.5  # m
_DISPLACEMENT_COST = 4.0  # m of route that a metre costs with the slots displaced by a radius
_MOST_EXTRA_COST = 3.0  # the most extra cost of a metre, which is where the shape has become a file
_WALL_DISPLACEMENT = 0.5  # m more for a slot in a wall, which its robot cannot step round
_STAGE_LENGTH = 0.25  # m between the places at which heading and side are chosen
_SIDES = 0.1 * np.arange(-10, 11)  # m to the left of the centre's path
_TURNS = np.radians(7.5) * np.arange(-12, 13)  # from an even turn; beyond, a shape is no narrower
_TURN_COST = 0.7  # of the metres that a turn moves the outermost slot
_DEVIATION_COST = 0.02  # cost of a metre for each metre aside, and each radian turned
_ROUNDING = 0.4  # m over which corners and turns are smoothed


class PoseRouter:
    """Routes a shape with these ``offsets``, whose slots should be ``wanted`` metres from walls.

    An *island* is an obstacle that is no wider than ``island`` metres, with the room that robots
    need beside it. Robots step round one, so the shape's centre may pass over it.
    """

    def __init__(self, lattice: Lattice, offsets: Array, wanted: float, island: float) -> None:
        self._lattice = lattice
        centred = offsets[:, :2] - offsets[:, :2].mean(0)
        self._slots = _spread_out(centred)
        self._radius = max(float(lengths(centred).max()), _LEAST_RADIUS)
        blocked = lattice.room < lattice.needed
        self._walls = blocked & ~_islands(blocked, island / lattice.cell)
        depth = ndimage.distance_transform_edt(blocked & (lattice.room <= 0)) * lattice.cell
        displacement = (
            (wanted - lattice.room).clip(0) + depth + np.where(self._walls, _WALL_DISPLACEMENT, 0)
        )
        self._slot_costs = (_DISPLACEMENT_COST / self._radius * displacement).astype(np.float32)
        count(Work.SEARCH_CELL, 2 * blocked.size)

    def route(self, start: Placement, end: Placement, ends: Array) -> Array | None:
        """The poses ``(k, 4)`` from ``start`` to ``end``, or None if there is no route.

        The centre's path leads through the two points ``ends (2, 2)``, which robots can get to.
        """
        lattice = self._lattice
        room = np.where(self._walls, 0, np.maximum(lattice.room, lattice.needed + COMFORT))
        beside_wall = ndimage.maximum_filter(self._walls, 2 * int(COMFORT / lattice.cell) + 1)
        room = np.where(beside_wall & ~self._walls, lattice.room.clip(lattice.needed), room)
        search = Search(
            lattice, lattice.costs(room, self._least_costs().clip(max=_MOST_EXTRA_COST))
        )
        path = search.path(search.towards(ends[1]), ends[0])
        if path is None:
            return None
        centres = np.array([start.slots.mean(0), end.slots.mean(0)])
        path = search.cheapened(np.vstack([path, ends[1]]))
        path = spaced(np.vstack([centres[0, :2], path, centres[1, :2]]), STEP)
        path = spaced(rounded(path, _ROUNDING / STEP), _STAGE_LENGTH)
        if len(path) == 1:
            path = centres[:, :2]

        turn = math.remainder(end.pose[3] - start.pose[3], math.tau)
        poses = np.linspace(start.pose, end.pose, len(path))
        poses[:, 3] = end.pose[3] - np.linspace(turn, 0, len(path))
        path, headings = self._refined(path, poses[:, 3])
        poses[:, 3] = headings
        middle = np.tile(end.offsets[:, :2].mean(0), (len(path), 1))
        poses[:, :2] = path - turned(middle, poses[:, 3])
        poses[-1] = end.pose
        return poses

    def straddles_wall(self, placement: Placement) -> bool:
        """Whether a wall parts some slot from the shape's centre."""
        slots = placement.slots[:, :2]
        samples = int(self._radius / self._lattice.cell) + 2
        points = np.linspace(np.broadcast_to(slots.mean(0), slots.shape), slots, samples)
        nodes = self._lattice.index_of(points)
        return bool(
            (self._walls[nodes] & (self._lattice.room[nodes] < self._lattice.needed / 2)).any()
        )

    def _least_costs(self) -> Array:
        """The cost of a metre with the shape's centre at each node, at its best heading there."""
        lattice = self._lattice
        rows, columns = self._slot_costs.shape
        edge = min(math.ceil(self._radius / lattice.cell) + 1, max(rows, columns))
        padded = np.pad(self._slot_costs, edge, "edge")
        least = np.full((rows, columns), np.inf, np.float32)
        for heading in np.arange(_HEADINGS) * math.tau / _HEADINGS:
            shifts = np.rint(turned(self._slots, heading) / lattice.cell).astype(int)
            total = np.zeros_like(least)
            for column, row in edge + shifts.clip(-edge, edge):
                total += padded[row : row + rows, column : column + columns]
            np.minimum(least, total, out=least)
        count(Work.GRID_CELL, least.size * _HEADINGS * len(self._slots) // 10)
        return least

    def _refined(self, path: Array, headings: Array) -> tuple[Array, Array]:
        """The centre's ``path`` and the ``headings``, changed where slots then give way less."""
        tangents = np.gradient(path, axis=0)
        left = turned(tangents, np.pi / 2) / lengths(tangents).clip(1e-9)[:, None]
        centres = path[:, None] + _SIDES[:, None] * left[:, None]
        angles = headings[:, None] + _TURNS
        costs = _DEVIATION_COST * np.add.outer(np.abs(_SIDES), np.abs(_TURNS))
        for slot in self._slots:
            offsets = turned(np.broadcast_to(slot, (*angles.shape, 2)), angles)
            points = centres[:, :, None] + offsets[:, None]
            costs = costs + self._slot_costs[self._lattice.index_of(points)]
        count(Work.FIELD_POINT, costs.size * len(self._slots) // 2)

        cells = np.arange(1, 3)  # side and heading may each change by one or two steps a stage
        sideways = np.hypot(_STAGE_LENGTH, cells * (_SIDES[1] - _SIDES[0])) - _STAGE_LENGTH
        turning = _TURN_COST * self._radius * (_TURNS[1] - _TURNS[0]) * cells**1.5
        middle = np.array([len(_SIDES), len(_TURNS)]) // 2
        states = cheapest_states(
            _STAGE_LENGTH * costs, [sideways, turning], first=middle, last=middle
        )
        chosen = np.column_stack([_SIDES[states[:, 0]], _TURNS[states[:, 1]]])
        side, turn = rounded(chosen, _ROUNDING / _STAGE_LENGTH).T
        return path + side[:, None] * left, headings + turn


def _spread_out(slots: Array) -> Array:
    """At most ``_SAMPLED`` of the slots, each as far as it can be from those before it."""
    chosen = [int(lengths(slots).argmax())]
    apart = lengths(slots - slots[chosen[0]])
    while len(chosen) < min(_SAMPLED, len(slots)):
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, lengths(slots - slots[chosen[-1]]))
    return slots[chosen]


def _islands(blocked: Array, cells: float) -> Array:
    """The patches of ``blocked`` that are at most so many ``cells`` long and wide."""
    patches = ndimage.label(blocked, np.ones((3, 3)))[0]
    sizes = [
        max(rows.stop - rows.start, columns.stop - columns.start)
        for rows, columns in ndimage.find_objects(patches)
    ]
    return np.array([False, *(size <= cells for size in sizes)])[patches]
