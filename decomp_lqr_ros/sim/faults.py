"""``plant.faults``: what goes wrong with a simulated robot, or with what is reported of it."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup

_SIZES = {"gust": 0.2, "clock": -2.0, "spike": 125.0, "jump": 1.0, "ghost": 1.0}
_SIZES |= {"driven": 0.15, "no_reverse": 0.12, "late": 2.0, "height": 0.9, "slow": 0.3}
_SIZES |= {"car_like": 0.4, "noisy": 0.02, "slipping": 0.15}
_SIZES |= {"masked_sector": 1.5, "dead_sector": 1.5, "stray_returns": 10, "own_posts": 0.13}
_SIZES |= {"turned_scan": np.pi, "shifted_scan": 0.15, "late_scan": 0.3}
"""The ``size`` of a fault that gives none, in metres, radians and seconds."""

_DRIVING, _BEND, _CARE = 5.0, 0.5, 0.5  # s and rad/s of a person's driving, and m kept from others
_SLIPPING = 4.0  # s


@dataclass(eq=False)
class Sighting:
    """What the sensors of some robots see, in each robot's own frame of reference."""

    stamps: Array
    position: Array
    heading: Array
    velocity: Array
    turn_rate: Array
    sent: Array


class Faults:
    """The faults of the ``members``. Each lasts from its ``time`` for its ``seconds``."""

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        self._scenario = scenario
        names = np.array(scenario.names)[members]
        traits = {
            kind: np.tile([kind.in_body, kind.body == "two wheels"], (len(kind.limit), 1))
            for kind in setup.kinds(members)
        }
        self._in_body, self._two_wheels = setup.by_robot(traits)[members].T > 0
        self._faults = [
            (fault, np.flatnonzero(np.isin(names, fault["agents"])))
            for fault in scenario.plant.faults
        ]
        self._onsets: dict[int, tuple[Array, Array]] = {}
        self._queues: dict[int, deque[tuple[float, Array]]] = defaultdict(deque)
        self._backed = np.zeros(len(members))
        self._before = np.zeros((len(members), 2))
        self._rng = np.random.default_rng([scenario.seed, 8])

    def acting(self, time: float) -> Iterator[tuple[int, str, Array, float]]:
        """The number, kind, rows and size of each fault that lasts at ``time``."""
        for number, (fault, rows) in enumerate(self._faults):
            if 0 <= time - fault.get("time", 0) < fault.get("seconds", np.inf) and len(rows):
                yield number, fault["kind"], rows, fault.get("size", _SIZES.get(fault["kind"], 0.0))

    def on_commands(
        self, time: float, commands: Array, positions: Array, heading: Array
    ) -> tuple[Array, Array, Array]:
        """The commands as the robots take them, the gust on each, and which are blocked."""
        gust = 0 * commands[:, :-1]
        blocked = np.zeros(len(commands), bool)
        commands = commands.copy()
        for number, kind, rows, size in self.acting(time):
            if kind == "swapped_axes":
                commands[rows, :2] = commands[rows, 1::-1]
            elif kind == "other_command_frame":
                angle = np.where(self._in_body, -heading, heading)[rows]
                commands[rows, :-1] = turned(commands[rows, :-1], angle)
            elif kind == "one_wheel":
                commands[rows[~self._two_wheels[rows]]] = 0
                half = max(self._scenario.plant.track, 0.16) / 2
                wheel = (commands[rows, 0] + half * commands[rows, -1]) / 2
                commands[rows, 0] = wheel
                commands[rows, -1] = wheel / half
            elif kind == "unpowered":
                commands[rows] = 0
            elif kind == "driven":  # round a bend, and then parked
                driving = time - self._faults[number][0].get("time", 0) < _DRIVING
                commands[rows] = 0
                commands[rows, 0] = size * driving * _way_is_free(positions, heading, size)[rows]
                commands[rows, -1] = _BEND * driving
            elif kind == "no_reverse":
                step = dots(positions[:, :2] - self._before, facing(heading, 2))
                self._backed = np.where(number in self._queues, (self._backed - step).clip(0), 0)
                self._before = positions[:, :2]
                self._queues[number] = deque()
                refusing = rows[self._backed[rows] >= size]
                commands[refusing, 0] = commands[refusing, 0].clip(0)
            elif kind == "car_like":
                most = np.abs(commands[rows, 0]) / size
                commands[rows, -1] = commands[rows, -1].clip(-most, most)
            elif kind == "slow":
                commands[rows, :-1] *= size
            elif kind == "late":
                (queue := self._queues[number]).append((time, commands[rows]))
                while len(queue) > 1 and queue[1][0] <= time - size:
                    queue.popleft()
                commands[rows] = queue[0][1]
            gust[rows, 1] += size * (kind == "gust")
            blocked[rows] |= kind == "blocked"
        return commands, gust, blocked

    def on_sighting(self, time: float, seen: Sighting) -> None:
        """Make ``seen`` what a faulty sensor would see."""
        for number, kind, rows, size in self.acting(time):
            place, heading = self._onsets.setdefault(
                number, (seen.position[rows], seen.heading[rows])
            )
            if kind in ("frozen", "zeros"):
                seen.position[rows] = place * (kind == "frozen")
                seen.heading[rows] = heading * (kind == "frozen")
                seen.velocity[rows] = 0
                seen.turn_rate[rows] = 0
            elif kind == "swapped":
                for values in (seen.position, seen.heading, seen.velocity, seen.turn_rate):
                    values[rows] = values[np.roll(rows, 1)]
            elif kind == "restart":
                seen.position[rows] = turned(seen.position[rows] - place, -heading)
                seen.velocity[rows] = turned(seen.velocity[rows], -heading)
                seen.heading[rows] -= heading
            elif kind == "mirrored":  # a tracker that follows the robot's reflection
                seen.position[rows] = 2 * place - seen.position[rows]
                seen.velocity[rows] = -seen.velocity[rows]
            elif kind == "slipping":  # which is too slow to be a jump
                since = time - self._faults[number][0].get("time", 0)
                seen.position[rows, 1] += size * min(since, _SLIPPING)
            elif kind == "noisy":
                seen.position[rows] += self._rng.normal(0, abs(size), seen.position[rows].shape)
            elif kind in ("jump", "ghost"):  # a ghost is a stray marker, taken every other time
                seen.position[rows, 0] += size * (kind == "jump" or self._rng.random() < 0.5)
            seen.position[rows, 2:] += size * (kind == "height")
            seen.heading[rows] += np.pi * (kind == "yaw_flip")
            seen.velocity[rows] *= kind != "zero_twist"
            seen.turn_rate[rows] = (kind != "zero_twist") * seen.turn_rate[rows] + size * (
                kind == "spike"
            ) * (self._rng.random() < 0.05)
            seen.stamps[rows] += size * (kind == "clock")
            seen.sent[rows] &= kind != "silent"

    def reports(self, time: float, seen: Sighting) -> Array:
        """The numbers of each robot's odometry."""
        count, d = seen.position.shape
        in_body = np.full(count, self._scenario.robots.twist_frame == "body")
        y_up, rolled = np.zeros((2, count), bool)
        for _, kind, rows, _ in self.acting(time):
            in_body[rows] ^= kind == "other_twist_frame"
            y_up[rows] |= kind == "y_up"
            rolled[rows] |= kind == "yaw_about_x"
        numbers = np.zeros((count, 11))
        numbers[:, :d] = seen.position
        numbers[:, 7 : 7 + d] = turned(seen.velocity, -seen.heading * in_body)
        numbers[:, 5] = np.sin(seen.heading / 2)
        numbers[:, 6] = np.cos(seen.heading / 2)
        numbers[:, 10] = seen.turn_rate
        numbers[rolled, 3:6] = numbers[rolled, 3:6][:, ::-1]
        for y in (1, 4, 8) if y_up.any() else ():
            numbers[y_up, y : y + 2] = numbers[y_up][:, [y + 1, y]] * [1, -1]
        return numbers


def _way_is_free(positions: Array, heading: Array, speed: float) -> Array:
    """Which robots have no other close in the way that they would go at this ``speed``."""
    offsets = positions[None, :, :2] - positions[:, None, :2]
    ahead = speed * dots(offsets, facing(heading, 2)[:, None]) > 0
    return np.where(ahead, lengths(offsets), np.inf).min(1) > _CARE
