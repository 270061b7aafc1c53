"""The route of a rigid shape, which may have to turn to pass a door.

Dijkstra's search runs on a lattice of places and headings, and lets through whatever might fit
between its nodes. Dynamic programming then centres that path in each tight place, in ever finer
steps. A place that proves too tight is closed, and the search runs again.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra

from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.hull import Hull
from decomp_lqr_ros.formation.keyframes import Keyframes
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.route import NoRouteError, field_around
from decomp_lqr_ros.formation.search import STEP, graph_of, neighbours
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.viterbi import cheapest_states
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count

_CELL = 0.1  # m between the lattice's places
_FEWEST_HEADINGS = 16
_MOST_HEADINGS = 48
_PLACES = (6_000, 24_000, 96_000)  # in each lattice that is tried, nearest to the straight line
_TRIES = 8  # searches of one lattice
_WANTED = 0.2  # m of margin, beyond which a pose costs no more
_NEAR_COST = 4.0  # extra cost of a metre with no margin
_OVERLAP_COST = 40.0  # extra cost of a metre at a node whose hull is a cell too near to a wall
_TURN_COST = 1.5  # times the metres that a turn moves the outermost robot
_FINEST = 0.008  # m, the last step of centring
_SHIFTS = np.arange(-2, 3)  # steps that a pose is tried at, along each axis
_KEPT_MARGIN = 0.8  # of the path's margin, which a short cut must keep
_SHORT_CUTS = 24  # tried from each corner
_REGAINED = 0.2  # m of margin that must be regained for each metre from an end that lacks it
_TOLERANCE = 0.01  # m


def rigid_route(world: World, start: Placement, pose: Array) -> Keyframes:
    """Straight moves that take the shape from ``start`` to ``pose``, with its hull off the walls.

    Raises ``NoRouteError``.
    """
    return _RigidRouter(world, start, pose).route()


class _RigidRouter:
    """Searches for one rigid route.

    A *state* is x and y of the robots' centre, and the heading times the shape's radius. So each of
    its three parts is in metres that some robot moves. A state's *margin* is the metres by which
    the hull is farther from the walls than it must be.
    """

    def __init__(self, world: World, start: Placement, pose: Array) -> None:
        self._offsets = start.offsets
        self._centre = start.offsets[:, :2].mean(0)
        self._slots = start.offsets[:, :2] - self._centre
        self._hull = Hull.of(start.offsets, world.keep)
        self._radius = max(float(lengths(self._slots).max()), _CELL)
        self._poses = np.array([start.pose, pose])
        places = placed(np.array([self._centre] * 2), self._poses)
        self._ends = np.column_stack([places, self._radius * self._poses[:, 3]])
        self._field = field_around(world, places, 3 * self._radius + 2)
        first, last = self._margins(self._ends)
        if last < -_TOLERANCE or self._encloses_wall(Placement(start.offsets, pose)):
            raise NoRouteError("the shape does not fit there: a wall comes between its robots")
        self._end_margins = np.array([first, last])

    def route(self) -> Keyframes:
        """The route, from ever larger lattices. Raises ``NoRouteError``."""
        stride = max(round(_CELL / self._field.grid.cell), 1)
        cell = stride * self._field.grid.cell
        open_places = self._open_places(stride, cell)
        points = self._field.grid.points(np.argwhere(open_places) * stride)
        detours = lengths(points[:, None] - self._ends[:, :2]).sum(1)
        for most in _PLACES:
            places = open_places.copy()
            places[open_places] = detours.argsort().argsort() < most
            states = self._search(places, points[places[open_places]], cell)
            if states is not None:
                return self._frames(self._shortened(states))
            if most >= len(points):
                break
        width = 2 * self._half_width()
        raise NoRouteError(f"no way there lets the rigid shape through, which needs {width:.2f} m")

    def _encloses_wall(self, shape: Placement) -> bool:
        """Whether something stands inside the hull, which its outline does not show."""
        outline = self._hull.points(shape.slots)
        keep = float(self._hull.keep.min())
        middle = np.broadcast_to(outline.mean(0), outline.shape)
        inside = np.linspace(middle, outline, math.ceil(2 * self._radius / keep) + 1)
        return bool(self._field.clearance(inside).min() < keep / 2)

    def _half_width(self) -> float:
        """Half of the least width of the hull, with the distance that it keeps from walls."""
        angles = np.linspace(0, np.pi, 360)
        along = self._hull.points(self._slots) @ [np.cos(angles), np.sin(angles)]
        keep = self._hull.keep[:, None]
        return float(((along + keep).max(0) - (along - keep).min(0)).min() / 2)

    def _open_places(self, stride: int, cell: float) -> Array:
        """The mask of the places that the largest circle inside the hull might get to."""
        angles = np.linspace(0, math.tau, 720)
        along = self._hull.points(self._slots) @ [np.cos(angles), np.sin(angles)]
        inner = (along + self._hull.keep[:, None]).max(0).min()
        fits = self._field.every(stride) > inner - cell + min(self._end_margins.min(), 0)
        rooms = ndimage.label(fits, np.ones((3, 3)))[0]
        at = np.rint(self._field.grid.cells(self._ends) / stride).astype(int)
        first, last = rooms[tuple(at.clip(0, np.array(rooms.shape) - 1).T)]
        return fits & (rooms == first) & (first == last)

    def _search(self, places: Array, points: Array, cell: float) -> Array | None:
        """Collision-free states from start to end through the marked ``places``, or None."""
        if not len(points):
            return None
        headings = int(
            np.clip(4 * round(math.tau * self._radius / cell / 4), _FEWEST_HEADINGS, _MOST_HEADINGS)
        )
        turn = math.tau * self._radius / headings
        states = np.empty((headings, len(points), 3))
        states[..., :2] = points
        states[..., 2] = self._ends[0, 2] + turn * np.arange(headings)[:, None]
        margins = np.array([self._margins(each) for each in states])
        slack = 0.5 * cell + 0.3 * turn  # the margin that may be gained between two nodes
        from_ends = self._distance(states[..., None, :], self._ends)
        ends = [np.unravel_index(from_ends[..., end].argmin(), margins.shape) for end in (0, 1)]
        might_fit = margins > self._least_margin(from_ends) - slack
        for _ in range(_TRIES):
            for end in ends:
                might_fit[end] = True
            found = _cheapest_nodes(places, might_fit, margins, ends, cell=cell, turn=turn)
            if found is None:
                return None
            path = np.vstack([self._ends[0], states[might_fit][found][1:-1], self._ends[1]])
            path[:, 2] = self._radius * np.unwrap(path[:, 2] / self._radius)
            path = self._centred(path, max(cell, turn) / 2)
            fine = spaced(path, STEP / 2, fewest=2)
            shortfall = self._shortfall(fine)
            if shortfall.max() <= 0:
                return fine
            # The worst place is closed at this heading, and at all that fit it no better.
            worst = fine[shortfall.argmax()]
            near = lengths(states[..., :2] - worst[:2]) < 2 * cell
            own = self._distance(states, worst) < 2 * max(cell, turn)
            might_fit &= ~(near & (margins <= margins[own].max(initial=-np.inf)))
        return None

    def _centred(self, path: Array, step: float) -> Array:
        """The ``path``, with its tight states moved to where they have more margin."""
        shifts = np.stack(np.meshgrid(*[_SHIFTS] * 3, indexing="ij"), axis=-1)
        middle = np.full(3, len(_SHIFTS) // 2)
        while step > _FINEST / 2:
            path = spaced(path, STEP, fewest=2)
            tight = ndimage.maximum_filter1d(self._margins(path) < 2 * step, 5)
            if not tight.any():
                break
            costs = np.tile(1e-3 * lengths(shifts), (len(path), 1, 1, 1))
            margins = self._margins(path[tight, None, None, None] + step * shifts)
            costs[tight] += np.exp(-margins.clip(-10 * step, None) / step)
            chosen = cheapest_states(costs, moves=[[0.01]] * 3, first=middle, last=middle)
            moves = step * _SHIFTS[chosen]
            moves[[0, -1]] = 0
            path = path + moves
            step /= 2
        return path

    def _shortened(self, path: Array) -> Array:
        """The corners that are left of ``path`` after every short cut that costs little margin."""
        margins = self._margins(path)
        corners = [0]
        while corners[-1] < len(path) - 1:
            first = corners[-1]
            spans = np.round((len(path) - 1 - first) ** np.linspace(1, 0, _SHORT_CUTS)).astype(int)
            for last in first + np.unique(spans)[::-1]:
                line = spaced(path[[first, last]], STEP / 2, fewest=2)
                wanted = min(_KEPT_MARGIN * margins[first : last + 1].min(), ROOMY)
                if self._keeps_margin(line, wanted):
                    break
            corners.append(last)
        return path[corners]

    def _keeps_margin(self, states: Array, wanted: float) -> bool:
        """Whether all ``states`` have the ``wanted`` margin. A few are tried first, for speed."""
        return all((self._shortfall(some, wanted) <= 0).all() for some in (states[::4], states))

    def _frames(self, corners: Array) -> Keyframes:
        """Rows along the straight moves between the ``corners``, with a row on each of those."""
        moves = [spaced(np.array(move), STEP, fewest=2)[1:] for move in pairwise(corners)]
        states = np.vstack([corners[0], *moves])
        poses = np.linspace(self._poses[0], self._poses[1], len(states))
        poses[:, 3] = states[:, 2] / self._radius
        poses[:, :2] = states[:, :2] - turned(np.tile(self._centre, (len(states), 1)), poses[:, 3])
        return Keyframes.of(poses, self._offsets)

    def _margins(self, states: Array) -> Array:
        """The hull's margin at each of the ``states (..., 3)``."""
        outline = self._hull.points(self._slots) @ [1, 1j]
        turns = np.exp(1j * states[..., 2:] / self._radius)
        points = (states[..., :2] @ [1, 1j])[..., None] + turns * outline
        room = self._field.clearance(np.stack([points.real, points.imag], axis=-1))
        return (room - self._hull.keep).min(-1)

    def _shortfall(self, states: Array, wanted: float = 0.0) -> Array:
        """The metres by which the margin is less than what is ``wanted``, or than the least."""
        least = self._least_margin(self._distance(states[:, None], self._ends))
        return np.where(least < 0, least, max(wanted, 0)) - self._margins(states)

    def _least_margin(self, from_ends: Array) -> Array:
        """The margin that a state must have: zero, or less near an end that has less."""
        return (self._end_margins - _TOLERANCE + _REGAINED * from_ends).min(-1).clip(max=0)

    def _distance(self, states: Array, others: Array) -> Array:
        """The distance between states, where a whole turn counts for nothing."""
        offsets = states - others
        half = math.pi * self._radius
        offsets[..., 2] = (offsets[..., 2] + half) % (2 * half) - half
        return lengths(offsets)


def _cheapest_nodes(
    places: Array, free: Array, margins: Array, ends: list[tuple], cell: float, turn: float
) -> Array | None:
    """The numbers of the nodes on the cheapest path between the two ``ends``, or None.

    The path keeps to the nodes that are marked ``free (headings, places)``. Two places are ``cell``
    metres apart, and two headings ``turn`` metres.
    """
    [(rows, columns)] = ndimage.find_objects(places.astype(np.int8))  # their bounding box
    numbers = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1).astype(np.int32)
    lattice = np.full((len(free), *places[rows, columns].shape), -1, np.int32)
    lattice[:, places[rows, columns]] = numbers
    others, cells = neighbours(lattice)
    others = np.column_stack([others, *(np.roll(numbers, shift, 0)[free] for shift in (1, -1))])
    metres = np.append(cell * cells, [_TURN_COST * turn] * 2)
    own = margins[free]
    costs = 1 + _NEAR_COST * (1 - own / _WANTED).clip(0, 1) ** 2
    costs += _OVERLAP_COST * (-own / cell).clip(0)
    count(Work.SEARCH_CELL, len(own))
    count(Work.SEARCH_NODE, len(own))
    graph = graph_of(others, costs[:, None] * metres)
    totals, successors = dijkstra(graph, indices=numbers[ends[1]], return_predecessors=True)
    nodes = [numbers[ends[0]]]
    if np.isinf(totals[nodes[0]]):
        return None
    while successors[nodes[-1]] >= 0:
        nodes.append(successors[nodes[-1]])
    return np.array(nodes)
