"""The true robots of a simulated fleet: what they weigh, where they start, how they move."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.shapes import assignment, builtin_shape, closest_pair, turned
from decomp_lqr_ros.lqr.matrices import Array, halves, kron
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, pose_from


@dataclass(frozen=True, eq=False)
class Bodies:
    """Each robot's mass, drag, and the sign of its force: arrays ``(N,)``."""

    mass: Array
    drag: Array
    wiring: Array

    @classmethod
    def of(cls, scenario: Scenario, time: float = 0.0) -> "Bodies":
        """The scenario's robots, with the changes that are due ``time`` seconds into the run."""
        plant = scenario.plant
        names = scenario.names
        draws = np.random.default_rng([scenario.seed, 2]).uniform(-1, 1, (2, len(names)))
        mass, drag = np.array([[plant.mass], [plant.drag]]) * (1 + plant.spread * draws)
        for change in plant.changes:
            if change["time"] <= time:
                mass[np.isin(names, change["agents"])] *= change["mass"]
        return cls(
            mass, drag, np.array([-1.0 if name in plant.reversed else 1.0 for name in names])
        )

    def model(self, dimensions: int) -> Model:
        """The true A and B, for scoring a finished gain."""
        A = np.zeros((len(self.mass), 2, 2))
        B = np.zeros((len(self.mass), 2, 1))
        A[:, 0, 1] = 1
        A[:, 1, 1] = -self.drag / self.mass
        B[:, 1, 0] = self.wiring / self.mass
        return Model(kron(A, np.eye(dimensions)), kron(B, np.eye(dimensions)))

    def moved(self, x: Array, u: Array, seconds: float, disturbance: Array | float = 0.0) -> Array:
        """The exact states after ``seconds`` of constant force, by no code of the controller's."""
        position, velocity = halves(x)
        z = (self.drag / self.mass * seconds)[:, None]
        safe = np.maximum(z, 1e-4)  # below this the series is exact, and the ratio is not
        second = np.where(z < 1e-4, 1 / 2 - z / 6 + z**2 / 24, (np.expm1(-safe) + safe) / safe**2)
        first = 1 - z * second
        kick = (self.wiring[:, None] * u + disturbance) / self.mass[:, None] * seconds
        travel = seconds * (first * velocity + second * kick)
        return np.hstack([position + travel, np.exp(-z) * velocity + first * kick])


def start_positions(scenario: Scenario, setup: Setup) -> Array:
    """A seeded scatter around the shape, with room between the robots."""
    rng = np.random.default_rng([scenario.seed, 3])
    slots = setup.shape.slots
    widest = 2 * setup.radii.max()
    if setup.takes_off:  # they stand on the floor, so a shape that is stacked will not do
        stacked = closest_pair(slots[:, :2])[0] < widest
        slots = (builtin_shape("grid", len(slots), 3, 1.0).slots if stacked else slots)[:, :2]
    room = max(2 * widest, 0.6)
    centre = slots.mean(0)
    spread = min(max(1.2 * room / max(closest_pair(slots)[0], 1e-3), 1), 8)
    points = centre + spread * (slots - centre)
    for _ in range(30):
        moved = points + 0.5 * room * rng.uniform(-1, 1, points.shape)
        pairs = cKDTree(np.vstack([points, moved])).query_pairs(room, output_type="ndarray")
        clashes = pairs[(pairs[:, 1] >= len(points)) & (np.diff(pairs)[:, 0] != len(points))]
        kept = clashes[clashes >= len(points)] - len(points)
        moved[kept] = points[kept]
        points = moved
    points = points[assignment(slots, points)]
    if setup.takes_off:
        points = np.column_stack([points, np.full(len(points), setup.altitude)])
    if setup.path or setup.leader:
        start = scenario.robots.each.get(setup.leader or "", {}).get("start", (0, 0))
        first = setup.path.poses[0] if setup.path else pose_from(start, setup.dimensions)
        points = first[: setup.dimensions] + turned(points, first[3])
    if setup.world.walls:
        points = _clear_of_walls(points, setup, room)
    if setup.takes_off:
        points[:, 2] = setup.world.arena[-1, 0]
    for name, settings in scenario.robots.each.items():
        if "start" in settings and name in setup.names:
            pose = pose_from(settings["start"], setup.dimensions)
            points[setup.names.index(name)] = pose[: setup.dimensions]
    return points


def start_places(scenario: Scenario, setup: Setup) -> Array:
    """Those positions, each with its heading. Only robots that take twists face a random way."""
    robots = scenario.robots
    random = np.random.default_rng([scenario.seed, 9])
    headings = random.uniform(-np.pi, np.pi, scenario.count)
    for k, name in enumerate(setup.names):
        if start := robots.each.get(name, {}).get("start"):
            headings[k] = pose_from(start, setup.dimensions)[3]
        elif robots.of(name).command == "wrench":
            headings[k] = 0
    return np.column_stack([start_positions(scenario, setup), headings])


def _clear_of_walls(points: Array, setup: Setup, room: float) -> Array:
    """The points, with each that is not clear of the walls moved to the nearest free spot."""
    walls = setup.world.walls
    enough = setup.world.keep.max() + 0.15
    if (sound := walls.clearance(points) > enough).all():
        return points
    low, high = walls.arena.T
    points = points.clip(low + 1.01 * enough, high - 1.01 * enough)
    spots = (
        np.pad(np.argwhere(np.ones((81, 81))) - 40, ((0, 0), (0, points.shape[1] - 2))) * room / 3
    )
    spots = spots[np.argsort(np.hypot(*spots[:, :2].T))]
    for k in np.flatnonzero(~sound):
        near = points[k] + spots
        free = walls.clearance(near) > enough
        if sound.any():
            free &= cKDTree(points[sound]).query(near)[0] > 0.9 * room
        points[k] = near[free.argmax()]
        sound[k] = True
    return points


class PointMasses:
    """The force-driven robots ``members``, with their true states ``x`` and fixed headings."""

    def __init__(self, scenario: Scenario, members: Array, x: Array, heading: Array) -> None:
        self._scenario = scenario
        self._members = members
        self._changes = -1
        self.x = x
        self.heading = heading
        self.turn_rate = 0 * heading
        self._disturbance = np.array([*scenario.plant.push, 0.0])[: scenario.dimensions]

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s²."""
        due = sum(change["time"] <= time for change in self._scenario.plant.changes)
        if due != self._changes:
            every = Bodies.of(self._scenario, time)
            own = self._members
            self._bodies = Bodies(every.mass[own], every.drag[own], every.wiring[own])
            self._changes = due
        disturbance = self._disturbance + gust * self._bodies.mass[:, None]
        self.x = self._bodies.moved(self.x, commands[:, :-1], seconds, disturbance)

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, 0 * positions])[robots]
