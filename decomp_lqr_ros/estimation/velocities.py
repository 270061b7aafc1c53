"""From poses to states: with the robot's own twist, or with velocities made from the poses."""

from collections import defaultdict, deque

import numpy as np

from decomp_lqr_ros.estimation.frames import SHIFT, VELOCITY
from decomp_lqr_ros.estimation.intake import STALE_SECONDS, silence_for
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array


class PoseDifferentiator:
    """One robot's position and velocity from its latest poses, by a straight-line fit.

    The fit is best at the middle of its span, so the result carries that earlier stamp. The lag
    then counts as delay, which the stability check certifies, and does not bias the learned model.
    """

    SPAN = 0.12  # s: long enough to average noise, and short beside any robot's motion

    def __init__(self) -> None:
        self._poses: deque[tuple[float, ...]] = deque(maxlen=64)

    def add(
        self, stamp: float, position: Array, gap: float = STALE_SECONDS
    ) -> tuple[float, Array] | None:
        """Take in a pose; return a stamp and a state once there are enough with no ``gap``."""
        poses = self._poses
        if poses and abs(stamp - poses[-1][0]) > gap:
            poses.clear()
        if poses and stamp <= poses[-1][0]:
            return None
        poses.append((stamp, *position))
        fewest = 2 if len(poses) > 1 and stamp - poses[-2][0] > 2 * self.SPAN else 3
        while len(poses) > fewest and stamp - poses[0][0] > self.SPAN:
            poses.popleft()
        if len(poses) < 2 or stamp - poses[0][0] < self.SPAN / 2:
            return None
        table = np.array(poses) - poses[-1]
        mean = table.mean(0)
        times = table[:, 0] - mean[0]
        velocity = times @ table[:, 1:] / (times @ times)
        return stamp + mean[0], np.concatenate([position + mean[1:], velocity])


class Velocities:
    """Makes states ``(position, velocity)`` of poses."""

    def __init__(self, dimensions: int) -> None:
        self._dimensions = dimensions
        self._differentiators: dict[int, PoseDifferentiator] = defaultdict(PoseDifferentiator)

    def states(self, poses: Readings, by_pose: Array, interval: Array) -> Readings:
        """The states with no corrections in them, and beside them the corrections so far.

        ``by_pose`` marks the robots whose twist is missing or not to be used, and ``interval`` is
        each one's time between poses.
        """
        d = self._dimensions
        chosen = by_pose[poses.agents]
        gaps = silence_for(interval)
        shift = poses.values[:, SHIFT][:, :d]
        x = np.hstack([poses.values[:, :d] - shift, poses.values[:, VELOCITY][:, :d], shift])
        states = Readings(poses.agents, poses.stamps, x)
        if not chosen.any():
            return states
        rows = [
            (agent, found[0], *found[1], *state[2 * d :])
            for agent, stamp, state in zip(
                poses.agents[chosen], poses.stamps[chosen], x[chosen], strict=True
            )
            if (found := self._differentiators[agent].add(stamp, state[:d], gaps[agent]))
        ]
        return Readings.joined([states.where(~chosen), Readings.of_rows(rows, 3 * d)])
