"""What rviz and the live page show, as marks that belong to neither."""

import colorsys
import textwrap
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import sparse

from decomp_lqr_ros.fleet.coordinator.guidance.guidance import Guided
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.views.stage import Stage, in_space

LIFETIME = 2.0
"""Seconds for which a mark outlasts its last update, so that no picture outlasts its run."""

_SMALL_FLEET = 30  # robots; trails, forces and long links would hide a larger one
_SIDES = 24  # of the outline of a robot
_NEAR = 1.5  # times the least distance between slots, up to which a large fleet's links are drawn

# A point takes some 5 µs to send, so their numbers are bounded.
_TRAIL_POINTS = 360  # of all trails together
_LINE_POINTS = 600  # of one line
_WALL_POINTS = 2000

_WALLS_EVERY = 5.0  # s between repeats, for a viewer that lost them
_MOST_ROBOTS_ACROSS = 45  # the picture, which gives the least size of a robot's mark
_FEWEST_ROBOTS_ACROSS = 15  # which gives the largest
_LINES_ACROSS = 26  # lines of text that fit into the picture's height
_MOST_TROUBLES = 3  # sentences in the headline
_MOST_NAMED = 12  # robots in trouble that get a label
_COLUMNS = 56  # letters in a line
_LONGEST_ARROW = 3.0  # times a robot's size, for an input at its limit
_SHORTEST_ARROW = 0.35  # times a robot's size, below which an input is not drawn
_NO_POINTS = np.zeros((0, 3))

Colour = tuple[float, float, float, float]
GREY = (0.6, 0.65, 0.7, 0.7)
GHOST = (1.0, 1.0, 1.0, 0.3)
WHITE = (1.0, 1.0, 1.0, 1.0)
AMBER = (1.0, 0.75, 0.2, 1.0)
RED = (1.0, 0.2, 0.2, 1.0)
GREEN = (0.3, 0.95, 0.5, 1.0)
ORANGE = (1.0, 0.5, 0.25, 1.0)


class Kind(Enum):
    """How a mark's points are drawn. ``LINES`` takes them in pairs."""

    BALLS = auto()
    LINES = auto()
    STRIP = auto()
    ARROW = auto()
    TEXT = auto()


@dataclass(frozen=True, eq=False)
class Mark:
    """``points (k, 3)`` of one ``size`` in metres, with one colour or a colour each.

    It replaces the mark of the same ``name`` and ``index``, and with no points it removes that.
    """

    name: str
    kind: Kind
    points: Array
    size: float
    colours: Array | Colour
    index: int = 0
    text: str = ""
    lifetime: float = LIFETIME


def robot_colours(count: int) -> Array:
    """Each robot's own colour, ``(count, 4)``. None is red, which stands for trouble."""
    hues = 0.15 + 0.65 * np.arange(count) / count
    return np.array([(*colorsys.hsv_to_rgb(hue, 0.75, 1.0), 1.0) for hue in hues])


class Scene:
    """Turns a fleet's status into marks. It is worth drawing once a ``period``, in seconds."""

    def __init__(self, setup: Setup, stage: Stage) -> None:
        count = setup.problem.N
        self._setup = setup
        self._stage = stage
        self.period = max(0.1, count / 700)
        self._small = count <= _SMALL_FLEET
        self._adjacency: object = None  # the matrix from which the pairs were last listed
        self._linked_pairs: Array = np.zeros((0, 2), int)
        self._size = _robot_size(setup, stage)
        self._has_radius = np.array([bool(setup.robots.given_radius(name)) for name in setup.names])
        self._trails: deque[Array] = deque(maxlen=min(_TRAIL_POINTS // count, 60))
        self._colours = robot_colours(count)
        self._walls_sent: tuple[int, int] | None = None  # the world's version, and the viewers
        self._walls_due = 0.0
        self._seen_due = 0.0
        self._shows_seen = False

    def draw(self, status: Status, viewers: int) -> list[Mark]:
        """The marks that are due, for so many ``viewers``."""
        shown = status.known
        places = in_space(status.positions)
        slots = in_space(status.slots[status.counted])
        marks = [
            *self._robots(status, places, shown),
            *self._labels(status, places, shown),
            Mark("slots", Kind.BALLS, slots, 1.4 * self._size, GHOST),
            self._edges(status, places),
            self._headline(status, slots),
        ]
        if self._small and status.phase != "waiting":
            marks += self._motion(status, places)
        return [
            *marks,
            *self._goal_and_route(status.guided, status.leader),
            *self._walls(status.world, viewers),
            *self._seen(status.world),
        ]

    def _robots(self, status: Status, places: Array, shown: Array) -> list[Mark]:
        size = self._size
        here = places[shown]
        healthy = status.healthy & ~np.isin(self._setup.everyone, list(status.troubles))
        colours = np.where(healthy[:, None], self._colours, RED)
        colours = np.where(status.members[:, None], colours, GREY)[shown]
        tips = here + size * facing(status.headings[shown], 3)
        aloft = here[np.abs(here[:, 2]) > size / 2]
        feet = aloft * [1, 1, 0]
        return [
            Mark("robots", Kind.BALLS, here, size, colours),
            Mark("headings", Kind.LINES, _pairs(here, tips), size / 5, WHITE),
            Mark("heights", Kind.LINES, _pairs(aloft, feet), size / 20, GREY),
            Mark("shadows", Kind.BALLS, feet, size / 3, GREY),
            *self._outlines(places, shown & self._has_radius),
        ]

    def _outlines(self, places: Array, robots: Array) -> list[Mark]:
        """A circle of each robot's true size, where the scenario gives that."""
        if not self._has_radius.any():
            return []
        sides = min(_SIDES, _LINE_POINTS // len(places))
        circle = facing(np.linspace(0, 2 * np.pi, max(sides, 4) + 1), 3)
        rings = places[robots, None] + self._setup.world.radii[robots, None, None] * circle
        ends = _pairs(rings[:, :-1].reshape(-1, 3), rings[:, 1:].reshape(-1, 3))
        return [Mark("outlines", Kind.LINES, ends, self._size / 10, WHITE)]

    def _edges(self, status: Status, places: Array) -> Mark:
        """The graph's links between active robots. A large fleet shows only the short ones."""
        if self._adjacency is not status.links:
            self._adjacency = status.links
            self._linked_pairs = np.transpose(sparse.triu(status.links).nonzero())
        active = status.healthy & status.counted
        links = self._linked_pairs[active[self._linked_pairs].all(1)]
        if not self._small:
            spans = lengths(np.diff(status.slots[links], axis=1)[:, 0])
            links = links[spans <= _NEAR * closest_pair(status.slots)[0]]
        ends = places[links[:_LINE_POINTS]].reshape(-1, 3)
        return Mark("edges", Kind.LINES, ends, self._size / 12, GREY)

    def _motion(self, status: Status, places: Array) -> list[Mark]:
        """Each robot's trail, and an arrow for its input."""
        self._trails.append(places)
        size = self._size
        arrows = in_space(status.forces) * (_LONGEST_ARROW / self._setup.limits[:, None])
        marks = []
        for robot, trail in enumerate(np.swapaxes(self._trails, 0, 1)):
            colour = self._colours[robot]
            marks.append(Mark("trails", Kind.STRIP, _line(trail), size / 10, colour, index=robot))
            ends = _NO_POINTS
            if lengths(arrows[robot]) > _SHORTEST_ARROW:
                ends = np.array([places[robot], places[robot] + size * arrows[robot]])
            marks.append(Mark("forces", Kind.ARROW, ends, size / 3, AMBER, index=robot))
        return marks

    def _labels(self, status: Status, places: Array, shown: Array) -> list[Mark]:
        """The names of robots in trouble, beside them."""
        named = [robot for robot in status.troubles if shown[robot]][:_MOST_NAMED]
        height = 0.9 * self._stage.extent / _LINES_ACROSS
        offset = (self._size + height / 2) * np.array([0, 0.8, 0.6])
        marks = []
        for index, robot in enumerate(named):
            above = places[[robot]] + offset
            name = self._setup.names[robot]
            marks.append(Mark("names", Kind.TEXT, above, height, RED, index=index, text=name))
        for unused in range(len(named), min(_MOST_NAMED, len(places))):
            marks.append(Mark("names", Kind.TEXT, _NO_POINTS, height, RED, index=unused))
        return marks

    def _headline(self, status: Status, slots: Array) -> Mark:
        """The text stands behind the stage, and follows a fleet that has left it."""
        lines = headline(status, self._setup)
        stage = self._stage
        middle = slots.mean(0)
        height = stage.extent / _LINES_ACROSS
        if (middle[:2] < stage.low[:2]).any() or (middle[:2] > stage.high[:2]).any():
            stage = Stage.around(slots, stage.spatial)
        place = np.array([stage.middle[0], stage.high[1], stage.high[2]])
        if stage.spatial:
            place[2] += height * (len(lines) / 2 + 2)
        else:
            place[1] += height * (len(lines) / 2 + 1)
        return Mark("status", Kind.TEXT, place[None], height, WHITE, text="\n".join(lines))

    def _goal_and_route(self, guided: Guided, leader: Array) -> list[Mark]:
        """All that is asked for, begun or not: the goal, the shape there, the path and a leader."""
        size = self._size
        lift = np.array([0, 0, self._setup.altitude or 0.0])
        waypoints = guided.waypoints[:, :3] + lift
        goal = waypoints[-1]
        goal_pose = guided.waypoints[-1]
        heading = goal_pose[3]
        arrow = np.array([goal, goal + 2 * size * facing(heading, 3)])
        ring = goal + size * facing(heading + np.linspace(0, 2 * np.pi, _SIDES + 1), 3)
        has_arrived = guided.settled and not guided.to_go
        slots = _NO_POINTS if has_arrived else in_space(placed(guided.shape.slots, goal_pose))
        route = in_space(spaced(guided.route, 0.25)) if len(guided.route) else _NO_POINTS
        return [
            Mark("goal", Kind.ARROW, arrow, size / 2, GREEN),
            Mark("goal", Kind.STRIP, ring, size / 8, GREEN, index=1),
            Mark("planned", Kind.BALLS, slots, size / 2, GREEN),
            Mark("waypoints", Kind.STRIP, _line(waypoints), size / 10, GREEN),
            Mark("leader", Kind.BALLS, in_space(leader), size, WHITE),
            Mark("route", Kind.STRIP, _line(route), size / 5, AMBER),
        ]

    def _walls(self, world: WorldView, viewers: int) -> list[Mark]:
        """The walls, which are costly to send: when they or the viewers change, or now and then."""
        walls = world.mapped.walls
        current = (world.version, viewers)
        self._walls_due -= self.period
        if not walls or (current == self._walls_sent and self._walls_due > 0):
            return []
        self._walls_sent = current
        self._walls_due = _WALLS_EVERY
        size = max(0.07, self._stage.extent / 150)
        lifetime = 3 * _WALLS_EVERY
        points = in_space(walls.some(_WALL_POINTS))
        fence = in_space(walls.fence)
        return [
            Mark("walls", Kind.BALLS, points, size, (*GREY[:3], 1.0), lifetime=lifetime),
            Mark("arena", Kind.STRIP, fence, size / 2, GREY, lifetime=lifetime),
        ]

    def _seen(self, world: WorldView) -> list[Mark]:
        """What the lidars have found beside the walls, a few times in a mark's lifetime."""
        points = world.whole.seen
        self._seen_due -= self.period
        if self._seen_due > 0 or (points is None and not self._shows_seen):
            return []
        self._seen_due = LIFETIME / 3
        self._shows_seen = points is not None
        shown = _NO_POINTS if points is None else in_space(_thinned(points, _WALL_POINTS))
        return [Mark("seen", Kind.BALLS, shown, 0.07, ORANGE)]


def _robot_size(setup: Setup, stage: Stage) -> float:
    """The metres across a robot's mark, which can be seen and does not touch its neighbour's."""
    spacing = max(closest_pair(setup.shape.slots)[0], 0.1)
    visible = max(1.4 * float(setup.radii.min()), stage.extent / _MOST_ROBOTS_ACROSS)
    return min(visible, stage.extent / _FEWEST_ROBOTS_ACROSS, 0.6 * spacing)


def headline(status: Status, setup: Setup) -> list[str]:
    """The phase with its figures, and what is awaited or wrong, in short lines."""
    active = int((status.healthy & status.counted).sum())
    count = len(status.healthy)
    phase = f"{status.phase} with {active} of {count} robots" if active < count else status.phase
    figures = [phase]
    if status.lead:
        figures.append(f"led by the {status.lead}")
    if active and setup.takes_off:
        figures.append(f"height {status.positions[status.healthy, 2].mean():.1f} m")
    if active and status.phase in ("forming", "moving", "holding", "learning"):
        figures += [f"error {status.error:.2f} m", f"cost {status.cost:.2f}"]
    notes = [_first_sentence(text) for text in status.troubles.values()]
    if status.phase in ("waiting", "failed") or not notes:
        notes = [_first_sentence(status.detail)]
    elif len(notes) > _MOST_TROUBLES:
        notes = [*notes[:_MOST_TROUBLES], f"and {len(notes) - _MOST_TROUBLES} more"]
    wrapper = textwrap.TextWrapper(_COLUMNS, max_lines=2, placeholder=" ...")
    return [line for text in (", ".join(figures), *notes) for line in wrapper.wrap(text)]


def _first_sentence(text: str) -> str:
    return text.partition(". ")[0]


def _thinned(points: Array, most: int) -> Array:
    return points[:: len(points) // most + 1]


def _pairs(first: Array, second: Array) -> Array:
    """The points for ``Kind.LINES``, from each of the ``first`` to one of the ``second``."""
    return np.stack([first, second], axis=1).reshape(-1, 3)


def _line(points: Array) -> Array:
    """Few enough points to send, or none if they make no line."""
    return _thinned(points, _LINE_POINTS) if len(points) > 1 else _NO_POINTS
