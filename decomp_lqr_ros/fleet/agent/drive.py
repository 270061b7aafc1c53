"""Between a robot's own frame and the world's point mass that the controller steers."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True)
class Drive:
    """A holonomic drive, or with ``look_ahead`` > 0 a differential one.

    A differential drive cannot move sideways, but a point ahead of its axle can.
    """

    look_ahead: float
    max_turn_rate: float

    def steered_point(self, x: Array, heading: Array, turn_rate: Array) -> Array:
        """The states of the steered points, from those of the robots' centres."""
        if not self.look_ahead:
            return x
        arm = self.look_ahead * np.column_stack([np.cos(heading), np.sin(heading)])
        return x + np.hstack([arm, turn_rate[:, None] * turned(arm, np.pi / 2)])

    def command(self, u: Array, heading: Array) -> tuple[Array, Array, Array]:
        """For world velocities ``u``: body velocities, turn rates, and the u they amount to."""
        body = turned(u, -heading)
        if not self.look_ahead:
            return body, np.zeros(len(u)), u
        turn_rate = (body[:, 1] / self.look_ahead).clip(-self.max_turn_rate, self.max_turn_rate)
        body[:, 1] = turn_rate * self.look_ahead
        return body * [1, 0], turn_rate, turned(body, heading)


class SmoothedDrive:
    """A drive whose velocity commands follow the input with a first-order ``lag``.

    A robot that takes on any velocity at once has no dynamics to learn, and this lends it some.
    An input of exactly zero is a stop, and is not smoothed.
    """

    def __init__(self, drive: Drive, lag: float, period: float) -> None:
        self._drive, self._share = drive, -np.expm1(-period / lag)
        self._sent: Array | float = 0.0

    def command(self, u: Array, heading: Array) -> tuple[Array, Array, Array]:
        """As ``Drive.command``, once every period."""
        kept = (1 - self._share) * self._sent * u.any(1, keepdims=True)
        body, turn_rate, self._sent = self._drive.command(kept + self._share * u, heading)
        return body, turn_rate, (self._sent - kept) / self._share


class PoseDifferentiator:
    """One robot's position and velocity from its latest poses, by a straight-line fit.

    The fit is best at the middle of its span, so the result carries that earlier stamp. The lag
    then counts as delay, which the gate certifies, and does not bias the learned model.
    """

    SPAN = 0.12

    def __init__(self) -> None:
        self._poses: deque[tuple[float, ...]] = deque(maxlen=64)

    def add(self, stamp: float, position: Array) -> tuple[float, Array] | None:
        """Take in a pose; return a stamp and a state once there are enough."""
        poses = self._poses
        if poses and abs(stamp - poses[-1][0]) > 0.5:
            poses.clear()
        if poses and stamp <= poses[-1][0]:
            return None
        poses.append((stamp, *position))
        while len(poses) > 3 and stamp - poses[0][0] > self.SPAN:
            poses.popleft()
        if len(poses) < 2 or stamp - poses[0][0] < self.SPAN / 2:
            return None
        table = np.array(poses) - poses[-1]
        mean = table.mean(0)
        times = table[:, 0] - mean[0]
        velocity = times @ table[:, 1:] / (times @ times)
        return stamp + mean[0], np.concatenate([position + mean[1:], velocity])
