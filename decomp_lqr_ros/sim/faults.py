"""``plant.faults``: what goes wrong with a simulated robot, or with what is reported of it.

A new kind of fault gets its name in ``FAULTS`` in ``scenario/keys.py``, and a branch here. Faults
of a lidar act in ``lidars.py``, and ``reset`` in ``simulation.py``.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.samples import (
    POSITION_X,
    QUATERNION_X,
    QUATERNION_Z,
    VELOCITY_X,
    SensorSample,
)

_DEFAULT_SIZES = {
    "gust": 0.2,  # m/s, or m/s² for a robot that takes forces
    "driven": 0.15,  # m/s
    "no_reverse": 0.12,  # m that the robot backs up before it refuses
    "car_like": 0.4,  # m of turning radius
    "slow": 0.3,  # of the commanded speed
    "late": 2.0,  # s
    "clock": -2.0,  # s
    "spike": 125.0,  # rad/s
    "jump": 1.0,  # m
    "ghost": 1.0,  # m
    "height": 0.9,  # m
    "noisy": 0.02,  # m
    "slipping": 0.15,  # m/s
    "masked_sector": 1.5,  # rad
    "dead_sector": 1.5,  # rad
    "stray_returns": 10,  # rays in each scan
    "own_posts": 0.13,  # m from the lidar
    "turned_scan": np.pi,  # rad
    "shifted_scan": 0.15,  # m
    "late_scan": 0.3,  # s
}

_DRIVING_SECONDS = 5.0  # for which a person drives a robot round a bend, and then parks it
_DRIVING_TURN = 0.5  # rad/s
_DRIVING_MARGIN = 0.5  # m that the person keeps from other robots
_SLIPPING_SECONDS = 4.0
_LEAST_TRACK = 0.16  # m between the wheels of a robot that loses one
_GHOST_CHANCE = 0.5  # in each sample, that the tracker takes a stray marker for the robot
_SPIKE_CHANCE = 0.05  # in each sample


@dataclass(eq=False)
class Fault:
    """One entry of ``plant.faults``, which acts on some ``rows`` of the simulated robots.

    Attributes:
        onset: The robots' sensed positions and headings when the fault began.
        has_acted: Whether it has acted on a command yet.
        queue: The times and commands that a ``late`` fault holds back.
    """

    kind: str
    rows: Array
    size: float
    time: float
    seconds: float
    onset: tuple[Array, Array] | None = None
    has_acted: bool = False
    queue: deque[tuple[float, Array]] = field(default_factory=deque)


class Faults:
    """The faults of the robots ``members``."""

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        self._scenario = scenario
        self._in_body = np.zeros(len(members), bool)
        self._two_wheels = np.zeros(len(members), bool)
        for kind in setup.kinds(members):
            rows = np.isin(members, kind.spec.members)
            self._in_body[rows] = kind.in_body
            self._two_wheels[rows] = kind.body == "two wheels"
        names = np.array(scenario.names)[members]
        self._faults = [
            Fault(
                kind=entry["kind"],
                rows=np.flatnonzero(np.isin(names, entry["agents"])),
                size=entry.get("size", _DEFAULT_SIZES.get(entry["kind"], 0.0)),
                time=entry.get("time", 0),
                seconds=entry.get("seconds", np.inf),
            )
            for entry in scenario.plant.faults
        ]
        self._metres_reversed = np.zeros(len(members))
        self._last_positions = np.zeros((len(members), 2))
        self._rng = np.random.default_rng([scenario.seed, 8])

    def active(self, time: float) -> list[Fault]:
        """Return the faults that act on some of the robots at ``time``."""
        return [
            fault
            for fault in self._faults
            if 0 <= time - fault.time < fault.seconds and len(fault.rows)
        ]

    def on_commands(
        self, time: float, commands: Array, positions: Array, heading: Array
    ) -> tuple[Array, Array, Array]:
        """Return the commands that the robots take, the gusts, and the mask of blocked robots."""
        commands = commands.copy()
        gust = np.zeros_like(commands[:, :-1])
        blocked = np.zeros(len(commands), bool)
        for fault in self.active(time):
            if fault.kind == "gust":
                gust[fault.rows, 1] += fault.size
            elif fault.kind == "blocked":
                blocked[fault.rows] = True
            else:
                self._change_commands(fault, time, commands, positions, heading)
            fault.has_acted = True
        return commands, gust, blocked

    def on_sample(self, time: float, sample: SensorSample) -> None:
        """Change the ``sample`` into what the faulty sensors would measure."""
        for fault in self.active(time):
            self._change_pose(fault, time, sample)
            rows = fault.rows
            # Every kind of fault makes this draw. Seeded runs depend on that order.
            spiking = self._rng.random() < _SPIKE_CHANCE
            if fault.kind == "spike" and spiking:
                sample.turn_rate[rows] += fault.size
            elif fault.kind == "zero_twist":
                sample.velocity[rows] = 0
                sample.turn_rate[rows] = 0
            elif fault.kind == "clock":
                sample.stamps[rows] += fault.size
            elif fault.kind == "silent":
                sample.sent[rows] = False

    def reports(self, time: float, sample: SensorSample) -> Array:
        """Return the pose and twist columns of the reports, as faulty drivers would fill them."""
        count = len(sample.position)
        in_body = np.full(count, self._scenario.robots.twist_frame == "body")
        y_up = np.zeros(count, bool)
        yaw_about_x = np.zeros(count, bool)
        for fault in self.active(time):
            if fault.kind == "other_twist_frame":
                in_body[fault.rows] = ~in_body[fault.rows]
            elif fault.kind == "y_up":
                y_up[fault.rows] = True
            elif fault.kind == "yaw_about_x":
                yaw_about_x[fault.rows] = True
        numbers = sample.numbers(in_body)
        numbers[yaw_about_x, QUATERNION_X] = numbers[yaw_about_x, QUATERNION_Z]
        numbers[yaw_about_x, QUATERNION_Z] = 0
        if y_up.any():
            for x in (POSITION_X, QUATERNION_X, VELOCITY_X):
                y, z = numbers[y_up, x + 1 : x + 3].T
                numbers[y_up, x + 1] = z
                numbers[y_up, x + 2] = -y
        return numbers

    def _change_commands(
        self, fault: Fault, time: float, commands: Array, positions: Array, heading: Array
    ) -> None:
        rows = fault.rows
        if fault.kind == "swapped_axes":
            commands[rows, :2] = commands[rows, 1::-1]
        elif fault.kind == "other_command_frame":
            angle = np.where(self._in_body, -heading, heading)[rows]
            commands[rows, :-1] = turned(commands[rows, :-1], angle)
        elif fault.kind == "one_wheel":
            commands[rows[~self._two_wheels[rows]]] = 0
            half_track = max(self._scenario.plant.track, _LEAST_TRACK) / 2
            speed = (commands[rows, 0] + half_track * commands[rows, -1]) / 2
            commands[rows, 0] = speed
            commands[rows, -1] = speed / half_track
        elif fault.kind == "unpowered":
            commands[rows] = 0
        elif fault.kind == "driven":
            commands[rows] = 0
            if time - fault.time < _DRIVING_SECONDS:
                free = _path_is_free(positions, heading, fault.size)[rows]
                commands[rows[free], 0] = fault.size
                commands[rows, -1] = _DRIVING_TURN
        elif fault.kind == "no_reverse":
            if fault.has_acted:
                step = dots(positions[:, :2] - self._last_positions, facing(heading, 2))
                self._metres_reversed = (self._metres_reversed - step).clip(0)
            else:
                self._metres_reversed[:] = 0
            self._last_positions = positions[:, :2]
            refusing = rows[self._metres_reversed[rows] >= fault.size]
            commands[refusing, 0] = commands[refusing, 0].clip(0)
        elif fault.kind == "car_like":
            fastest_turn = np.abs(commands[rows, 0]) / fault.size
            commands[rows, -1] = commands[rows, -1].clip(-fastest_turn, fastest_turn)
        elif fault.kind == "slow":
            commands[rows, :-1] *= fault.size
        elif fault.kind == "late":
            queue = fault.queue
            queue.append((time, commands[rows]))
            while len(queue) > 1 and queue[1][0] <= time - fault.size:
                queue.popleft()
            _, commands[rows] = queue[0]

    def _change_pose(self, fault: Fault, time: float, sample: SensorSample) -> None:
        rows = fault.rows
        if fault.onset is None:
            fault.onset = (sample.position[rows], sample.heading[rows])
        first_position, first_heading = fault.onset
        if fault.kind in ("frozen", "zeros"):
            sample.position[rows] = first_position if fault.kind == "frozen" else 0
            sample.heading[rows] = first_heading if fault.kind == "frozen" else 0
            sample.velocity[rows] = 0
            sample.turn_rate[rows] = 0
        elif fault.kind == "swapped":
            for values in (sample.position, sample.heading, sample.velocity, sample.turn_rate):
                values[rows] = values[np.roll(rows, 1)]
        elif fault.kind == "restart":
            sample.position[rows] = turned(sample.position[rows] - first_position, -first_heading)
            sample.velocity[rows] = turned(sample.velocity[rows], -first_heading)
            sample.heading[rows] -= first_heading
        elif fault.kind == "mirrored":  # a tracker that follows the robot's reflection
            sample.position[rows] = 2 * first_position - sample.position[rows]
            sample.velocity[rows] = -sample.velocity[rows]
        elif fault.kind == "slipping":  # which is too slow to be a jump
            sample.position[rows, 1] += fault.size * min(time - fault.time, _SLIPPING_SECONDS)
        elif fault.kind == "noisy":
            shape = sample.position[rows].shape
            sample.position[rows] += self._rng.normal(0, abs(fault.size), shape)
        elif fault.kind == "jump":
            sample.position[rows, 0] += fault.size
        elif fault.kind == "ghost":
            if self._rng.random() < _GHOST_CHANCE:
                sample.position[rows, 0] += fault.size
        elif fault.kind == "height":
            sample.position[rows, 2:] += fault.size
        elif fault.kind == "yaw_flip":
            sample.heading[rows] += np.pi


def _path_is_free(positions: Array, heading: Array, speed: float) -> Array:
    """Return the mask of the robots with no other close by in the direction of ``speed``."""
    offsets = positions[None, :, :2] - positions[:, None, :2]
    ahead = speed * dots(offsets, facing(heading, 2)[:, None]) > 0
    return np.where(ahead, lengths(offsets), np.inf).min(1) > _DRIVING_MARGIN
