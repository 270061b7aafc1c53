"""Makes states of poses, with the robot's own twist or with velocities fitted to the poses."""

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
        """Take in a ``position (d,)``. Return a stamp and the state ``(2·d,)`` then, or None.

        It is None until enough poses have come with no silence of over ``gap`` seconds.
        """
        poses = self._poses
        if poses and abs(stamp - poses[-1][0]) > gap:
            poses.clear()
        if poses and stamp <= poses[-1][0]:
            return None
        poses.append((stamp, *position))
        # The line goes through three poses at least, unless poses are far apart in time.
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
        """Return rows of position, velocity and shift ``(k, 3·dimensions)``.

        The shift is the sum of the corrections so far, which is taken out of the position.

        Args:
            by_pose: ``(R,)`` mask of the robots whose twist is missing or not to be used.
            interval: ``(R,)`` usual seconds between each robot's poses.
        """
        dimensions = self._dimensions
        shift = poses.values[:, SHIFT][:, :dimensions]
        position = poses.values[:, :dimensions] - shift
        velocity = poses.values[:, VELOCITY][:, :dimensions]
        states = Readings(poses.agents, poses.stamps, np.hstack([position, velocity, shift]))
        to_fit = by_pose[poses.agents]
        if not to_fit.any():
            return states
        longest_gaps = silence_for(interval)
        rows = []
        for k in np.flatnonzero(to_fit):
            robot = poses.agents[k]
            fitted = self._differentiators[robot].add(
                poses.stamps[k], position[k], longest_gaps[robot]
            )
            if fitted:
                stamp, state = fitted
                rows.append((robot, stamp, *state, *shift[k]))
        return Readings.joined([states.where(~to_fit), Readings.of_rows(rows, 3 * dimensions)])
