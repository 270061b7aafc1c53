"""The moves of one round of calibration."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

Group = tuple[list[int], list[int]]
"""Some axes of the command that share their dynamics, and those of (x, y, z, heading) they move."""

_STAIR_SECONDS = 0.15  # each, which moves a robot by a few times its sensor's noise
_LONG_PULSE, _LONGEST_PULSE = 1.0, 2.0  # s
_LEAST_TURN = 0.5  # s of a turn on the spot
_FASTEST = 0.9  # of the top speed


@dataclass(eq=False)
class Pulses:
    """The commands ``pattern (P, dimensions + 1)``, which end where they began.

    Each lasts a robot's ``seconds``, and all but the turn are scaled by its ``level``. ``stairs``
    follow, as shares of ``tops (R, dimensions + 1)``, to find a dead band. A command changes by
    at most ``slew`` a second. ``axes`` names the commands of the ``groups``.

    There are at most ``rounds``, until an effect is ``sharp`` standard errors large. One is spoiled
    if its fit misses by more than ``tolerance`` of the motion. A robot that shows nothing is waited
    for until ``patience`` seconds into its round, and none is fitted sooner than a ``tail`` after
    it. Robots that are ``adrift`` may move without a command.

    Of a kind that may refuse to reverse, those that go ``one_way`` drive round a small
    circle. Those that are marked ``apart`` take any ``plain_pattern``, which moves one axis at a
    time, and turns for ``turn_seconds``. A ``long`` round is for coarse poses, and has no stairs.
    """

    pattern: Array
    level: Array
    seconds: Array
    tops: Array
    groups: list[Group]
    axes: tuple[str, ...]
    rounds: int
    adrift: bool
    tolerance: float = 0.05
    stairs: Array = field(default_factory=lambda: np.empty(0))
    slew: float = np.inf
    sharp: float = 40.0
    patience: float = 0.0
    tail: float = 0.1
    plain_pattern: Array | None = None
    one_way: Array | None = None
    apart: Array = field(init=False)
    long: Array = field(init=False)
    turn_seconds: Array = field(init=False)

    def __post_init__(self) -> None:
        self.apart = np.zeros(len(self.level), bool)
        self.long = np.zeros(len(self.level), bool)
        self.turn_seconds = np.maximum(self.seconds, _LEAST_TURN)

    def copy(self) -> "Pulses":
        """One that later rounds leave as it is."""
        return copy.deepcopy(self)

    def stretched(self, stretch: Array, coasts: bool) -> "Pulses":
        """For sensors that need ``stretch`` times the usual time, and as much more of a way."""
        level = self.level / stretch if coasts else self.level
        pulses = replace(self, level=level, seconds=self.seconds * stretch)
        pulses.long = stretch > 1
        return pulses

    def lengthen(self, row: int, reach: float, top_speed: float) -> None:
        """Let one robot, which takes velocities, go so far in about a second, or at its best."""
        if not self.long[row] and (self.one_way is None or not self.one_way[row]):
            self.level[row] = max(self.level[row], min(reach / _LONG_PULSE, _FASTEST * top_speed))
        self.seconds[row] = max(self.seconds[row], min(reach / self.level[row], _LONGEST_PULSE))
        self.long[row] = True

    def at(self, time: Array, period: float) -> tuple[Array, Array]:
        """The commands ``time`` seconds into each robot's round, and the round's length."""
        one_way = np.zeros_like(self.long) if self.one_way is None else self.one_way
        plain = (self.apart | (self.long & ~one_way)) & (self.plain_pattern is not None)
        commands, ends = _pulse_at(self.pattern, time, self.seconds[:, None], period)
        if self.plain_pattern is not None and plain.any():
            drives = self.plain_pattern[:, :-1].any(1)
            seconds = np.where(drives, self.seconds[plain, None], self.turn_seconds[plain, None])
            commands[plain], ends[plain] = _pulse_at(
                self.plain_pattern, time[plain], seconds, period
            )
        commands[:, :-1] *= self.level[:, None]
        circling = one_way & ~plain
        commands[circling, -1] = np.abs(commands[circling, -1])

        stair, length = _pulse_at(self._stair_pattern, time - ends, _STAIR_SECONDS, period)
        commands += np.where(self.long[:, None], 0, stair * self.tops)
        commands[one_way, 0] = commands[one_way, 0].clip(0)
        return commands, ends + np.where(self.long, 0, length)

    @property
    def _stair_pattern(self) -> Array:
        """A robot that turns takes the highest stair of its turn last, on the spot."""
        if "turn" not in self.axes:
            return self.stairs[:, None]
        drive = np.append(self.stairs, 0)
        return np.column_stack([drive, drive, np.roll(drive, -1)])


def _pulse_at(
    pattern: Array, time: Array, seconds: Array | float, period: float
) -> tuple[Array, Array]:
    """The row of ``pattern`` at each ``time``, or zeros outside it, and the time that it takes.

    Each row lasts its ``seconds``, in whole periods.
    """
    lengths = (
        period * np.maximum(np.round(seconds / period), 1) * np.ones((len(time), len(pattern)))
    )
    step = np.where(time < 0, -1, (time[:, None] >= lengths.cumsum(1)).sum(1))
    return np.pad(pattern, ((0, 1), (0, 0)))[step], lengths.sum(1)
