"""The least commands that move a robot: as measured, or larger once those do nothing.

A differential drive has no push observer to carry it through a dead band that was measured too
narrow, or that a carpet or a flat battery has widened. It would stand beside its slot for good.
"""

import numpy as np

from decomp_lqr_ros.fleet.agent.frames import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

WIDEST_DEAD_BAND = 0.17
"""Share of the top speed below which a twist may do nothing, whatever was measured."""

_ABOVE = 1.02  # times the smallest command that was seen to act, against rounding
_MISSED = np.array([0.018, 0.15])  # m and rad; half of what gets a robot named as not moving
_MOVED = _MISSED / 3  # a robot that made more of its commanded motion has only another scale


class DeadBand:
    """``least (M, dimensions + 1)`` holds the commands below which a robot stays put."""

    def __init__(self, setup: Setup, profiles: Profiles) -> None:
        self.least = _ABOVE * profiles["least"]
        self._widest = WIDEST_DEAD_BAND * np.array([setup.limit, setup.robots.max_turn_rate])
        self._small = np.zeros((len(self.least), 2), bool)
        self._since = np.full((2, len(self.least), 3), np.nan)

    def sent(self, commands: Array) -> None:
        """Note the latest commands. What a large one leaves in place is blocked."""
        self._small = np.abs(commands[:, [0, -1]]) < self._widest

    def heed(self, tracks: Array, residuals: Array) -> None:
        """Take in differential drives' tracks, and the part of them that no command explains."""
        now = np.stack(
            [np.column_stack([e["x"][:, :2], e["heading"]]) for e in (tracks, residuals)]
        )
        change = now - self._since
        moved, missed = np.stack([lengths(change[..., :2]), np.abs(wrapped(change[..., 2]))], 2)
        still, overdue = moved < _MOVED, missed > _MISSED
        widened = self._widest * (still & overdue & self._small)
        self.least[:, ::2] = np.maximum(self.least[:, ::2], widened)
        self._since = np.where((overdue | ~still)[:, [0, 0, 1]], now, self._since)
