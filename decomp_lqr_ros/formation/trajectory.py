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
_FORESIGHT = 200  # rows, which is farther than any robot needs to brake
_SLIVER = 0.2  # of a row's step; a shorter step would make its direction noisy
_CORNER = 0.3  # rad between two steps of the fastest robot
_TINY = 1e-7  # between the knots of two rows that are alike, so that the knots increase


@dataclass(frozen=True)
class Pace:
    """A reference's limits, which are those of the slowest robot.

    Its ``speed`` in shape leaves room for feedback, and ``cruise`` is that on a planned manoeuvre.
    Each rad/s at which a robot's path bends takes ``steering`` m/s of that, as two wheels need.
    """

    speed: float
    cruise: float
    acceleration: float
    steering: float = 0.0

    @property
    def in_bends(self) -> float:
        """The acceleration across its way, with which the total stays within twice the usual."""
        return math.sqrt(3) * self.acceleration


class FormationTrajectory:
    """``frames`` at increasing ``knots``, which end with the robots on ``slots (N, dimensions)``.

    The knots of a ``timed`` trajectory are seconds, and it is never played faster than that. Other
    knots are metres. ``slopes`` and ``bends`` are the positions' first derivatives by the knots and
    the largest of their second ones.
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
        self.robots_left = _left(frames.positions)
        self.pose_left = _left(frames.poses[:, :3])
        self.middle_robot = int(lengths(slots - slots.mean(0)).argmin())

    def cut_at_corners(self, after: int = 0) -> list["FormationTrajectory"]:
        """In parts that end where some robot's path has a corner, from the row ``after`` on."""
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

    It comes to rest at the trajectory's end, or at a fork where another is to take over.
    """

    def __init__(self, trajectory: FormationTrajectory) -> None:
        self.trajectory = trajectory
        self.rate = 0.0
        self._stop = float(trajectory.knots[-1])
        self._committed = np.zeros(1)
        self._move_to(0.0)

    @property
    def at_rest(self) -> bool:
        """Whether it has reached the place where it is to stop."""
        return self._stop - self.progress < STILL

    @property
    def at_end(self) -> bool:
        """Whether it has reached the trajectory's end."""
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

    def advance(self, seconds: float, pace: Pace, throttle: float = 1.0) -> None:
        """Move on. The ``throttle`` is the share of its usual rate that it may have; 0 waits."""
        if self.at_rest:
            self.rate = 0.0
            return
        trajectory = self.trajectory
        ahead = slice(self.row, self.row + _FORESIGHT)
        slew = pace.acceleration / trajectory.top_speed
        manoeuvres = trajectory.timed or trajectory.frames.routed[self.row] or not self.in_shape
        speed = pace.cruise if manoeuvres else pace.speed
        speeds = trajectory.speeds[ahead].clip(1e-9)
        bends = trajectory.bends[ahead].clip(1e-9)
        usual = (speed / speeds).clip(max=1 if trajectory.timed else speed)
        in_bends = np.sqrt(pace.in_bends / bends)
        if not trajectory.timed:
            in_bends = np.minimum(in_bends, pace.cruise / (speeds + pace.steering * bends))

        # The highest rate from which it can slow down to each limit ahead, and to the stop.
        distances = (trajectory.knots[ahead] - self.progress).clip(0)
        squares = np.minimum(usual, in_bends) ** 2 + slew * distances
        to_stop = max(self._stop - self.progress - self.rate * seconds, 0)  # after this step
        highest = math.sqrt(min(squares.min(), 1.5 * slew * to_stop))
        crawl = min(_CRAWL, speed / 2)
        wanted = max(min(highest, throttle * usual[0]), crawl / trajectory.top_speed)
        wanted = wanted if throttle else 0.0

        change = min(max(wanted - self.rate, -2 * slew * seconds), slew * seconds)
        self._move_to(min(self.progress + (self.rate + change / 2) * seconds, self._stop))
        self.rate += change
        if self.at_rest:
            self.rate = 0.0

    def brake(self, pace: Pace) -> None:
        """Come to rest as soon as the robots can."""
        slew = pace.acceleration / self.trajectory.top_speed
        self._stop = min(self.progress + self.rate**2 / (4 * slew), self._stop)

    def halt(self) -> None:
        """Stand still here."""
        self._stop = self.progress
        self.rate = 0.0

    def fork(self, pace: Pace, seconds: float) -> Keyframes:
        """The rows up to a fork that is far enough not to slow it for so many ``seconds``.

        It stops there, unless it is told to ``resume`` or is ``handed_over`` by then.
        """
        knots = self.trajectory.knots
        slew = pace.acceleration / self.trajectory.top_speed
        rate = min(self.rate + slew * seconds, pace.cruise / self.trajectory.top_speed)
        rate = max(rate, self.rate)
        self._stop = min(self.progress + rate * seconds + rate**2 / (2 * slew), self._stop)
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
        """The playback, from here and at this speed, of one that begins with the fork's rows."""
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


def _left(points: Array) -> Array:
    """The metres from each row of ``points`` to the last."""
    steps = lengths(np.diff(points, axis=0, append=points[-1:]))
    return np.cumsum(steps[::-1], axis=0)[::-1]
