"""A planned trajectory of the whole formation, and its playback within the robots' limits."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from decomp_lqr_ros.formation.keyframes import LEAST_RADIUS, STILL, Keyframes
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_CRAWL = 0.03  # m/s, at least, so that every trajectory ends
_LOOK_AHEAD = 200  # rows, which is farther than any robot needs to brake
_SLIVER = 0.2  # of a row's step; a shorter step would make its direction noisy
_CORNER = 0.3  # rad between two steps of the fastest robot
_TINY = 1e-7  # between the knots of two rows that are alike, so that the knots increase


@dataclass(frozen=True)
class MotionLimits:
    """The limits of the reference's motion, which are those of the slowest robot.

    Attributes:
        speed: m/s in shape, which leaves room for feedback.
        cruise: m/s on a planned manoeuvre.
        acceleration: m/s² along the path.
        steering: The m/s that each rad/s of a path's bend takes from a two-wheeled robot's speed.
    """

    speed: float
    cruise: float
    acceleration: float
    steering: float = 0.0

    @property
    def lateral_acceleration(self) -> float:
        """The m/s² across the path, with which the total stays within twice ``acceleration``."""
        return math.sqrt(3) * self.acceleration


class FormationTrajectory:
    """Keyframes with a path parameter, and the derivatives that their playback needs.

    Attributes:
        frames: The motion, in k rows.
        slots: The robots' offsets ``(N, dimensions)`` at the end.
        timed: Whether the knots are seconds, which playback never outruns. If not, they are metres.
        knots: The path parameter at each row, which increases.
        slopes: The positions' derivatives by the knots, ``(k, N, dimensions)``.
        pose_slopes: The poses' derivatives by the knots, ``(k, 4)``.
        speeds: The length of the largest slope in each row.
        bends: The length of the largest second derivative in each row.
        top_speed: The most metres that a robot moves for a unit of the knots.
        in_shape_from: The row from which all robots stay on their slots.
        robot_metres_left: The length of each robot's path from each row on, ``(k, N)``.
        pose_metres_left: The same for the shape's origin, ``(k,)``.
        middle_robot: The robot whose slot is nearest to the shape's centre.
    """

    def __init__(self, frames: Keyframes, slots: Array, times: Array | None = None) -> None:
        if len(frames) == 1:
            frames = Keyframes.joined(frames, frames)
        self.frames = frames
        self.slots = slots
        self.timed = times is not None
        knots = frames.metres if times is None else times - times[0]
        self.knots = knots + _TINY * np.arange(len(frames))

        self.slopes = np.gradient(frames.positions, self.knots, axis=0)
        self.pose_slopes = np.gradient(frames.poses, self.knots, axis=0)
        steps = lengths(np.diff(self.slopes, axis=0)).max(1) / np.diff(self.knots)
        self.bends = np.maximum(np.append(steps, 0), np.append(0, steps))
        turning = LEAST_RADIUS * np.abs(self.pose_slopes[:, 3])
        self.speeds = np.maximum(lengths(self.slopes).max(1), turning)
        self.top_speed = max(float(self.speeds.max()), 0.1) if self.timed else 1.0

        off_slots = np.flatnonzero(np.abs(frames.offsets - slots).max((1, 2)) > STILL)
        self.in_shape_from = int(off_slots[-1]) + 1 if len(off_slots) else 0
        self.robot_metres_left = _metres_left(frames.positions)
        self.pose_metres_left = _metres_left(frames.poses[:, :3])
        self.middle_robot = int(lengths(slots - slots.mean(0)).argmin())

    def cut_at_corners(self, after: int = 0) -> list["FormationTrajectory"]:
        """The trajectory in parts, cut at each corner of a path from the row ``after`` on."""
        steps = np.diff(self.frames.positions, axis=0)
        steps = steps / lengths(steps).max(1).clip(STILL)[:, None, None]
        corners = 1 + np.flatnonzero(lengths(np.diff(steps, axis=0)).max(1) > _CORNER)
        ends = [0, *corners[corners >= after], len(self.frames) - 1]
        parts = [slice(first, last + 1) for first, last in pairwise(ends)]
        return [
            FormationTrajectory(
                self.frames[part], self.slots, self.knots[part] if self.timed else None
            )
            for part in parts
        ]


class Playback:
    """Moves along a ``trajectory``. ``progress`` and ``rate`` are in the units of its knots.

    It comes to rest at the trajectory's end, or at a *fork*, which is the place at which the next
    trajectory is to take over.
    """

    def __init__(self, trajectory: FormationTrajectory) -> None:
        self.trajectory = trajectory
        self.rate = 0.0
        self._stop = float(trajectory.knots[-1])
        self._committed = np.zeros(1)
        self._move_to(0.0)

    @property
    def at_rest(self) -> bool:
        """Whether the playback has reached the place where it is to stop."""
        return self._stop - self.progress < STILL

    @property
    def at_end(self) -> bool:
        """Whether the playback has reached the trajectory's end."""
        return bool(self.trajectory.knots[-1] - self.progress < STILL)

    @property
    def in_shape(self) -> bool:
        """Whether every robot is on its slot from here on."""
        last = len(self.trajectory.knots) - 1
        return (last if self.at_end else self.row) >= self.trajectory.in_shape_from

    @property
    def routed(self) -> bool:
        """Whether this part of the trajectory is a route past walls."""
        return bool(self.trajectory.frames.routed[self.row + 1]) and not self.in_shape

    def value(self, rows: Array) -> Array:
        """The present value of anything that is given for each of the trajectory's rows."""
        return rows[self.row] + self._share * (rows[self.row + 1] - rows[self.row])

    def states(self) -> Array:
        """Each robot's position and velocity, ``(N, 2·dimensions)``."""
        frames = self.trajectory.frames
        positions = placed(self.value(frames.offsets), self.value(frames.poses))
        return np.hstack([positions, self.rate * self.value(self.trajectory.slopes)])

    def advance(self, seconds: float, limits: MotionLimits, throttle: float = 1.0) -> None:
        """Move on. The ``throttle`` is the share of its usual rate that it may have; 0 waits."""
        if self.at_rest:
            self.rate = 0.0
            return
        trajectory = self.trajectory
        ahead = slice(self.row, self.row + _LOOK_AHEAD)
        rate_limit = limits.acceleration / trajectory.top_speed
        manoeuvres = trajectory.timed or trajectory.frames.routed[self.row] or not self.in_shape
        speed = limits.cruise if manoeuvres else limits.speed
        speeds = trajectory.speeds[ahead].clip(1e-9)
        bends = trajectory.bends[ahead].clip(1e-9)
        usual = (speed / speeds).clip(max=1 if trajectory.timed else speed)
        in_bends = np.sqrt(limits.lateral_acceleration / bends)
        if not trajectory.timed:
            in_bends = np.minimum(in_bends, limits.cruise / (speeds + limits.steering * bends))

        # The highest rate from which it can slow down to each limit ahead, and to the stop. It can
        # brake at twice the rate limit, and plans with less so that it never has to.
        distances = (trajectory.knots[ahead] - self.progress).clip(0)
        squares = np.minimum(usual, in_bends) ** 2 + rate_limit * distances
        to_stop = max(self._stop - self.progress - self.rate * seconds, 0)  # after this step
        highest = math.sqrt(min(squares.min(), 1.5 * rate_limit * to_stop))
        crawl = min(_CRAWL, speed / 2)
        wanted = max(min(highest, throttle * usual[0]), crawl / trajectory.top_speed)
        if throttle == 0:
            wanted = 0.0

        change = min(max(wanted - self.rate, -2 * rate_limit * seconds), rate_limit * seconds)
        self._move_to(min(self.progress + (self.rate + change / 2) * seconds, self._stop))
        self.rate += change
        if self.at_rest:
            self.rate = 0.0

    def brake(self, limits: MotionLimits) -> None:
        """Come to rest as soon as the robots can."""
        rate_limit = limits.acceleration / self.trajectory.top_speed
        self._stop = min(self.progress + self.rate**2 / (4 * rate_limit), self._stop)

    def halt(self) -> None:
        """Stand still here."""
        self._stop = self.progress
        self.rate = 0.0

    def fork(self, limits: MotionLimits, seconds: float) -> Keyframes:
        """Choose a fork so far ahead that no braking is needed for ``seconds``.

        Returns the rows up to the fork. The playback stops there, unless ``resume`` or
        ``handed_over`` is called by then.
        """
        knots = self.trajectory.knots
        rate_limit = limits.acceleration / self.trajectory.top_speed
        rate = min(self.rate + rate_limit * seconds, limits.cruise / self.trajectory.top_speed)
        rate = max(rate, self.rate)
        self._stop = min(self.progress + rate * seconds + rate**2 / (2 * rate_limit), self._stop)
        if self.at_rest:
            self._committed = np.array([self.progress])
        else:
            sliver = _SLIVER * (knots[self.row + 1] - knots[self.row])
            end = max(int(np.searchsorted(knots, self._stop - sliver)), self.row + 1)
            self._committed = np.append(knots[self.row : end], self._stop)
        return self._frames_at(self._committed)

    def stop_frame(self) -> Keyframes:
        """The row at which it is to stop."""
        return self._frames_at(np.array([self._stop]))

    def route_beyond_fork(self) -> Keyframes | None:
        """The rows from the fork to the end of the last route past walls, if one is ahead."""
        knots = self.trajectory.knots
        routed = np.flatnonzero(self.trajectory.frames.routed & (knots > self._stop))
        if not len(routed):
            return None
        sliver = _SLIVER * (knots[self.row + 1] - knots[self.row])
        first = min(int(np.searchsorted(knots, self._stop + sliver)), routed[-1])
        return self.trajectory.frames[first : routed[-1] + 1]

    def resume(self) -> None:
        """Go on to the trajectory's end."""
        self._stop = float(self.trajectory.knots[-1])

    def handed_over(self, trajectory: FormationTrajectory) -> "Playback":
        """A playback of ``trajectory``, at the present place and speed.

        The trajectory must begin with the rows that ``fork`` returned.
        """
        old = self._committed
        new = trajectory.knots[: len(old)]
        successor = Playback(trajectory)
        if len(old) > 1:
            row = min(int(np.searchsorted(old, self.progress, "right")), len(old) - 1)
            successor.rate = self.rate * (new[row] - new[row - 1]) / (old[row] - old[row - 1])
            successor._move_to(float(np.interp(self.progress, old, new)))
        return successor

    def _frames_at(self, knots: Array) -> Keyframes:
        rows = np.arange(len(self.trajectory.knots))
        return self.trajectory.frames.at(np.interp(knots, self.trajectory.knots, rows))

    def _move_to(self, progress: float) -> None:
        knots = self.trajectory.knots
        self.progress = progress
        self.row = min(int(knots.searchsorted(progress, "right")), len(knots) - 1) - 1
        self._share = (progress - knots[self.row]) / (knots[self.row + 1] - knots[self.row])


def in_world(states: Array, pose: Array, rate: Array) -> Array:
    """``states (N, 2·dimensions)`` in a frame that has this ``pose`` and ``rate``, in the world."""
    d = states.shape[1] // 2
    offsets, velocities = turned(np.array([states[:, :d], states[:, d:]]), pose[3])
    velocities += rate[:d]
    velocities[:, 0] -= rate[3] * offsets[:, 1]
    velocities[:, 1] += rate[3] * offsets[:, 0]
    return np.hstack([pose[:d] + offsets, velocities])


def radius_of(offsets: Array) -> float:
    """How far a radian of turn moves the outermost robot."""
    return max(float(lengths(offsets[:, :2]).max()), LEAST_RADIUS)


def travel_of(change: Array, radius: float) -> float:
    """A bound on how far a ``change`` of the pose moves any robot within ``radius``."""
    return math.hypot(*change[:3]) + radius * abs(change[3])


def _metres_left(points: Array) -> Array:
    """The metres from each row of ``points`` to the last."""
    steps = lengths(np.diff(points, axis=0, append=points[-1:]))
    return np.cumsum(steps[::-1], axis=0)[::-1]
