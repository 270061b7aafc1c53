"""The moving reference: where each robot should be now, on its way to its slot."""

import math

import numpy as np

from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.route import Route
from decomp_lqr_ros.formation.shapes import Shape, assignment, turned
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths

_ARRIVED = 1e-3  # metres
_APPROACH = 2.0  # 1/s; with a lag of a quarter of its inverse, the approach is critically damped


class Reference:
    """A shape's ``offsets`` placed at a pose ``(x, y, z, heading)`` that follows a goal or path.

    A new goal leaves the pose where it is, and books the difference as a remainder, which shrinks
    along a straight line within ``speed`` and ``acceleration``. Robots get to their slots by a
    ``transition`` in the shape's frame, which is ``unplanned`` while it only brings them to rest.
    Among walls a ``route`` takes the place of both. Those two may go at the speed ``cruise``. The
    ``throttle`` slows all of it, for robots that fall behind. Until the slots are ``assigned``, any
    robot may take any.
    """

    def __init__(self, shape: Shape, path: Path | None) -> None:
        self.name, self.offsets, self.path = shape.name, shape.slots, path
        self.goal = path.poses[0].copy() if path else np.zeros(4)
        self.progress = 0.0
        self.speed = self.cruise = self.acceleration = self.throttle = 1.0
        self._pace, self._goal_rate = 0.0, np.zeros(4)
        self._rest, self._rate = np.zeros(4), np.zeros(4)
        self.route: Route | None = None
        self.transition: Route | None = None
        self.halting, self.unplanned, self.assigned = False, False, shape.assigned
        self._peaks: tuple[float, float] | None = None

    @property
    def pose(self) -> Array:
        """Where the shape's origin is now."""
        return self.goal + self._rest

    @property
    def arrived(self) -> bool:
        """Whether nothing remains but the path, if there is one."""
        return self.in_shape and self.pose_length(self._rest) < _ARRIVED

    @property
    def rate(self) -> Array:
        """How fast the pose changes."""
        return self._goal_rate + self._rate

    @property
    def in_shape(self) -> bool:
        """Whether every robot's reference is on its slot."""
        return not (self.route or self.transition)

    @property
    def remaining(self) -> float:
        """The metres that are left to the goal, along any route."""
        return (self.route.left if self.route else 0.0) + self.pose_length(self._rest)

    @property
    def slowdown(self) -> float:
        """How many times longer than its timetable the path takes, to stay within the limits."""
        speed, acceleration = self._path_peaks()
        return max(1.0, speed / self.speed, math.sqrt(acceleration / (2 * self.acceleration)))

    def slots(self) -> Array:
        """The shape at the present pose, as states ``(N, 2·dimensions)``."""
        if self.route and not (self.halting and self.route.over):
            return self.route.states()
        return self._placed(self.offsets, np.zeros_like(self.offsets))

    def states(self) -> Array:
        """Each robot's reference state."""
        return self.route.states() if self.route else self._placed(*self._arms())

    def local(self, positions: Array) -> Array:
        """World positions in the shape's frame."""
        return turned(positions - self.pose[: positions.shape[1]], -self.pose[3])

    def go_to(self, goal: Array) -> None:
        """Head for ``goal``, turning the shorter way. This ends a path."""
        rest = self.pose - goal
        rest[3] = math.remainder(rest[3], math.tau)
        self._rest = rest
        self._rate += self._goal_rate
        self.goal, self.path, self._goal_rate = goal, None, np.zeros(4)

    def stay(self) -> None:
        """Make the present pose the goal. This ends a path."""
        self.goal, self._goal_rate, self.path = self.pose, self.rate, None
        self._rest, self._rate = np.zeros((2, 4))

    def carry(self, rate: Array, seconds: float, goal: Array | None = None) -> None:
        """Move the goal on at this ``rate``. The rest of the way to another ``goal`` remains."""
        self.goal, self._goal_rate = self.goal + (self._goal_rate + rate) * (seconds / 2), rate
        if goal is not None:
            self._rest, self.goal = self.pose - goal, goal
            self._rest[3] = math.remainder(self._rest[3], math.tau)

    def reshape(self, shape: Shape) -> None:
        """Take a new shape."""
        self._await_plan(*self._arms())
        self.name, self.offsets, self.assigned = shape.name, shape.slots, shape.assigned
        self._peaks = None

    def recentre(self, pose: Array) -> None:
        """Take the shape to stand at ``pose``, and leave every robot's reference as it is."""
        positions, velocities = halves(self.states())
        self.goal, self.path = pose, None
        self._rest, self._rate, self._goal_rate = np.zeros((3, 4))
        self._await_plan(self.local(positions), turned(velocities, -pose[3]))

    def transit(self, transition: Route, offsets: Array) -> None:
        """Follow ``transition``, which ends at ``offsets``."""
        self.transition, self.unplanned = transition, False
        self.offsets, self.assigned = offsets, True

    def start_from(self, positions: Array, robots: Array | None = None) -> None:
        """Begin again from where ``robots`` really are; all of them, at rest, by default."""
        chosen = np.arange(len(positions)) if robots is None else robots
        arms, rates = np.array(self._arms())
        arms[chosen], rates[chosen] = self.local(positions)[chosen], 0
        self._await_plan(arms, rates)
        if robots is None:
            self._rate[:], self._goal_rate, self._pace = 0, np.zeros(4), 0.0
            self.route, self.halting = None, False

    def jump(self, positions: Array, active: Array) -> None:
        """Put every robot's reference on its slot at the goal, at once."""
        if not self.assigned:
            self.offsets = self.offsets[assignment(self.local(positions), self.offsets, active)]
        self.transition, self.unplanned, self.assigned = None, False, True
        self._rest, self._rate = np.zeros((2, 4))

    def halt(self) -> None:
        """Come to rest, to wait for a route."""
        self.route, self.halting = Route.braking(self.states(), 2 * self.acceleration), True
        self._rate[:], self._goal_rate, self._pace = 0, np.zeros(4), 0.0

    def take(self, route: Route, shape: Shape, goal: Array) -> None:
        """Follow ``route``, which ends with ``shape`` at ``goal``. Another goal ends a path."""
        self.path = self.path if np.array_equal(goal, self.goal) else None
        self.route, self.halting, self.goal, self._rest[:] = route, False, goal, 0
        self.name, self.offsets, self._peaks = shape.name, shape.slots, None
        self.transition, self.unplanned, self.assigned = None, False, True

    def advance(self, seconds: float) -> None:
        """Move on in time."""
        distance, transition = self.pose_length(self._rest), self.transition
        spare = max(self.speed - self.pose_length(self._goal_rate), 0.2 * self.speed)
        spare *= self.throttle
        if transition:  # it shares the speed with the pose, and comes first
            share = max(transition.left / max(transition.left + distance, _ARRIVED), 0.5)
            transition.advance(seconds, share * spare * self.cruise / self.speed, self.acceleration)
            self.transition = None if transition.over and not self.unplanned else transition
            spare *= 1 - share * (not transition.over)
        speed = min(spare, math.sqrt(self.acceleration * distance), _APPROACH * distance)
        change = -self._rest * (speed / distance if distance else 0) - self._rate
        size = self.pose_length(change)
        change *= min(4 * _APPROACH * seconds, 1, self.acceleration * seconds / max(size, 1e-12))
        self._rest += (self._rate + change / 2) * seconds
        self._rate += change
        if self.path and (self._pace or (self.in_shape and distance < 20 * _ARRIVED)):
            self._follow(self.path, seconds)

    def _follow(self, path: Path, seconds: float) -> None:
        """Run the path's clock, easing it in at the start and out at the end."""
        slew = self.acceleration / max(self._path_peaks()[0], 0.1)
        wanted = min(
            self.throttle / self.slowdown, math.sqrt(slew * (path.seconds - self.progress))
        )
        self._pace += min(max(wanted - self._pace, -slew * seconds), slew * seconds)
        self.progress = min(self.progress + self._pace * seconds, path.seconds)
        self.goal, rate = path.at(self.progress)
        self._goal_rate = rate * self._pace
        if self.progress == path.seconds:
            self.go_to(self.goal)

    def _path_peaks(self) -> tuple[float, float]:
        if self._peaks is None:
            radius = np.linalg.norm(self.offsets[:, :2], axis=1).max()
            self._peaks = self.path.peaks(radius) if self.path else (0.0, 0.0)
        return self._peaks

    def _placed(self, offsets: Array, rates: Array) -> Array:
        dimensions, pose, rate = offsets.shape[1], self.pose, self.rate
        arms, rates = turned(np.array([offsets, rates]), pose[3])
        velocities = rate[:dimensions] + rates
        velocities[:, 0] -= rate[3] * arms[:, 1]
        velocities[:, 1] += rate[3] * arms[:, 0]
        return np.hstack([pose[:dimensions] + arms, velocities])

    def _arms(self) -> tuple[Array, Array]:
        """Each robot's reference position and velocity, in the shape's frame."""
        if self.transition:
            return halves(self.transition.states())
        return self.offsets, np.zeros_like(self.offsets)

    def _await_plan(self, arms: Array, rates: Array) -> None:
        self.transition = Route.braking(np.hstack([arms, rates]), 2 * self.acceleration)
        self.unplanned = True

    def pose_length(self, pose: Array) -> float:
        """A bound on how far a change of the pose, or its rate, moves any robot."""
        if not pose[3]:
            return math.hypot(*pose[:3])
        radius = max(float(lengths(self._arms()[0][:, :2]).max()), 0.1)
        return math.hypot(*pose[:3]) + radius * abs(pose[3])
