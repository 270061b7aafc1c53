"""The moves of one round of calibration."""

from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

Group = tuple[list[int], list[int]]
"""Some axes of the command that share their dynamics, and those of (x, y, z, heading) they move."""

_STAIR_SECONDS = 0.15  # each, which moves a robot by a few times its sensor's noise
_LONG = 0.55  # s of a pulse


@dataclass(frozen=True, eq=False)
class Pulses:
    """The commands ``pattern (P, dimensions + 1)``, which end where they began.

    Each lasts a robot's ``seconds``, and all but the turn are scaled by its ``level``. ``stairs``
    follow, as shares of ``tops (R, dimensions + 1)``, to find a dead band. A command changes by
    at most ``slew`` a second. ``axes`` names the commands of the ``groups``.

    There are at most ``rounds``, until an effect is ``sharp`` standard errors large, and so many
    ``repeats`` of a round that was disturbed. A robot that shows nothing is waited for until
    ``patience`` seconds into its round. Robots that are ``adrift`` may move without a command.
    Of a kind that may refuse to reverse, those that go ``one_way`` drive round a small circle.
    The others take any ``long_pattern`` once their pulses are long.
    Stairs last ``stretch`` times as long for a slow sensor.
    """

    pattern: Array
    level: Array
    seconds: Array
    tops: Array
    groups: list[Group]
    axes: tuple[str, ...]
    rounds: int
    adrift: bool
    repeats: int = 0
    stairs: Array = field(default_factory=lambda: np.empty(0))
    slew: float = np.inf
    sharp: float = 40.0
    patience: float = 0.0
    long_pattern: Array | None = None
    one_way: Array | None = None
    stretch: Array | float = 1.0

    def at(self, time: Array, period: float) -> tuple[Array, Array]:
        """The commands ``time`` seconds into each robot's round, and the round's length."""
        seconds = period * np.maximum(np.round(self.seconds / period), 1)
        pattern = np.pad(self.pattern, ((0, 1), (0, 0)))
        step = np.clip(time // seconds, -1, len(self.pattern)).astype(int)
        commands = pattern[step]
        if self.long_pattern is not None and self.one_way is not None:
            long = (self.seconds > _LONG) & ~self.one_way
            commands[long] = np.pad(self.long_pattern, ((0, 1), (0, 0)))[step[long]]
        commands[:, :-1] *= self.level[:, None]
        ends = len(self.pattern) * seconds
        each = period * np.maximum(np.round(_STAIR_SECONDS * self.stretch / period), 1)
        stair = np.clip((time - ends) // each, -1, len(self.stairs)).astype(int)
        commands += np.append(self.stairs, 0)[stair, None] * self.tops
        if self.one_way is not None:
            commands[self.one_way, 0] = commands[self.one_way, 0].clip(0)
            circling = self.one_way & (stair < 0)
            commands[circling, -1] = np.abs(commands[circling, -1])
        return commands, ends + len(self.stairs) * each
