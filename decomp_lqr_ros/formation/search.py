"""One robot's ways through a world, by SciPy's distance transform and Dijkstra's search."""

import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.grid import Grid, spaced
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count

STEP = 0.05
"""Metres between the points of a way."""

_TRACKING = 0.02  # m that a way keeps from the filter's own bound
_COMFORT = 0.35  # m more, beyond which the filter no longer slows a robot
_NEAR_COST, _NARROW_COST = 3.0, 1.0  # extra cost of a metre: beside a wall, and where no shape fits
_BESIDE, _AWAY_COST = 0.6, 4.0  # m from a given path, and the factor on the cost beyond that
_NODES = 250_000  # of a first, coarse search
_SNAP = 1.5  # m within which a robot that stands too close to a wall finds its way
_SPANS = np.linspace(0, 1, 16)  # powers of the points left, which are the short cuts tried
_SLACK = 0.02  # m of clearance that a short cut may give up, which is about a grid's own error


class Search:
    """Ways that the world's widest robot fits.

    They prefer room for a shape of ``radius``, and to stay near any points ``via``.
    """

    def __init__(self, world: World, grid: Grid, radius: float, via: Array | None = None) -> None:
        self._via = via
        self._walls = world.walls
        self._grid = grid
        self.needed = float(world.keep.max()) + _TRACKING
        self.comfort, self.wide = self.needed + _COMFORT, self.needed + _COMFORT + radius
        free = np.pad(~grid.blocked, 1, constant_values=not grid.closed)
        self._field = (ndimage.distance_transform_edt(free)[1:-1, 1:-1] - 0.5) * grid.cell
        self._finest = max(int(self.needed / 3 / grid.cell), 1)
        # Nodes that are clear of the walls, and no farther apart than this, have none between.
        widest = max(int(1.3 * self.needed / grid.cell), 1)
        self._link(min(max(math.ceil(math.sqrt(free.size / _NODES)), self._finest), widest))

    def refine(self) -> bool:
        """Search on finer cells from now on. Return whether there are any."""
        if coarse := self._stride > self._finest:
            self._link(self._finest)
        return coarse

    def clearance(self, points: Array) -> Array:
        """The distance to the walls, on the level."""
        cells = self._grid.cells(points.reshape(-1, points.shape[-1])).T
        count(Work.CLEARANCE)
        beyond = {"mode": "constant"} if self._grid.closed else {"mode": "nearest"}
        found = ndimage.map_coordinates(self._field, cells, order=1, **beyond)
        return np.minimum(
            found.reshape(points.shape[:-1]), self._walls.inside_arena(points[..., :2])
        )

    def in_sight(self, starts: Array, ends: Array) -> Array:
        """Whether no wall stands between two points, for points that broadcast."""
        looks = int(lengths(ends - starts).max() / self.needed) + 2
        shares = np.linspace(0, 1, looks).reshape(-1, *[1] * np.ndim(ends - starts))
        return self.clearance(starts + shares * (ends - starts)).min(0) > self.needed / 2

    def towards(self, goal: Array, limit: float = np.inf) -> tuple[Array, Array]:
        """Every node's cost to ``goal``, up to a ``limit``, and its next node on the way."""
        if (node := self.node_at(goal)) < 0:
            return np.full(len(self._nodes), np.inf), np.empty(0, int)
        tree = dijkstra(self._graph, indices=node, return_predecessors=True, limit=limit)
        count(Work.SEARCH_NODE, int(np.isfinite(tree[0]).sum()))
        return tree

    def node_at(self, point: Array) -> int:
        """The nearest node that no wall parts from ``point``, or −1."""
        for reach in (2 * self._stride * self._grid.cell, _SNAP):
            at, size = (
                self._grid.cells(point) / self._stride,
                reach / self._grid.cell / self._stride,
            )
            low, high = (np.round(at + more).astype(int).clip(0) for more in (-size, size + 1))
            near = self._number[low[0] : high[0], low[1] : high[1]]
            near = near[near >= 0]
            ends = self.point_of(near := near[lengths(self.point_of(near) - point[:2]).argsort()])
            along = point[:2] + np.linspace(0, 1, 40)[:, None, None] * (ends - point[:2])
            free = self.clearance(along) > 0
            if (direct := (free[1:] >= free[:-1]).all(0)).any():
                return int(near[direct.argmax()])
        return -1

    def point_of(self, nodes: Array) -> Array:
        """Where nodes are."""
        return self._grid.points(self._nodes[nodes] * self._stride)

    def way(self, tree: tuple[Array, Array], start: Array) -> Array | None:
        """The points from ``start`` to the goal of a ``tree``, if there is a way."""
        nodes = [self.node_at(start)]
        if nodes[0] < 0 or not np.isfinite(tree[0][nodes[0]]):
            return None
        while (after := tree[1][nodes[-1]]) >= 0:
            nodes.append(after)
        return np.vstack([start[:2], self.point_of(np.array(nodes))])

    def straightened(self, way: Array, room: float) -> Array:
        """``way`` with every short cut that comes no nearer to a wall, or keeps ``room``."""
        way, corners = spaced(way, STEP), [0]
        had = ndimage.minimum_filter1d(self.clearance(way), int(2 * room / STEP) | 1)
        had = np.maximum(np.minimum(had, room) - _SLACK, np.minimum(had, self.needed))

        while (first := corners[-1]) < len(way) - 1:
            spans = np.unique(np.round((len(way) - 1 - first) ** _SPANS).astype(int))
            starts = np.cumsum(spans) - spans
            span = spans.repeat(spans)
            along = np.arange(1, len(span) + 1) - starts.repeat(spans)
            cuts = way[first] + (along / span)[:, None] * (way[first + span] - way[first])
            spare = np.minimum.reduceat(self.clearance(cuts) - had[first + along], starts)
            corners.append(first + spans[spare >= -1e-9].max(initial=1))
        return spaced(way[corners], STEP)

    def _link(self, stride: int) -> None:
        """Make the graph of every ``stride``-th cell that a robot can stand on."""
        room = self._field[::stride, ::stride]
        if np.isfinite(self._walls.arena[:2]).any():
            points = self._grid.points(np.moveaxis(np.indices(room.shape), 0, -1) * stride)
            room = np.minimum(room, self._walls.inside_arena(points))
        free = room >= self.needed
        self._stride, self._nodes, room = stride, np.argwhere(free), room[free]
        self._number = np.full(free.shape, -1, np.int32)
        self._number[free] = np.arange(len(room))
        near = ((self.comfort - room) / _COMFORT).clip(0) ** 2
        cost = 1 + _NEAR_COST * near + _NARROW_COST * (1 - room / self.wide).clip(0)
        if self._via is not None:
            points = self._grid.points(self._nodes * stride)
            away = cKDTree(self._via).query(points, distance_upper_bound=_BESIDE)[0]
            cost[np.isinf(away)] *= _AWAY_COST
        count(Work.SEARCH_CELL, self._field.size + len(room))
        moves = np.delete(np.argwhere(np.ones((3, 3))), 4, axis=0)
        padded, (rows, columns) = np.pad(self._number, 1, constant_values=-1), free.shape
        others = np.column_stack([padded[r : r + rows, c : c + columns][free] for r, c in moves])
        weights = cost[:, None] * (lengths(moves - 1) * stride * self._grid.cell)
        linked, shape = others >= 0, (len(room), len(room))
        starts = np.concatenate([[0], np.cumsum(linked.sum(1))])
        self._graph = sparse.csr_matrix((weights[linked], others[linked], starts), shape)
