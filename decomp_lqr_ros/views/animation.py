"""The fleet as a picture, and as an animation."""

import io
from typing import Any

import numpy as np
from matplotlib import cm
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.run_folder.journal import Journal

_FRAMES = 60
_OCTREE = 2  # Pillow's number for that way to choose colours
_WALLS_SHOWN = 3.0  # m beyond where the robots went
_SIDES = 24  # of the outline of a robot
_FLOOR = 0.05  # m of noise in a height
_COLOURS = 10  # that the robots share, so that ten lines draw them all, however many there are
_MOVED = 0.03  # m from its last position, beyond which a robot has not come to rest
_FRAME_TIME = 100  # ms
_LAST_FRAME_TIME = 1500  # ms
_MARGIN_BEFORE = np.array([0.75, 0.55])  # inches to the left of planar axes, and below them
_MARGINS = np.array([0.9, 0.95])  # inches of a planar figure's width and height that are not axes
_DARK = "#1c2733"


class Animation:
    """Robots, a leader, slots, edges and trails on a figure ``inches`` wide."""

    def __init__(self, journal: Journal, inches: float) -> None:
        self._journal = journal
        self._positions = journal.series("positions")
        _, count, dimensions = self._positions.shape
        self._edges = np.array(journal.fleet["edges"], dtype=int).reshape(-1, 2)
        self.figure, axes, half_depth = _framed(journal, self._positions, inches)
        _draw_scenery(axes, journal, dimensions)

        def empty_line(*marker: str, **style: Any) -> Any:
            (line,) = axes.plot(*np.empty((dimensions, 0)), *marker, **style)
            return line

        size = min(8.0, 45 / np.sqrt(count))
        colours = cm.tab10(np.arange(min(count, _COLOURS)))  # type: ignore[attr-defined]
        self._links = empty_line(color="#b8c0c8", linewidth=0.7)
        self._slots = empty_line("o", markersize=1.5 * size, mfc="none", mec="#777777", mew=0.7)
        self._trails = [empty_line(color=each, linewidth=0.9, alpha=0.6) for each in colours]
        self._robots = [empty_line("o", color=each, markersize=size) for each in colours]
        self._outlines = empty_line(color=_DARK, linewidth=0.5)
        self._leader = empty_line("D", color=_DARK, markersize=size)
        self._headings = empty_line(color=_DARK, linewidth=1.2)
        self._heading_length = half_depth / 14
        self._caption = self.figure.text(0.55, 0.93, "", ha="center", fontsize=10)

    def show(self, index: int, trail: int) -> None:
        """Set the picture to one frame, with trails ``trail`` frames long."""
        frame = self._journal.frames[index]
        positions = self._positions[index]
        _place(self._links, positions[self._edges])
        for line, name in ((self._slots, "slots"), (self._leader, "leader")):
            _place(line, np.reshape(frame.get(name, []), (-1, 1, positions.shape[1])))
        headings = frame.get("headings", 0)
        if np.any(headings):  # point masses have none
            tips = positions + self._heading_length * facing(np.array(headings), positions.shape[1])
            _place(self._headings, np.stack([positions, tips], axis=1))
        if radii := self._journal.fleet.get("radii"):
            circle = facing(np.linspace(0, 2 * np.pi, _SIDES + 1), positions.shape[1])
            _place(self._outlines, positions[:, None] + np.reshape(radii, (-1, 1, 1)) * circle)
        history = self._positions[max(index - trail, 0) : index + 1].swapaxes(0, 1)
        for k, (line, dots) in enumerate(zip(self._trails, self._robots, strict=True)):
            _place(line, history[k::_COLOURS])
            _place(dots, positions[k::_COLOURS, None])
        self._caption.set_text(f"{frame['time']:.1f} s, {frame['phase']}")

    def animation(self) -> bytes:
        """The run as a GIF. The axes are drawn once, and only what moves is drawn again."""
        canvas: Any = FigureCanvasAgg(self.figure)
        canvas.draw()
        background = canvas.copy_from_bbox(self.figure.bbox)
        pictures = []
        count = self._eventful_frames()
        for index in np.unique(np.linspace(0, count - 1, _FRAMES).round().astype(int)):
            self.show(index, trail=max(count // 6, 5))
            canvas.restore_region(background)
            for artist in (
                self._links,
                self._slots,
                self._leader,
                *self._trails,
                *self._robots,
                self._outlines,
                self._headings,
                self._caption,
            ):
                self.figure.draw_artist(artist)
            pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
        return _as_gif(pictures)

    def _eventful_frames(self) -> int:
        """How many frames are worth showing: until a little after the fleet has come to rest."""
        is_away = (np.abs(self._positions - self._positions[-1]) > _MOVED).any((1, 2))
        last_away = np.flatnonzero(is_away).max(initial=0)
        return min(int(1.25 * last_away) + 10, len(is_away))


def _as_gif(pictures: list[Image.Image]) -> bytes:
    # An octree keeps a colour that few pixels have, such as a robot's.
    palette = pictures[len(pictures) // 2].quantize(128, method=_OCTREE)
    first, *rest = (picture.quantize(palette=palette, dither=0) for picture in pictures)  # type: ignore[arg-type]
    durations = [_FRAME_TIME] * len(rest) + [_LAST_FRAME_TIME] if rest else _LAST_FRAME_TIME
    file = io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()


def _last_world(journal: Journal) -> dict[str, Any]:
    """The walls' ``points`` and the arena's ``fence``, as they were last known."""
    worlds = [event["details"] for event in journal.events if event["kind"] == "world"]
    return worlds[-1] if worlds else {"points": [], "fence": []}


def _bounds(journal: Journal, positions: Array) -> tuple[Array, Array]:
    """The corners of a box that holds all ``positions``, any leader, and the walls near them."""
    leader = [point for frame in journal.frames for point in frame.get("leader", [])]
    places = np.vstack([*positions, *leader])
    low = np.nanmin(places, 0)
    high = np.nanmax(places, 0)
    world = _last_world(journal)
    if walls := world["points"] + world["fence"]:
        near = np.clip(walls, low[:2] - _WALLS_SHOWN, high[:2] + _WALLS_SHOWN)
        low[:2] = np.minimum(low[:2], near.min(0))
        high[:2] = np.maximum(high[:2], near.max(0))
    return low, high


def _framed(journal: Journal, positions: Array, inches: float) -> tuple[Figure, Any, float]:
    """A figure, its axes that show the whole run, and half of their range along y in metres."""
    low, high = _bounds(journal, positions)
    if len(low) == 3:
        return _spatial_figure(low, high, inches)
    return _planar_figure(low, high, inches)


def _planar_figure(low: Array, high: Array, inches: float) -> tuple[Figure, Any, float]:
    """A wide scene gets a low figure, with the same metres to the inch on both axes."""
    width, depth = high - low
    half_width = 0.55 * max(width, depth, 1.0)
    half_depth = max(0.55 * depth, 0.4 * half_width)
    half_width = max(half_width, 1.2 * half_depth)
    halves = np.array([half_width, half_depth])
    axes_size = (inches - _MARGINS[0]) * halves / half_width
    figure_size = axes_size + _MARGINS
    figure = Figure(figsize=tuple(figure_size), dpi=100)
    axes = figure.add_axes((*(_MARGIN_BEFORE / figure_size), *(axes_size / figure_size)))
    _set_ranges(axes, (low + high) / 2, halves)
    return figure, axes, float(half_depth)


def _spatial_figure(low: Array, high: Array, inches: float) -> tuple[Figure, Any, float]:
    """A scene that stays above the floor is shown from the floor up."""
    figure = Figure(figsize=(inches, 0.85 * inches), dpi=100)
    axes: Any = figure.add_axes((0, 0.04, 0.94, 0.92), projection="3d")
    half_side = 0.55 * max((high - low).max(), 1.0)
    halves = np.full(3, half_side)
    middles = (low + high) / 2
    if low[2] > -_FLOOR:
        half_height = max(0.55 * high[2], half_side / 2)
        middles[2] = half_height
        halves[2] = half_height
    axes.set_box_aspect(tuple(halves))  # it would scale an array in place
    _set_ranges(axes, middles, halves)
    return figure, axes, float(half_side)


def _set_ranges(axes: Any, middles: Array, halves: Array) -> None:
    for axis, middle, half in zip("xyz", middles, halves, strict=False):
        axes.set(**{f"{axis}lim": (middle - half, middle + half), f"{axis}label": f"{axis} (m)"})


def _draw_scenery(axes: Any, journal: Journal, dimensions: int) -> None:
    """Draw every route, the walls as they were last known, and any unmapped obstacles."""

    def draw(points: list[list[float]], style: str, colour: str) -> None:
        if points:
            with_z = np.pad(points, ((0, 0), (0, 1)))
            axes.plot(*with_z[:, :dimensions].T, style, color=colour, markersize=2, linewidth=1.2)

    for event in journal.events:
        if event["kind"] == "route":
            draw(event["details"]["line"], "--", "#d99a1c")
    world = _last_world(journal)
    draw(world["points"], ".", "#3d4752")
    draw(world["fence"], "-", "#3d4752")
    for obstacle in journal.frames[-1].get("true_obstacles", []):
        draw(_outline(obstacle), "-", "#9c8562")


def _outline(obstacle: dict[str, Any]) -> list[list[float]]:
    """A scenario's circle or polygon, as a closed line."""
    if "points" in obstacle:
        return obstacle["points"] + obstacle["points"][:1]
    circle = facing(np.linspace(0, 2 * np.pi, _SIDES + 1), 2)
    return (obstacle["centre"] + obstacle["radius"] * circle).tolist()


def _place(line: Any, strokes: Array) -> None:
    """Make one line of many strokes ``(count, points, dimensions)``, with NaN between them."""
    count, _, dimensions = strokes.shape
    parted = np.concatenate([strokes, np.full((count, 1, dimensions), np.nan)], axis=1)
    coordinates = parted.reshape(-1, dimensions).T
    if dimensions == 3:
        line.set_data_3d(*coordinates)
    else:
        line.set_data(*coordinates)
