"""Maps and obstacles, as one grid of blocked cells."""

import math
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from decomp_lqr_ros import workload
from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, lengths

MAX_CELLS = 16_000_000
"""The largest grid, which is 200 m × 200 m at 5 cm."""

MAX_OUTLINE = 2_000_000
"""Cells along the outlines of all obstacles together, which is 58 km at the default cell."""

_OCCUPIED = 65  # per cent, which is map_server's usual threshold
_CORNERS = 48  # of the polygon around a circle, which is then 0.2 % too wide


def check_size(rows: float, columns: float, what: str) -> None:
    """Refuse a grid with too many cells."""
    if not rows * columns <= MAX_CELLS:
        raise TooLargeError(
            f"{what} takes {columns:.0f} × {rows:.0f} cells, and the limit is {MAX_CELLS:,}"
        )


def circle(centre: Array, radius: float) -> Array:
    """The corners of a polygon around a circle."""
    angles = np.arange(_CORNERS) * math.tau / _CORNERS
    radius /= math.cos(math.pi / _CORNERS)
    return centre[:2] + radius * np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True, eq=False)
class Grid:
    """An occupancy grid.

    Attributes:
        blocked: A mask ``(rows, columns)``. Columns run along the grid's x axis.
        cell: The metres along a cell's side.
        origin: The pose (x, y, yaw) of the first cell's outer corner.
        closed: Whether all beyond the edge is blocked, as it is for a map.
        unknown: For a map, the mask of the blocked cells that have not been observed.
    """

    blocked: Array
    cell: float
    origin: Array
    closed: bool
    unknown: Array | None = None

    @classmethod
    def of_map(cls, occupancy: Array, cell: float, origin: Array) -> "Grid":
        """The grid of a map in per cent of ``occupancy``. Unknown cells, −1, are blocked."""
        if not (occupancy.size and 1e-4 < cell < 1e3 and np.abs(origin).max() < 1e8):
            raise InputError("it needs cells, a positive resolution and a finite origin")
        unknown = occupancy < 0
        return cls(unknown | (occupancy >= _OCCUPIED), cell, origin, closed=True, unknown=unknown)

    def just_begun(self) -> bool:
        """Whether mapping has only just begun.

        That is so if more cells are unknown than free, and the free area borders more on unknown
        cells than on walls.
        """
        free = ~self.blocked
        if self.unknown is None or self.unknown.sum() <= free.sum():
            return False
        edge = ndimage.binary_dilation(free) & self.blocked
        return bool(2 * (edge & self.unknown).sum() >= edge.sum())

    @property
    def _occupied(self) -> Array:
        """The mask of the cells that are known to be blocked."""
        return self.blocked if self.unknown is None else self.blocked & ~self.unknown

    def opened(self) -> "Grid":
        """This grid with its unknown cells, and all beyond its edge, taken as free."""
        return Grid(self._occupied, self.cell, self.origin, closed=False)

    def cells(self, points: Array) -> Array:
        """World points as (row, column), in which cell centres are whole numbers."""
        local = turned(points[..., :2] - self.origin[:2], -self.origin[2])
        return local[..., ::-1] / self.cell - 0.5

    def points(self, cells: Array) -> Array:
        """The inverse of ``cells``."""
        return self.origin[:2] + turned((cells[..., ::-1] + 0.5) * self.cell, self.origin[2])

    def resampled(self, finest: float, coarsest: float) -> "Grid":
        """This grid with a cell size between those two. A partly blocked cell is blocked."""
        rows, columns = self.blocked.shape
        split = math.ceil(self.cell / coarsest - 1e-3)
        if split > 1:
            check_size(split * rows, split * columns, f"At {self.cell / split:.2g} m, the map")
            blocked = self.blocked.repeat(split, axis=0).repeat(split, axis=1)
            return replace(self, blocked=blocked, cell=self.cell / split)
        merge = math.ceil(finest / self.cell - 1e-3)
        padding = ((0, -rows % merge), (0, -columns % merge))
        blocked = np.pad(self.blocked, padding, constant_values=self.closed)
        blocked = blocked.reshape(len(blocked) // merge, merge, -1, merge).max((1, 3))
        return replace(self, blocked=blocked, cell=merge * self.cell)

    def covering(self, points: Array, margin: float, what: str) -> "Grid":
        """This grid, widened to hold ``points`` with ``margin`` metres around them.

        A closed grid is returned as it is. ``what`` names the area if it is refused as too large.
        """
        if self.closed:
            return self
        cells = self.cells(points)
        more = margin / self.cell
        before = np.ceil(more - cells.min(0, initial=0)).astype(int)
        after = np.ceil((cells.max(0) + 1 - self.blocked.shape).clip(0) + more).astype(int)
        rows, columns = before + after + np.array(self.blocked.shape, float)
        check_size(rows, columns, what)
        origin = np.append(self.points(-before - 0.5), self.origin[2])
        blocked = np.pad(self.blocked, tuple(zip(before, after, strict=True)))
        return replace(self, blocked=blocked, origin=origin)

    def with_polygons(self, polygons: list[Array]) -> "Grid":
        """This grid with every cell blocked that one of the ``polygons`` touches."""
        if not polygons:
            return self
        grid = self.covering(np.vstack(polygons), 2 * self.cell, "The area of the obstacles")
        outline = sum(lengths(p - np.roll(p, 1, 0)).sum() for p in polygons)
        if outline > MAX_OUTLINE * self.cell:
            raise TooLargeError(
                f"The obstacles' outlines are {outline / 1000:,.0f} km long together, and the "
                f"limit is {MAX_OUTLINE * self.cell / 1000:.0f} km. Draw them in a map"
            )
        image = Image.fromarray(grid.blocked.astype(np.uint8))
        draw = ImageDraw.Draw(image)
        for polygon in polygons:
            corners = grid.cells(np.vstack([polygon, polygon[:1]]))[:, ::-1] + 0.5
            draw.polygon(corners.ravel().tolist(), fill=1)
            draw.point(np.floor(spaced(corners, 0.2)).ravel().tolist(), fill=1)
        return replace(grid, blocked=np.array(image) > 0)

    def with_points(self, points: Array) -> "Grid":
        """This grid with the cells blocked that hold the ``points (k, 2)``."""
        grid = self.covering(points, 2 * self.cell, "The area of the seen obstacles")
        blocked = grid.blocked.copy()
        cells = np.round(grid.cells(points)).astype(int)
        on_grid = ((cells >= 0) & (cells < blocked.shape)).all(1)
        blocked[tuple(cells[on_grid].T)] = True
        return replace(grid, blocked=blocked)

    def boxes(self) -> Array:
        """The corners ``(k, 4, 2)`` of few rectangles that make up the occupied cells."""
        begun: dict[tuple[int, int], int] = {}  # the first row of each open run of columns
        corners = []
        for row, cells in enumerate(np.pad(self._occupied, ((0, 1), (1, 1)))):
            edges = np.flatnonzero(cells[1:] != cells[:-1]).tolist()
            runs = dict.fromkeys(zip(edges[::2], edges[1::2], strict=True))
            for left, right in [run for run in begun if run not in runs]:
                first = begun.pop((left, right))
                corners.append([(first, left), (first, right), (row, right), (row, left)])
            begun |= {run: row for run in runs if run not in begun}
        return self.points(np.reshape(corners, (-1, 4, 2)) - 0.5)

    def without_robots(self, positions: Array, reaches: Array) -> "Grid":
        """This grid without the robots that mapping has drawn into it.

        A patch of blocked cells is taken for a robot if it lies wholly within that robot's reach.
        """
        blocked = self.blocked.copy()
        for at, reach in zip(self.cells(positions), reaches, strict=True):
            size = math.ceil(reach / self.cell) + 2
            low = (np.round(at).astype(int) - size).clip(0)
            window = blocked[low[0] : low[0] + 2 * size + 1, low[1] : low[1] + 2 * size + 1]
            if window.any():
                spots = ndimage.label(window, np.ones((3, 3)))[0]
                away = lengths(np.moveaxis(np.indices(window.shape), 0, -1) + low - at) * self.cell
                near = spots[away < reach / 2]
                window[np.isin(spots, np.setdiff1d(near, spots[away > reach]))] = False
        return replace(self, blocked=blocked)

    def outline(self) -> tuple[Array, Array]:
        """The points ``(k, 2)`` between free and blocked cells, and normals to the free side."""
        workload.count(workload.Work.GRID_CELL, self.blocked.size)
        solid = np.pad(self.blocked, 1, constant_values=self.closed).view(np.int8)
        rows = solid[:-1] + solid[1:]
        columns = solid[:, :-1] + solid[:, 1:]
        count = rows[:, :-1] + rows[:, 1:]
        row, column = np.nonzero((count > 0) & (count < 4))  # of the four cells round a corner
        slope = np.column_stack(
            [
                rows[row, column] - rows[row, column + 1],
                columns[row, column] - columns[row + 1, column],
            ]
        )
        return self.points(np.column_stack([row, column]) - 0.5), turned(slope, self.origin[2])


def spaced(line: Array, step: float, fewest: int = 1) -> Array:
    """Evenly spaced points on a polyline ``(k, axes)``, with both ends, at most ``step`` apart.

    A line of no length gives the ``fewest`` points.
    """
    along = np.concatenate([[0], np.cumsum(lengths(np.diff(line, axis=0)))])
    even = np.linspace(0, along[-1], max(math.ceil(along[-1] / step) + 1, fewest))
    return np.column_stack([np.interp(even, along, values) for values in line.T])
