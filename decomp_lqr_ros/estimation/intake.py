"""Sorts out reports that are not finite or not from the present, and knows who is silent."""

from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

STALE_SECONDS = 0.5
"""The silence after which a robot, or the coordinator, counts as lost."""

LONGEST_DELAY = 1.15
"""Seconds from a command to the news of its effect: one, and a slow sensor's period."""

LARGEST = 1e9
"""No real position, velocity or force is larger."""

_NOT_FINITE = "is not finite, and is ignored"


class Intake:
    """For the robots ``names``. What is wrong with a report goes into ``problems``."""

    def __init__(self, names: Sequence[str], problems: set[str]) -> None:
        self._names, self._problems = names, problems
        self._stamps, self._heard = np.full((2, len(names)), -np.inf)

    def heard(self, now: float) -> Array:
        """Which robots have reported lately."""
        return now - self._heard < STALE_SECONDS

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._stamps += seconds
        self._heard += seconds

    def sound(self, poses: Readings, now: float) -> Readings:
        """The poses that are finite, timely and new, in the order of their stamps."""
        ages, finite = now - poses.stamps, np.abs(poses.values).max(1) < LARGEST
        timely = (ages > -STALE_SECONDS) & (ages < LONGEST_DELAY + STALE_SECONDS / 2)
        for k in np.flatnonzero(~(finite & timely)):
            fault = _untimely(poses.stamps[k], ages[k]) if finite[k] else _NOT_FINITE
            self._problems.add(f"A state of {self._names[poses.agents[k]]} {fault}")
        new = np.flatnonzero(finite & timely & (poses.stamps > self._stamps[poses.agents]))
        poses = poses.where(new[np.argsort(poses.stamps[new], kind="stable")])
        self._stamps[poses.agents], self._heard[poses.agents] = poses.stamps, now
        return poses


def _untimely(stamp: float, age: float) -> str:
    if not stamp:
        return "has no time: fill in its header.stamp"
    remedy = "Synchronise the clocks, and check use_sim_time"
    if not age > 0:
        return f"is stamped {-age:.1f} s ahead of this clock, so the clocks differ. {remedy}"
    return (
        f"is stamped {age:.1f} s behind this clock: its clock is off, or states come with that "
        f"delay, of which 1 s can be flown with. {remedy}"
    )
