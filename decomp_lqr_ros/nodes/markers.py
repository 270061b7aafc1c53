"""What rviz draws: robots with their headings, slots, edges, trails, forces, text and walls."""

import colorsys
from collections import deque

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point
from scipy import sparse
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from decomp_lqr_ros.fleet.agent.frames import facing
from decomp_lqr_ros.fleet.coordinator.mission import Mission
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_TRAIL_POINTS, _MOST_EDGES = 600, 600
_WALL_POINTS, _WALLS_EVERY = 2000, 50  # which take 10 ms to send, and builds between repeats
_MOST_TROUBLES = 4  # lines of text
_LONGEST_ARROW, _SHORTEST_ARROW = 1.5, 0.02  # metres
_GREY = ColorRGBA(r=0.6, g=0.65, b=0.7, a=0.6)
_GHOST = ColorRGBA(r=1.0, g=1.0, b=1.0, a=0.25)
_WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
_AMBER = ColorRGBA(r=1.0, g=0.75, b=0.2, a=1.0)
_RED = ColorRGBA(r=1.0, g=0.1, b=0.1, a=1.0)


class Markers:
    """Builds marker arrays. ``period`` is how often that is worth its cost for this fleet."""

    def __init__(self, setup: Setup) -> None:
        count = setup.problem.N
        self.period, self._frame = max(0.1, count / 200), setup.frame
        self._edges = np.transpose(sparse.triu(setup.links).nonzero())[:_MOST_EDGES]
        self._size, self._limit = max(0.7 * setup.control.safe_distance, 0.1), setup.limit
        self._trails: deque[Array] = deque(maxlen=min(max(_TRAIL_POINTS // count, 2), 60))
        hues = (colorsys.hsv_to_rgb(0.15 + 0.65 * k / count, 0.6, 1.0) for k in range(count))
        self._colours = [ColorRGBA(r=r, g=g, b=b, a=1.0) for r, g, b in hues]

    def build(self, stamp: Time, status: Status) -> MarkerArray:
        """The markers for one tick. What has nothing to show is deleted."""
        positions, size = status.positions, self._size
        self._trails.append(positions)
        robots = _marker("robots", 0, Marker.SPHERE_LIST, size, _WHITE, positions)
        robots.colors = [
            c if seen else _RED for c, seen in zip(self._colours, status.active, strict=True)
        ]
        linked = positions[self._edges[status.active[self._edges].all(1)]]
        slots = _marker("slots", 0, Marker.SPHERE_LIST, 1.4 * size, _GHOST, status.slots)
        linked = linked.reshape(-1, positions.shape[1])
        edges = _marker("edges", 0, Marker.LINE_LIST, size / 15, _GREY, linked)
        markers = [robots, slots, edges, self._text(status)]
        noses = positions + size * facing(status.headings, positions.shape[1])
        noses = np.stack([positions, noses], axis=1).reshape(-1, positions.shape[1])
        markers.append(_marker("headings", 0, Marker.LINE_LIST, size / 5, _WHITE, noses))
        arrows = status.forces * (_LONGEST_ARROW / self._limit)
        for k, trail in enumerate(np.swapaxes(self._trails, 0, 1)):
            trail = trail[: len(trail) * (len(trail) > 1)]
            markers.append(
                _marker("trails", k, Marker.LINE_STRIP, size / 10, self._colours[k], trail)
            )
            ends = positions[k] + np.outer([0, 1], arrows[k])
            ends = ends[: 2 * int(np.linalg.norm(arrows[k]) > _SHORTEST_ARROW)]
            markers.append(_marker("forces", k, Marker.ARROW, size / 3, _AMBER, ends))
            markers[-1].scale.x = size / 8
        return MarkerArray(markers=_stamped(markers, self._frame, stamp))

    def _text(self, status: Status) -> Marker:
        marker = Marker(ns="status", type=Marker.TEXT_VIEW_FACING, color=_WHITE)
        marker.text = f"{status.phase}  cost {status.cost:.3g}  error {status.error:.3f} m"
        marker.text += "".join(
            "\n" + text.partition(". ")[0] for text in [*status.troubles.values()][:_MOST_TROUBLES]
        )
        low, high = status.slots.min(0), status.slots.max(0)
        marker.scale.z = max(0.3, float((high - low).max()) / 15)
        marker.pose.position = Point(
            x=float(low[0] + high[0]) / 2, y=float(high[1]) + 3 * marker.scale.z, z=0.5
        )
        return marker


class Scenery:
    """The walls and the route. Walls are dear to send, so they go out only now and then."""

    def __init__(self, frame: str) -> None:
        self._frame, self._sent, self._builds = frame, (-1, 0), 0

    def build(self, stamp: Time, mission: Mission, viewers: int) -> list[Marker]:
        """The markers that are due, for so many subscribers."""
        walls, route = mission.navigator.world.walls, mission.reference.route
        if not walls:
            return []
        line = spaced(route.ahead.mean(1), 0.25) if route else np.empty((0, 2))
        line = line[:: len(line) // _TRAIL_POINTS + 1][: len(line) * (len(line) > 1)]
        markers = [_marker("route", 0, Marker.LINE_STRIP, 0.04, _AMBER, line)]
        self._builds += 1
        news = (mission.navigator.version, viewers)
        if news != self._sent or not self._builds % _WALLS_EVERY:
            self._sent, points = news, walls.some(_WALL_POINTS)
            markers.append(_marker("walls", 0, Marker.SPHERE_LIST, 0.07, _GREY, points))
            markers.append(_marker("arena", 0, Marker.LINE_STRIP, 0.05, _GREY, walls.fence))
        return _stamped(markers, self._frame, stamp)


def _stamped(markers: list[Marker], frame: str, stamp: Time) -> list[Marker]:
    for marker in markers:
        marker.header.frame_id, marker.header.stamp = frame, stamp
    return markers


def _marker(
    name: str, index: int, kind: int, size: float, colour: ColorRGBA, points: Array
) -> Marker:
    marker = Marker(ns=name, id=index, type=kind, color=colour)
    marker.scale.x = size
    if kind in (Marker.SPHERE_LIST, Marker.ARROW):
        marker.scale.y = marker.scale.z = size
    marker.action = Marker.ADD if len(points) else Marker.DELETE
    marker.points = [Point(**dict(zip("xyz", point, strict=False))) for point in points.tolist()]
    return marker
