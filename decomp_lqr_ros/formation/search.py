"""Paths of a single point through a distance field, by Dijkstra's search on a lattice."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.distance_field import DistanceField
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count

STEP = 0.05
"""Metres between the points of a path."""

TRACKING = 0.02
"""Metres that a path keeps from the safety filter's own bound."""

COMFORT = 0.35
"""Metres more, beyond which the filter no longer slows a robot."""

_NEAR_COST = 3.0  # extra cost of a metre right beside a wall
_VIA_RADIUS = 0.6  # m from a given path
_OFF_VIA_COST = 4.0  # times the cost, beyond that
_COARSE_NODES = 250_000  # of a first, coarse search
_SNAP_RADIUS = 1.5  # m within which a robot that stands too close to a wall finds its path
_SPANS = np.linspace(0, 1, 16)  # powers of the points left, which are the short cuts tried
_SLACK = 0.02  # m of clearance that a short cut may give up, which is about a grid's own error


@dataclass(frozen=True, eq=False)
class Lattice:
    """The nodes that a search runs on.

    Attributes:
        field: The distance to the walls.
        needed: The metres of clearance that a robot needs.
        stride: The field's cells between two nodes.
        via: Points ``(k, 2)`` that paths prefer to stay near.
    """

    field: DistanceField
    needed: float
    stride: int
    via: Array | None = None

    @classmethod
    def coarse_to_fine(
        cls, field: DistanceField, needed: float, via: Array | None = None
    ) -> list["Lattice"]:
        """A lattice that is quick to search, and then any finer one that shows all gaps."""
        finest = max(int(needed / 3 / field.grid.cell), 1)
        # Nodes that are clear of the walls, and no farther apart than this, have none between.
        widest = max(int(1.3 * needed / field.grid.cell), 1)
        quick = min(max(math.ceil(math.sqrt(field.metres.size / _COARSE_NODES)), finest), widest)
        return [cls(field, needed, stride, via) for stride in dict.fromkeys([quick, finest])]

    @property
    def cell(self) -> float:
        """The metres between two nodes."""
        return self.stride * self.field.grid.cell

    @cached_property
    def room(self) -> Array:
        """Each node's clearance."""
        return self.field.every(self.stride)

    def index_of(self, points: Array) -> tuple[Array, Array]:
        """The row and the column of the node that is nearest to each point."""
        cells = np.rint(self.field.grid.cells(points) / self.stride).astype(int)
        rows, columns = self.room.shape
        return cells[..., 0].clip(0, rows - 1), cells[..., 1].clip(0, columns - 1)

    def points(self, indices: Array) -> Array:
        """Where the nodes with these ``indices (..., 2)`` are."""
        return self.field.grid.points(indices * self.stride)

    def costs(self, room: Array, extra: Array | float = 0.0) -> Array:
        """The cost of a metre at nodes with so much ``room``. It is infinite with too little."""
        near = ((self.needed + COMFORT - room) / COMFORT).clip(0) ** 2
        costs = np.where(room >= self.needed, 1 + _NEAR_COST * near + extra, np.inf)
        if self.via is not None:
            points = self.points(np.moveaxis(np.indices(room.shape), 0, -1))
            away = cKDTree(self.via).query(points, distance_upper_bound=_VIA_RADIUS)[0]
            costs[np.isinf(away)] *= _OFF_VIA_COST
        return costs


@dataclass(frozen=True, eq=False)
class Tree:
    """A shortest-path tree: each node's cost to the goal, and its next node towards it."""

    costs: Array
    successors: Array


class Search:
    """Finds the cheapest paths on a ``lattice``.

    ``costs (rows, columns)`` is that of a metre at each node. The default is a single robot's.
    """

    def __init__(self, lattice: Lattice, costs: Array | None = None) -> None:
        self.lattice = lattice
        self._costs = lattice.costs(lattice.room) if costs is None else costs
        free = np.isfinite(self._costs)
        self._nodes = np.argwhere(free)
        self._number = np.full(free.shape, -1, np.int32)
        self._number[free] = np.arange(len(self._nodes))
        count(Work.SEARCH_CELL, len(self._nodes))
        others, steps = neighbours(self._number)
        self._graph = graph_of(others, self._costs[free][:, None] * (steps * lattice.cell))

    def towards(self, goal: Array, limit: float = np.inf) -> Tree:
        """The tree of all paths to ``goal`` that cost no more than a ``limit``."""
        node = self.node_at(goal)
        if node < 0:
            return Tree(np.full(len(self._nodes), np.inf), np.empty(0, int))
        tree = Tree(*dijkstra(self._graph, indices=node, return_predecessors=True, limit=limit))
        count(Work.SEARCH_NODE, int(np.isfinite(tree.costs).sum()))
        return tree

    def node_at(self, point: Array) -> int:
        """The nearest node that no wall parts from ``point``, or −1."""
        lattice = self.lattice
        exact = lattice.field.grid.cells(point) / lattice.stride
        nearest = np.rint(exact).astype(int)
        on_lattice = (nearest >= 0).all() and (nearest < self._number.shape).all()
        if on_lattice and self._number[tuple(nearest)] >= 0:
            return int(self._number[tuple(nearest)])
        for reach in (2, _SNAP_RADIUS / lattice.cell):
            low = np.round(exact - reach).astype(int).clip(0)
            high = np.round(exact + reach + 1).astype(int).clip(0)
            near = self._number[low[0] : high[0], low[1] : high[1]]
            near = near[near >= 0]
            near = near[lengths(self.point_of(near) - point[:2]).argsort()]
            shares = np.linspace(0, 1, 40)[:, None, None]
            lines = point[:2] + shares * (self.point_of(near) - point[:2])
            free = lattice.field.clearance(lines) > 0
            direct = ~(free[:-1] & ~free[1:]).any(0)  # a line may leave a wall, but enter none
            if direct.any():
                return int(near[direct.argmax()])
        return -1

    def point_of(self, nodes: Array) -> Array:
        """The positions ``(k, 2)`` of the nodes with these numbers."""
        return self.lattice.points(self._nodes[nodes])

    def path(self, tree: Tree, start: Array) -> Array | None:
        """The points from ``start`` to the goal of a ``tree``, if there is a path."""
        nodes = [self.node_at(start)]
        if nodes[0] < 0 or not np.isfinite(tree.costs[nodes[0]]):
            return None
        while (after := tree.successors[nodes[-1]]) >= 0:
            nodes.append(after)
        return np.vstack([start[:2], self.point_of(np.array(nodes))])

    def straightened(self, path: Array, room: float) -> Array:
        """The ``path`` with every short cut that comes no nearer to a wall, or keeps ``room`` m."""
        clearance = self.lattice.field.clearance
        path = spaced(path, STEP)
        least = ndimage.minimum_filter1d(clearance(path), int(2 * room / STEP) | 1)
        least = np.maximum(np.minimum(least, room) - _SLACK, np.minimum(least, self.lattice.needed))
        corners = [0]
        while corners[-1] < len(path) - 1:
            cuts = ShortCuts(path, corners[-1])
            spare = np.minimum.reduceat(clearance(cuts.points) - least[cuts.rows], cuts.starts)
            corners.append(cuts.farthest(spare >= -1e-9))
        return spaced(path[corners], STEP)

    def cheapened(self, path: Array) -> Array:
        """``path`` with every short cut that costs no more than what it cuts off."""
        path = spaced(path, STEP)
        costs = self._costs[self.lattice.index_of(path)]
        spent = STEP * np.cumsum(np.where(np.isfinite(costs), costs, 1 + _NEAR_COST))
        corners = [0]
        while corners[-1] < len(path) - 1:
            first = corners[-1]
            cuts = ShortCuts(path, first)
            count(Work.CLEARANCE)
            summed = np.add.reduceat(self._costs[self.lattice.index_of(cuts.points)], cuts.starts)
            cut_costs = summed / (cuts.ends - first) * lengths(path[cuts.ends] - path[first])
            corners.append(cuts.farthest(cut_costs <= spent[cuts.ends] - spent[first] + STEP))
        return spaced(path[corners], STEP)


class ShortCuts:
    """Straight lines from the row ``first`` of a ``path`` to some later rows.

    Attributes:
        ends: The row of the path at which each line ends.
        points: The points of all lines, one line after the other.
        starts: The index in ``points`` at which each line begins.
        rows: The row of the path that each of the points would replace.
    """

    def __init__(self, path: Array, first: int) -> None:
        spans = np.unique(np.round((len(path) - 1 - first) ** _SPANS).astype(int))
        self.ends = first + spans
        self.starts = np.cumsum(spans) - spans
        span = spans.repeat(spans)
        along = np.arange(1, len(span) + 1) - self.starts.repeat(spans)
        self.rows = first + along
        self.points = path[first] + (along / span)[:, None] * (path[first + span] - path[first])

    def farthest(self, allowed: Array) -> int:
        """The last of the ends that is ``allowed``, or else the next row."""
        return int(self.ends[allowed].max(initial=self.ends[0]))


def neighbours(numbers: Array) -> tuple[Array, Array]:
    """The eight neighbours ``(nodes, 8)`` of each node, and how many cells away each is.

    ``numbers (..., rows, columns)`` holds each node's number, and −1 where there is none.
    """
    rows, columns = numbers.shape[-2:]
    moves = np.delete(np.argwhere(np.ones((3, 3))), 4, axis=0)  # 3 × 3 without its centre
    padded = np.pad(numbers, [(0, 0)] * (numbers.ndim - 2) + [(1, 1)] * 2, constant_values=-1)
    nodes = numbers >= 0
    others = [
        padded[..., row : row + rows, column : column + columns][nodes] for row, column in moves
    ]
    return np.column_stack(others), lengths(moves - 1)


def graph_of(others: Array, weights: Array) -> sparse.csr_matrix:
    """The graph in which node i has edges of ``weights[i]`` to ``others[i]``. −1 is no edge."""
    linked = others >= 0
    starts = np.concatenate([[0], np.cumsum(linked.sum(1))])
    return sparse.csr_matrix((weights[linked], others[linked], starts), (len(others),) * 2)
