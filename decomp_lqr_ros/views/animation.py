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


class Animation:
    """Robots, a leader, slots, edges and trails on a figure ``inches`` wide."""

    def __init__(self, journal: Journal, inches: float) -> None:
        self._journal = journal
        self._positions = journal.series("positions")
        _, count, dimensions = self._positions.shape
        self._edges = np.array(journal.fleet["edges"], dtype=int).reshape(-1, 2)
        self.figure, axes, reach = _framed(journal, self._positions, inches)
        size = min(8.0, 45 / np.sqrt(count))
        none = np.empty((dimensions, 0))
        _draw_scenery(axes, journal, dimensions)
        self._links = axes.plot(*none, color="#b8c0c8", linewidth=0.7)[0]
        self._slots = axes.plot(
            *none, "o", markersize=1.5 * size, mfc="none", mec="#777777", mew=0.7
        )[0]
        # Robots share ten colours, so ten lines draw them all, however many there are.
        colours = cm.tab10(np.arange(min(count, 10)))  # type: ignore[attr-defined]
        self._trails = [axes.plot(*none, color=c, linewidth=0.9, alpha=0.6)[0] for c in colours]
        self._robots = [axes.plot(*none, "o", color=c, markersize=size)[0] for c in colours]
        self._outlines = axes.plot(*none, color="#1c2733", linewidth=0.5)[0]
        self._leader = axes.plot(*none, "D", color="#1c2733", markersize=size)[0]
        self._noses = axes.plot(*none, color="#1c2733", linewidth=1.2)[0]
        self._nose = reach / 14
        self._caption = self.figure.text(0.55, 0.93, "", ha="center", fontsize=10)

    def show(self, index: int, trail: int) -> None:
        """Set the picture to one frame, with trails ``trail`` frames long."""
        frame = self._journal.frames[index]
        now = self._positions[index]
        _place(self._links, now[self._edges])
        for line, name in ((self._slots, "slots"), (self._leader, "leader")):
            _place(line, np.reshape(frame.get(name, []), (-1, 1, now.shape[1])))
        if np.any(headings := frame.get("headings", 0)):  # point masses face no way
            tips = now + self._nose * facing(np.array(headings), now.shape[1])
            _place(self._noses, np.stack([now, tips], axis=1))
        if radii := self._journal.fleet.get("radii"):
            circle = facing(np.linspace(0, 2 * np.pi, _SIDES + 1), now.shape[1])
            _place(self._outlines, now[:, None] + np.reshape(radii, (-1, 1, 1)) * circle)
        history = self._positions[max(index - trail, 0) : index + 1].swapaxes(0, 1)
        for k, (line, dots) in enumerate(zip(self._trails, self._robots, strict=True)):
            _place(line, history[k::10])
            _place(dots, now[k::10, None])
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
                self._noses,
                self._caption,
            ):
                self.figure.draw_artist(artist)
            pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
        # An octree keeps a colour that few pixels have, such as a robot's.
        palette = pictures[len(pictures) // 2].quantize(128, method=_OCTREE)
        first, *rest = (picture.quantize(palette=palette, dither=0) for picture in pictures)  # type: ignore[arg-type]
        file = io.BytesIO()
        durations = [100] * len(rest) + [1500] if rest else 1500
        first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
        return file.getvalue()

    def _eventful_frames(self) -> int:
        """How many frames there are before the fleet has come to rest for good."""
        away = (np.abs(self._positions - self._positions[-1]) > 0.03).any((1, 2))
        return min(int(1.25 * np.flatnonzero(away).max(initial=0)) + 10, len(away))


def _framed(journal: Journal, positions: Array, inches: float) -> tuple[Figure, Any, float]:
    """A figure whose axes hold all ``positions`` and the walls near them, and half their width."""
    dimensions = positions.shape[2]
    leader = [point for frame in journal.frames for point in frame.get("leader", [])]
    places = np.vstack([*positions, *leader])
    low = np.nanmin(places, 0)
    high = np.nanmax(places, 0)
    worlds = [event["details"] for event in journal.events if event["kind"] == "world"]
    if walls := [point for world in worlds[-1:] for point in world["points"] + world["fence"]]:
        near = np.clip(walls, low[:2] - _WALLS_SHOWN, high[:2] + _WALLS_SHOWN)
        low[:2] = np.minimum(low[:2], near.min(0))
        high[:2] = np.maximum(high[:2], near.max(0))
    halves = np.full(dimensions, 0.55 * max((high - low).max(), 1.0))
    if dimensions == 3:
        figure = Figure(figsize=(inches, 0.85 * inches), dpi=100)
        axes: Any = figure.add_axes((0, 0.04, 0.94, 0.92), projection="3d")
        axes.set_box_aspect((1, 1, 1))
    else:  # a wide scene gets a low figure, with the same metres to the inch on both axes
        halves[1] = max(0.55 * (high - low)[1], 0.4 * halves[0])
        halves[0] = max(halves[0], 1.2 * halves[1])
        size = (inches - 0.9) * halves / halves[0]
        whole = size + np.array([0.9, 0.95])
        figure = Figure(figsize=tuple(whole), dpi=100)
        axes = figure.add_axes((*(np.array([0.75, 0.55]) / whole), *(size / whole)))
    middles = (low + high) / 2
    if dimensions == 3 and low[2] > -_FLOOR:  # so that what stands on the floor is seen to
        middles[2] = halves[2] = max(0.55 * high[2], halves[2] / 2)
        axes.set_box_aspect(tuple(halves))  # it would scale an array in place
    for axis, middle, half in zip("xyz", middles, halves, strict=False):
        axes.set(**{f"{axis}lim": (middle - half, middle + half), f"{axis}label": f"{axis} (m)"})
    return figure, axes, float(halves[1])


def _draw_scenery(axes: Any, journal: Journal, dimensions: int) -> None:
    """The walls as they were last known, any unmapped obstacles, and every route."""
    known = [event["details"] for event in journal.events if event["kind"] == "world"]
    strokes = [
        (event["details"]["line"], "--", "#d99a1c")
        for event in journal.events
        if event["kind"] == "route"
    ]
    for world in known[-1:]:
        strokes += [(world["points"], ".", "#3d4752"), (world["fence"], "-", "#3d4752")]
    for obstacle in journal.frames[-1].get("true_obstacles", []):
        strokes.append((_outline(obstacle), "-", "#9c8562"))
    for points, style, colour in (stroke for stroke in strokes if stroke[0]):
        points = np.pad(points, ((0, 0), (0, 1)))[:, :dimensions]
        axes.plot(*points.T, style, color=colour, markersize=2, linewidth=1.2)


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
    (line.set_data_3d if dimensions == 3 else line.set_data)(*parted.reshape(-1, dimensions).T)
