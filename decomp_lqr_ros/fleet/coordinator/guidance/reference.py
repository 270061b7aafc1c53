"""The reference generator: the only writer of where each robot should be.

It plays a planned trajectory, and holds at its end. Under a velocity or behind a leader, that
trajectory is played in a moving frame, and is only the robots' way to their slots.

A *fork* is the place ahead on the present trajectory at which the next one will take over. A
*station* counts a path's waypoints: 2.5 is halfway from the third to the fourth.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.following import FORESIGHT, LeaderFrame
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Goal, Hold, Journey
from decomp_lqr_ros.fleet.coordinator.guidance.outline import Outline
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Start
from decomp_lqr_ros.fleet.coordinator.guidance.rigid_body import RigidBody
from decomp_lqr_ros.fleet.coordinator.guidance.stepping_aside import SteppingAside
from decomp_lqr_ros.fleet.coordinator.guidance.velocity import DrivenFrame
from decomp_lqr_ros.fleet.coordinator.state.snapshot import ON_SLOT, Snapshot
from decomp_lqr_ros.formation.governor import throttle_for
from decomp_lqr_ros.formation.keyframes import Keyframes, offsets_of
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.shapes import Shape, assignment, turned
from decomp_lqr_ros.formation.trajectory import (
    FormationTrajectory,
    MotionLimits,
    Playback,
    in_world,
    radius_of,
    travel_of,
)
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.scenario.setup import Setup

_LEAST_SPARE = 0.2  # of the speed, for a change of shape in a frame that takes all of it
_ORIGIN = np.zeros(4)


@dataclass(frozen=True, eq=False)
class Reference:
    """Each robot's reference ``states (N, 2·dimensions)``, and its ``acceleration``.

    ``slots`` are the states that the robots would have in the shape, at its ``pose``. It is
    ``in_shape`` once the references are those slots, to the end of the plan. Robots that must
    turn on the spot before they set off have ``bearings``, which are NaN for the others.
    """

    states: Array
    acceleration: Array
    slots: Array
    pose: Array
    in_shape: bool
    bearings: Array | None = None


class ReferenceGenerator:
    """``shape`` has its slots in the order of the robots, once they are ``assigned``.

    While it follows no ``plan``, it comes to rest and waits for one. Robots that have left their
    references are *pinned* where they are, until a plan leads them on from there. A shape that
    has a tolerance is moved as its ``rigid`` body allows.
    """

    def __init__(self, setup: Setup, shape: Shape, assigned: bool, pose: Array) -> None:
        self._setup = setup
        self.shape = shape
        self.assigned = assigned
        self.plan: Plan | None = None
        self.path: Path | None = None  # the one whose stations the trajectory has
        self._start: Start | None = None
        self._shape_before: Shape | None = None
        self._legs: tuple[FormationTrajectory, ...] = ()
        self._frame: DrivenFrame | LeaderFrame | None = None
        self._pinned = np.zeros(len(shape.slots), bool)
        self._pins = np.zeros_like(shape.slots)
        self._held_slots = shape.slots
        self._aside = SteppingAside(shape.slots)
        tolerance = setup.control.shape_tolerance
        self.rigid = None if tolerance is None else RigidBody(setup, tolerance)
        self._playback: Playback
        self._stand(pose, shape.slots)
        self.reference = self._evaluate()

    @property
    def arrived(self) -> bool:
        """Whether it has come to the end of its plan."""
        return self.plan is not None and self._playback.at_end and not self._legs

    @property
    def plan_reaches_goal(self) -> bool:
        """Whether it has a plan that leads all the way to the goal."""
        return self.plan is not None and self.plan.lookout is None

    @property
    def in_frame(self) -> bool:
        """Whether a velocity or a leader carries the shape's frame."""
        return self._frame is not None

    @property
    def frame_at_rest(self) -> bool:
        """Whether no velocity is moving the shape's frame."""
        return not isinstance(self._frame, DrivenFrame) or self._frame.at_rest

    @property
    def detail(self) -> str:
        """What people should know of why the shape waits or gives way, if anything."""
        details = [part.detail for part in (self.rigid, self._frame) if part]
        reference = self.reference
        d = self._setup.dimensions
        is_bent = lengths(reference.states[:, :d] - reference.slots[:, :d]).max() > ON_SLOT
        if is_bent and (self._playback.routed or not self._aside.in_shape):
            details.append("The shape gives way to what is in its path")
        return next(filter(None, details), "")

    @property
    def station(self) -> float:
        """How far along its path the trajectory has come."""
        return float(self._playback.value(self._playback.trajectory.frames.stations))

    @property
    def keeps_timetable(self) -> bool:
        """Whether a path's clock is running, be it in a pause."""
        return self._playback.trajectory.timed and self._playback.rate > 0

    @property
    def metres_left(self) -> float:
        """The length of the rest of the pose's way."""
        later = sum(leg.pose_metres_left[0] for leg in self._legs)
        return float(self._playback.value(self._playback.trajectory.pose_metres_left) + later)

    def robot_metres_left(self) -> Array:
        """The length of the rest of each robot's way."""
        later = sum(leg.robot_metres_left[0] for leg in self._legs)
        return self._playback.value(self._playback.trajectory.robot_metres_left) + later

    def central_path(self) -> Array:
        """The rest of the way of the robot nearest the middle. The middle itself cuts corners."""
        if self._frame:
            return self._pins[:0]
        robot = self._playback.trajectory.middle_robot
        first, *later = (positions[:, robot] for positions in self.ahead())
        return np.concatenate([first, *later]) if later else first

    def ahead(self) -> list[Array]:
        """The robots' positions from here on, ``(rows, N, dimensions)`` for each leg."""
        playback = self._playback
        rest = playback.trajectory.frames.positions[playback.row :]
        return [rest, *(leg.frames.positions for leg in self._legs)]

    def pin(self, robots: Array, positions: Array) -> None:
        """Put the references of the marked ``robots`` at their ``positions``, and drop the plan."""
        self._aside.forget(robots)
        self._pinned = self._pinned | robots
        self._pins = np.where(robots[:, None], positions, self._pins)
        self.drop_plan()

    def drop_plan(self) -> None:
        """Drop the plan. Until the next one takes over, it goes on as far as the next fork."""
        self.plan = None
        self._start = None

    def wait_at_fork(self) -> None:
        """Drop the plan, and wait at the fork for one that is made already."""
        self.plan = None

    def abandon(self, limits: MotionLimits) -> None:
        """Drop the plan, and come to rest."""
        self.drop_plan()
        self._playback.brake(limits)

    def place_at(self, pose: Array) -> None:
        """Put the shape at ``pose``, before there has been any plan."""
        self._stand(pose, self.shape.slots)

    def keep_shape(self) -> None:
        """The new shape is formed, so there is no going back to the one before."""
        self._shape_before = None

    def stop_reshaping(self) -> None:
        """A change of shape has ended early, so the shape is how the references come to rest.

        If that is no shape at all, as in a door, or is the one before, it is the one before.
        """
        before = self._shape_before
        self._shape_before = None
        if before is None or self._playback.in_shape:
            return
        offsets = self._playback.stop_frame().offsets[0]
        if self._playback.routed or lengths(offsets - before.slots).max() < ON_SLOT:
            self.shape = before
        else:
            self.shape = Shape(f"unfinished {self.shape.name}", offsets)

    def fork(self, limits: MotionLimits, seconds: float, active: Array) -> Start:
        """Where a new plan is to begin, if it takes so many ``seconds`` to make."""
        self._pin_in_frame()
        playback = self._playback
        from_rest = self._pinned[active].all()
        if from_rest:
            playback.halt()
        committed = playback.fork(limits, seconds).with_robots_at(self._pinned, self._pins)
        if from_rest:  # the robots may be anywhere by now, and the pose goes with them
            here = Placement(self.shape.slots, committed.poses[-1])
            committed = committed.reframed(here.fitted(self._pins, active, turn=False))
        self._start = Start(
            committed=committed,
            onward=playback.route_beyond_fork() if self.plan_reaches_goal else None,
            shape=self.shape,
            assigned=self.assigned and not playback.routed,
            frame=self._frame.pose if self._frame else None,
        )
        return self._start

    def awaits(self, start: Start) -> bool:
        """Whether a plan that is made from ``start`` can still take over."""
        return start is self._start

    def resume(self) -> None:
        """Go on past the fork, if the old plan still holds."""
        self._start = None
        if self.plan:
            self._playback.resume()

    def take(self, plan: Plan, goal: Goal, reshapes: bool) -> None:
        """Follow a ``plan`` from the last fork to the ``goal``, which ``reshapes`` or not."""
        if reshapes and self._shape_before is None:
            self._shape_before = self.shape
        self._playback = self._playback.handed_over(plan.legs[0])
        self._legs = plan.legs[1:]
        self._pinned = np.zeros_like(self._pinned)
        self._start = None
        self.plan = plan
        self.path = goal.path if isinstance(goal, Journey) else None
        self.shape = plan.shape
        self._held_slots = plan.shape.slots
        self.assigned = True

    def choose_frame(self, goal: Goal, snapshot: Snapshot, paused: bool) -> None:
        """Change to the frame that the ``goal`` calls for: a moving one, or the world's."""
        leader = snapshot.leader
        if isinstance(goal, Follow) and paused:
            self._change_frame(None)
        elif isinstance(goal, Follow) and leader and not self._frame:
            self._change_frame(LeaderFrame(self._setup, leader, snapshot.input_delay))
        elif isinstance(goal, Drive) and not self._frame:
            self._change_frame(DrivenFrame(*self._pose_and_rate()))
        elif not isinstance(goal, Drive | Follow) and (paused or self.frame_at_rest):
            self._change_frame(None)

    def advance(
        self, seconds: float, goal: Goal, snapshot: Snapshot, limits: MotionLimits, world: World
    ) -> None:
        """Move on in time. It waits for robots that lag or are blind, unless a leader leads."""
        before = self.reference.states
        frame = self._frame
        active = snapshot.active
        if isinstance(frame, LeaderFrame):
            frame.watch(seconds, snapshot, radius_of(self.shape.slots))
        if self.rigid and not self._playback.in_shape:
            self.rigid.release()
        if self.rigid and self._playback.in_shape:
            limits = self.rigid.reduced_limits(snapshot, limits)
            throttle = self.rigid.throttle(snapshot, before, self._intended_velocities(goal))
        elif isinstance(frame, LeaderFrame):
            throttle = 1.0
        else:
            throttle = throttle_for(
                before[active], snapshot.positions[active], snapshot.slack[active]
            )
        if snapshot.blind.any() and not isinstance(goal, Hold | Follow):
            throttle = 0.0
        if frame:
            self._move_frame(frame, seconds, goal, snapshot, limits, throttle, world.of(active))
            self._pin_in_frame()
            used = travel_of(frame.rate, radius_of(self.shape.slots))
            throttle *= max(1 - used / limits.cruise, _LEAST_SPARE)
        self._playback.advance(seconds, limits, throttle)
        if self._playback.at_end and self._legs and self.plan and not self._start:
            self._playback = Playback(self._legs[0])
            self._legs = self._legs[1:]
        self.reference = self._evaluate(before, seconds)

    def coast(self, seconds: float, limits: MotionLimits) -> None:
        """Let a tick of a pause pass. The slots come to rest, as the robots do."""
        if self.rigid:
            self.rigid.release()
        self._playback.advance(seconds, limits)
        self.reference = self._evaluate()

    def _stand(self, pose: Array, offsets: Array) -> None:
        still = Keyframes.of(pose[None], offsets)
        self._playback = Playback(FormationTrajectory(still, self.shape.slots))
        self._legs = ()

    def _pose_and_rate(self) -> tuple[Array, Array]:
        if self._frame:
            return self._frame.pose, self._frame.rate
        playback = self._playback
        trajectory = playback.trajectory
        rate = playback.rate * playback.value(trajectory.pose_slopes)
        return playback.value(trajectory.frames.poses), rate

    def _change_frame(self, frame: DrivenFrame | LeaderFrame | None) -> None:
        """The references stay where they are, and a new plan leads them on."""
        if frame is self._frame:
            return
        positions = self.reference.states[:, : self._setup.dimensions]
        positions = np.where(self._pinned[:, None], self._pins, positions)
        pose = frame.pose if frame else self._pose_and_rate()[0]
        self.assigned = self.assigned and not self._playback.routed
        self._stand(_ORIGIN if frame else pose, offsets_of(positions, pose))
        self._frame = frame
        self._aside = SteppingAside(self.shape.slots)
        self.drop_plan()

    def _pin_in_frame(self) -> None:
        """In a moving frame, a pinned robot's reference moves with the frame."""
        if self._frame and self._pinned.any():
            offsets = self._playback.states()[:, : self._setup.dimensions]
            pins = offsets_of(self._pins, self._frame.pose)
            self._stand(_ORIGIN, np.where(self._pinned[:, None], pins, offsets))
            self._pinned = np.zeros_like(self._pinned)

    def _intended_rate(self, goal: Goal) -> Array:
        """How a moving frame's pose is to change, if nothing holds it back."""
        if isinstance(self._frame, LeaderFrame):
            return self._frame.intended_rate
        return self._frame.rate_for(_twist_of(goal)) if self._frame else _ORIGIN

    def _intended_velocities(self, goal: Goal) -> Array:
        """Those of the slots of a rigid shape, at no particular speed."""
        playback = self._playback
        if self._frame:
            states = in_world(playback.states(), self._frame.pose, self._intended_rate(goal))
            return halves(states)[1]
        slopes = playback.value(playback.trajectory.slopes)
        return np.zeros_like(slopes) if playback.at_rest else slopes

    def _move_frame(
        self,
        frame: DrivenFrame | LeaderFrame,
        seconds: float,
        goal: Goal,
        snapshot: Snapshot,
        limits: MotionLimits,
        throttle: float,
        world: World,
    ) -> None:
        """Move the frame on, and any robots that step aside in it. ``world`` is of the active."""
        active = snapshot.active
        aside = self._aside
        offsets = halves(self._playback.states())[0]
        if self.rigid:
            throttle = throttle if self._playback.in_shape else 0.0
            outline = Outline.of_hull(world, offsets[active])
        else:
            is_led = isinstance(frame, LeaderFrame)
            if not (isinstance(frame, LeaderFrame) and frame.file):
                rate = frame.rate if is_led else self._intended_rate(goal)
                aside.look_ahead(frame.pose, rate, offsets, active, limits, world)
            displaced = offsets + turned(aside.displacements, -frame.pose[3])
            outline = Outline.of_robots(
                world, displaced[active], aside.passing[active], aside.metres_left
            )
        throttled = replace(limits, speed=throttle * limits.speed)
        if isinstance(frame, DrivenFrame):
            frame.advance(seconds, _twist_of(goal), throttled, outline)
        elif self.rigid:
            frame.advance_rigidly(seconds, throttled, outline)
        else:
            self._follow_leader(frame, seconds, snapshot, limits, world)
        aside.advance(seconds, frame.pose, frame.rate, offsets, active, limits, world)

    def _follow_leader(
        self,
        frame: LeaderFrame,
        seconds: float,
        snapshot: Snapshot,
        limits: MotionLimits,
        world: World,
    ) -> None:
        active = snapshot.active
        file = frame.file
        passing = self._aside.passing[active] & (self._aside.metres_left > FORESIGHT)
        slots = self.shape.slots
        frame.choose_form(
            self.reference.states, snapshot.positions[active], slots[active], passing, world
        )
        frame.advance(seconds, limits, radius_of(slots))
        if frame.file and not file:
            self._aside = SteppingAside(slots)
        elif file and not frame.file:
            self.pin(np.ones_like(self._pinned), halves(file.states)[0])

    def _evaluate(self, before: Array | None = None, seconds: float = 0.0) -> Reference:
        """The reference now. Its acceleration is the change from the states ``before``."""
        d = self._setup.dimensions
        playback = self._playback
        frame = self._frame
        pose, rate = self._pose_and_rate()
        states = in_world(playback.states(), pose, rate) if frame else playback.states()
        file = frame.file if isinstance(frame, LeaderFrame) else None
        if playback.in_shape:
            slots = states
        else:
            offsets = self._nearest_slots() if playback.routed else self.shape.slots
            slots = in_world(np.hstack([offsets, np.zeros_like(offsets)]), pose, rate)
        if file:
            states = file.states
        elif frame:
            states = states + np.hstack([self._aside.displacements, self._aside.velocities])
        if self._pinned.any():
            pins = np.hstack([self._pins, np.zeros_like(self._pins)])
            states = np.where(self._pinned[:, None], pins, states)

        if before is None or file:
            acceleration = np.zeros((len(states), d))
        elif isinstance(frame, LeaderFrame):
            # An estimated velocity is too rough for a slope, so only its bend counts.
            acceleration = rate[3] * turned(before[:, d:], np.pi / 2) * [1, 1, 0][:d]
        else:
            acceleration = (states[:, d:] - before[:, d:]) / seconds
            acceleration[self._pinned] = 0
        in_shape = self.plan is not None and playback.in_shape and not self._legs_reshape()
        in_shape = in_shape and self._aside.in_shape
        bearings = self.rigid.bearings if self.rigid else None
        return Reference(states, acceleration, slots, pose, in_shape, bearings)

    def _nearest_slots(self) -> Array:
        """The shape's slots, by robot. On a route, those of a built-in shape may change hands."""
        if not self.shape.assigned:
            offsets = self._playback.value(self._playback.trajectory.frames.offsets)
            if lengths(offsets - self._held_slots).max() > self._setup.radii.min():
                self._held_slots = self.shape.slots[assignment(offsets, self.shape.slots)]
        return self._held_slots

    def _legs_reshape(self) -> bool:
        return any(leg.in_shape_from for leg in self._legs)


def _twist_of(goal: Goal) -> Array:
    """The twist that holds at present."""
    return goal.twist if isinstance(goal, Drive) and goal.seconds > 0 else _ORIGIN
