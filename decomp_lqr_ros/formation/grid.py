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
    """``blocked[row, column]``, where columns run along x from the corner ``origin (x, y, yaw)``.

    What lies beyond the edge is blocked if the grid is ``closed``, as a map is. A map marks those
    of its blocked cells that are only ``unknown``.
    """

    blocked: Array
    cell: float
    origin: Array
    closed: bool
    unknown: Array | None = None

    @classmethod
    def of_map(cls, occupancy: Array, cell: float, origin: Array) -> "Grid":
        """From per cent of occupancy. A robot is not sent into unknown cells, which are −1."""
        if not (occupancy.size and 1e-4 < cell < 1e3 and np.abs(origin).max() < 1e8):
            raise InputError("it needs cells, a positive resolution and a finite origin")
        unknown = occupancy < 0
        return cls(unknown | (occupancy >= _OCCUPIED), cell, origin, True, unknown)

    def just_begun(self) -> bool:
        """Whether most is unknown, and the free cells end more at the unknown than at walls."""
        if self.unknown is None or self.unknown.sum() <= (free := ~self.blocked).sum():
            return False
        edge = ndimage.binary_dilation(free) & self.blocked
        return bool(2 * (edge & self.unknown).sum() >= edge.sum())

    def opened(self) -> "Grid":
        """With only the walls that were seen."""
        blocked = self.blocked if self.unknown is None else self.blocked & ~self.unknown
        return Grid(blocked, self.cell, self.origin, closed=False)

    def cells(self, points: Array) -> Array:
        """World points as (row, column), in which cell centres are whole numbers."""
        local = turned(points[..., :2] - self.origin[:2], -self.origin[2])
        return local[..., ::-1] / self.cell - 0.5

    def points(self, cells: Array) -> Array:
        """The inverse of ``cells``."""
        return self.origin[:2] + turned((cells[..., ::-1] + 0.5) * self.cell, self.origin[2])

    def resampled(self, finest: float, coarsest: float) -> "Grid":
        """With cells between those sizes, and blocked wherever any part of a cell was."""
        (rows, columns) = self.blocked.shape
        blocked = self.blocked
        if (k := math.ceil(self.cell / coarsest - 1e-3)) > 1:
            check_size(k * rows, k * columns, f"At {self.cell / k:.2g} m, the map")
            return replace(self, blocked=blocked.repeat(k, 0).repeat(k, 1), cell=self.cell / k)
        k = math.ceil(finest / self.cell - 1e-3)
        blocked = np.pad(blocked, ((0, -rows % k), (0, -columns % k)), constant_values=self.closed)
        blocked = blocked.reshape(len(blocked) // k, k, -1, k).max((1, 3))
        return replace(self, blocked=blocked, cell=k * self.cell)

    def covering(self, points: Array, margin: float, what: str) -> "Grid":
        """An open grid, widened to hold ``points`` with a ``margin``. A closed one as it is."""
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
        """With every cell blocked that one of the ``polygons`` touches."""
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
        """With the cells blocked that hold ``points``."""
        grid = self.covering(points, 2 * self.cell, "The area of the seen obstacles")
        blocked = grid.blocked.copy()
        cells = np.round(grid.cells(points)).astype(int)
        blocked[tuple(cells[((cells >= 0) & (cells < blocked.shape)).all(1)].T)] = True
        return replace(grid, blocked=blocked)

    def boxes(self) -> Array:
        """The corners ``(k, 4, 2)`` of few rectangles that make up the occupied cells."""
        occupied = self.blocked if self.unknown is None else self.blocked & ~self.unknown
        begun = dict[tuple[int, int], int]()
        corners = []
        for row, cells in enumerate(np.pad(occupied, ((0, 1), (1, 1)))):
            edges = np.flatnonzero(cells[1:] != cells[:-1]).tolist()
            runs = dict.fromkeys(zip(edges[::2], edges[1::2], strict=True))
            for left, right in [run for run in begun if run not in runs]:
                first = begun.pop((left, right))
                corners.append([(first, left), (first, right), (row, right), (row, left)])
            begun |= {run: row for run in runs if run not in begun}
        return self.points(np.reshape(corners, (-1, 4, 2)) - 0.5)

    def without_robots(self, positions: Array, reaches: Array) -> "Grid":
        """Without the spots that lie wholly within a robot's reach: mapping drew the robot."""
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
        """The cells' corners between free and blocked, and at each the way to the free side."""
        workload.count(workload.Work.GRID_CELL, self.blocked.size)
        solid = np.pad(self.blocked, 1, constant_values=self.closed).view(np.int8)
        rows = solid[:-1] + solid[1:]
        columns = solid[:, :-1] + solid[:, 1:]
        count = rows[:, :-1] + rows[:, 1:]
        r, c = np.nonzero((count > 0) & (count < 4))
        slope = np.column_stack([rows[r, c] - rows[r, c + 1], columns[r, c] - columns[r + 1, c]])
        return self.points(np.column_stack([r, c]) - 0.5), turned(slope, self.origin[2])


def spaced(line: Array, step: float) -> Array:
    """Evenly spaced points on a polyline, with both ends, and at most ``step`` apart."""
    along = np.concatenate([[0], np.cumsum(lengths(np.diff(line, axis=0)))])
    even = np.linspace(0, along[-1], math.ceil(along[-1] / step) + 1)
    return np.column_stack([np.interp(even, along, values) for values in line.T])
