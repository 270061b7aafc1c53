"""The moves of one round of calibration."""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_STAIR_SECONDS = 0.15  # each, which moves a robot by a few times its sensor's noise
_LONG_PULSE = 1.0  # s that a pulse for coarse poses aims at
_LONGEST_PULSE = 2.0  # s
_LEAST_TURN = 0.5  # s of a turn on the spot
_FASTEST = 0.9  # of the top speed


class Group(NamedTuple):
    """Columns of the command that share their dynamics, and those of (x, y, z, heading) moved."""

    inputs: list[int]
    outputs: list[int]


HORIZONTAL = Group([0, 1], [0, 1])
VERTICAL = Group([2], [2])


@dataclass(eq=False)
class Pulses:
    """The open-loop commands of a round of calibration, for R robots, and how they are judged.

    Attributes:
        pattern: The P commands ``(P, d + 1)``, which take a robot back to where it began.
        level: Each robot's factor ``(R,)`` on the pattern, in all but its turn.
        seconds: How long each command lasts, ``(R,)``.
        tops: The largest commands ``(R, d + 1)``, of which the stairs are shares.
        groups: The axes that are fitted together.
        axes: The names of the groups' inputs, in order.
        rounds: The most rounds that a robot with precise poses gets.
        may_drift: Whether the robots may move without a command.
        tolerance: The share of the motion that a fit may miss, before the round is repeated.
        stairs: Falling commands that follow the pattern, to find a dead band.
        slew: The most by which a command changes in a second.
        enough_significance: The standard errors of an effect after which no round follows.
        patience: The seconds from a round's start for which a response is waited for.
        tail: The seconds from a round's end to its first fit.
        plain_pattern: Another pattern, which moves one axis at a time.
        one_way: The mask of the robots that do not reverse, and drive a small circle instead. It
            is None for a kind that always reverses.
        separate_axes: The mask of the robots that take the plain pattern.
        long: The mask of the robots with long pulses and no stairs, for coarse poses.
        turn_seconds: How long a turn of the plain pattern lasts, ``(R,)``.
    """

    pattern: Array
    level: Array
    seconds: Array
    tops: Array
    groups: list[Group]
    axes: tuple[str, ...]
    rounds: int
    may_drift: bool
    tolerance: float = 0.05
    stairs: Array = field(default_factory=lambda: np.empty(0))
    slew: float = np.inf
    enough_significance: float = 40.0
    patience: float = 0.0
    tail: float = 0.1
    plain_pattern: Array | None = None
    one_way: Array | None = None
    separate_axes: Array = field(init=False)
    long: Array = field(init=False)
    turn_seconds: Array = field(init=False)

    def __post_init__(self) -> None:
        self.separate_axes = np.zeros(len(self.level), bool)
        self.long = np.zeros(len(self.level), bool)
        self.turn_seconds = np.maximum(self.seconds, _LEAST_TURN)

    def copy(self) -> "Pulses":
        """Return a copy that later rounds leave unchanged."""
        return copy.deepcopy(self)

    def stretched(self, stretch: Array, coasts: bool) -> "Pulses":
        """Return pulses that last ``stretch (R,)`` times as long, and go that much further."""
        level = self.level / stretch if coasts else self.level
        pulses = replace(self, level=level, seconds=self.seconds * stretch)
        pulses.long = stretch > 1
        return pulses

    def lengthen(self, row: int, reach: float, top_speed: float) -> None:
        """Make the pulses of one twist-driven robot cover ``reach`` metres in about a second."""
        if not self.long[row] and (self.one_way is None or not self.one_way[row]):
            self.level[row] = max(self.level[row], min(reach / _LONG_PULSE, _FASTEST * top_speed))
        self.seconds[row] = max(self.seconds[row], min(reach / self.level[row], _LONGEST_PULSE))
        self.long[row] = True

    def at(self, time: Array, period: float) -> tuple[Array, Array]:
        """Return the commands ``time (R,)`` seconds into each round, and each round's seconds."""
        one_way = np.zeros_like(self.long) if self.one_way is None else self.one_way
        plain = (self.separate_axes | (self.long & ~one_way)) & (self.plain_pattern is not None)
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
        """The stairs as rows. A robot that turns takes its highest turn stair last, on the spot."""
        if "turn" not in self.axes:
            return self.stairs[:, None]
        drive = np.append(self.stairs, 0)
        return np.column_stack([drive, drive, np.roll(drive, -1)])


def _pulse_at(
    pattern: Array, time: Array, seconds: Array | float, period: float
) -> tuple[Array, Array]:
    """Return the row of ``pattern`` at each ``time``, or zeros outside it, and its total seconds.

    Each row lasts its ``seconds``, rounded to whole periods.
    """
    periods = np.maximum(np.round(seconds / period), 1)
    durations = period * periods * np.ones((len(time), len(pattern)))
    rows_over = (time[:, None] >= durations.cumsum(1)).sum(1)
    with_rest = np.pad(pattern, ((0, 1), (0, 0)))  # its last row is zeros
    return with_rest[np.where(time < 0, -1, rows_over)], durations.sum(1)
