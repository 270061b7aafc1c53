"""The scene's marks in the browser."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import trimesh
import viser

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.scene import Kind, Mark
from decomp_lqr_ros.views.stage import Stage

BACKGROUND = np.array([32, 36, 42])  # as in rviz

_FIELD_OF_VIEW = np.pi / 4  # rviz's, for which the stage places its camera
_SMOOTH = 150  # balls; more of them are drawn with a quarter of the faces
_VEIL = 0.4  # of an opacity; the browser lights a slot brighter than rviz, and would pale its robot
_SHAFT = 0.4  # of an arrow's size, as in rviz
_STATUS_NODE = "/status/0"  # which is not drawn, since the panel shows the status


@dataclass(frozen=True)
class _Drawing:
    """How to ``add`` a node to viser's scene, with its ``fixed`` and its ``changing`` fields."""

    add: Callable[..., Any]
    fixed: dict[str, Any]
    changing: dict[str, Any]


class Picture:
    """Keeps the ``marks`` by name and index, until they are replaced or their lifetime ends."""

    def __init__(self, server: viser.ViserServer, stage: Stage) -> None:
        self._server = server
        self._scene = server.scene
        self._stage = stage
        self.marks: dict[tuple[str, int], Mark] = {}
        self._expires_at: dict[tuple[str, int], float] = {}
        self._nodes: dict[str, Any] = {}
        self._scene.set_background_image(BACKGROUND.astype(np.uint8)[None, None], "png")
        # Plain light costs a browser with no GPU a fraction of what reflections do.
        self._scene.configure_environment_map(None)
        self._scene.configure_default_lights(cast_shadow=False)
        self._scene.add_light_ambient("/light", intensity=0.4)
        self._frame(stage)

    def draw(self, marks: Iterable[Mark], now: float) -> None:
        """Take in new marks, and drop those that have expired."""
        changed = set()
        for mark in marks:
            key = (mark.name, mark.index)
            self.marks[key] = mark
            self._expires_at[key] = now + mark.lifetime
            changed.add(_node_of(mark))
        for key, mark in list(self.marks.items()):
            if not len(mark.points) or now > self._expires_at[key]:
                changed.add(_node_of(self.marks.pop(key)))
        for node in changed - {_STATUS_NODE}:
            self._show(node, [mark for mark in self.marks.values() if _node_of(mark) == node])
        if changed & {"/walls", "/robots"} and not self._in_view():
            self.fit()

    def fit(self) -> None:
        """Point every camera at all that there is."""
        self._frame(Stage.around(self._solid_points(), self._stage.spatial))
        for client in self._server.get_clients().values():
            client.camera.position = self._stage.camera
            client.camera.look_at = self._stage.middle

    def _solid_points(self) -> Array:
        """The centres of all balls and the stage's middle, ``(k, 3)``."""
        balls = [mark.points for mark in self.marks.values() if mark.kind is Kind.BALLS]
        return np.vstack([self._stage.middle, *balls])

    def _in_view(self) -> bool:
        """Whether the stage roughly holds the scene, which a later map or goal may have widened."""
        farthest = np.abs(self._solid_points() - self._stage.middle).max()
        return bool(farthest < 0.8 * self._stage.extent)

    def _frame(self, stage: Stage) -> None:
        """Fit the first camera and the floor's grid to a ``stage``."""
        self._stage = stage
        camera = self._server.initial_camera
        camera.position = stage.camera
        camera.look_at = stage.middle
        camera.fov = _FIELD_OF_VIEW
        width = 2 * round(2 * stage.extent)
        middle = stage.middle.round() * [1, 1, 0]
        grey = (70, 76, 84)
        self._scene.add_grid(
            "/grid", width, width, cell_size=1, cell_color=grey, section_color=grey, position=middle
        )

    def _show(self, name: str, marks: list[Mark]) -> None:
        """All marks of one name are one node, which is changed in place: that does not flicker."""
        node = self._nodes.get(name)
        if not marks:
            if node:
                self._nodes.pop(name).remove()
            return
        drawing = self._drawing(marks)
        if node:
            for field, value in drawing.changing.items():
                setattr(node, field, value)
        else:
            self._nodes[name] = drawing.add(name, **drawing.fixed, **drawing.changing)

    def _drawing(self, marks: list[Mark]) -> _Drawing:
        """Only lines come as several marks of one node."""
        first = marks[0]
        if first.kind is Kind.BALLS:
            return self._balls(first)
        if first.kind is Kind.TEXT:
            return self._text(first)
        return self._lines(marks)

    def _balls(self, mark: Mark) -> _Drawing:
        count = len(mark.points)
        ball = trimesh.creation.icosphere(subdivisions=2 if count < _SMOOTH else 1, radius=0.5)
        colours = np.broadcast_to(mark.colours, (count, 4))
        fixed = {"vertices": ball.vertices, "faces": ball.faces, "lod": "off", "cast_shadow": False}
        alpha = float(colours[0, 3])
        fixed["opacity"] = _VEIL * alpha if alpha < 1 else None
        changing = {
            "batched_positions": _rounded(mark.points),
            "batched_wxyzs": np.tile(np.eye(1, 4, dtype=np.float32), (count, 1)),
            "batched_scales": np.full(count, mark.size, np.float32),
            "batched_colors": _linear(255 * colours[:, :3]),
        }
        return _Drawing(self._scene.add_batched_meshes_simple, fixed, changing)

    def _lines(self, marks: list[Mark]) -> _Drawing:
        segments = [_segments(mark) for mark in marks]
        counts = [len(each) for each in segments]
        rgba = np.repeat([np.ravel(mark.colours)[:4] for mark in marks], counts, axis=0)
        # viser's lines are opaque, so their colours are blended with the background here.
        colours = BACKGROUND + rgba[:, 3:] * (255 * rgba[:, :3] - BACKGROUND)
        changing = {
            "points": _rounded(np.concatenate(segments)),
            "colors": _linear(np.stack([colours, colours], axis=1)),
        }
        thickness = min(mark.size * (_SHAFT if mark.kind is Kind.ARROW else 1) for mark in marks)
        return _Drawing(self._scene.add_line_segments, {"thickness": thickness}, changing)

    def _text(self, mark: Mark) -> _Drawing:
        changing = {"text": mark.text, "position": mark.points[0]}
        return _Drawing(self._scene.add_label, {"anchor": "center-center"}, changing)


def _linear(colours: Array) -> Array:
    """Colours from 0 to 255 as amounts of light, which is how the browser takes them."""
    return (255 * (colours / 255) ** 2.2).round().astype(np.uint8)


def _rounded(points: Array) -> Array:
    """The points to the millimetre, so that a fleet at rest needs no new picture."""
    return points.round(3).astype(np.float32)


def _node_of(mark: Mark) -> str:
    return f"/{mark.name}/{mark.index}" if mark.kind is Kind.TEXT else f"/{mark.name}"


def _segments(mark: Mark) -> Array:
    """The ends of a mark's line segments, ``(k, 2, 3)``."""
    pairs = np.stack([mark.points[:-1], mark.points[1:]], axis=1)
    return pairs if mark.kind is Kind.STRIP else pairs[::2]
