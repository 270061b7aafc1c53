"""The reference generator: the only writer of where each robot should be.

It plays a planned trajectory, and holds at its end. Under a velocity or behind a leader, that
trajectory is played in a ``MovingFrame``, and only brings the robots to their slots.

A new plan takes over in three steps, so that the reference need not stop for the planner:

1. ``fork`` chooses a place ahead on the present trajectory, and returns the rows up to it.
2. The planner makes a plan that begins with those rows.
3. ``take`` switches to that plan. If there is none, ``resume`` goes on with the old one.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.following import LeaderFrame
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Goal, Hold, Journey
from decomp_lqr_ros.fleet.coordinator.guidance.moving_frame import FrameInput, MovingFrame
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Start
from decomp_lqr_ros.fleet.coordinator.guidance.rigid_body import RigidBody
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

_LEAST_THROTTLE = 0.2  # for a change of shape in a frame whose own motion takes all of the speed
_ORIGIN = np.zeros(4)


@dataclass(frozen=True, eq=False)
class Reference:
    """Where the robots should be at one tick.

    Attributes:
        states: Each robot's reference position and velocity, ``(N, 2·dimensions)``.
        acceleration: The references' acceleration, ``(N, dimensions)``.
        slots: The states that the robots would have if they were in shape.
        pose: The shape's (x, y, z, heading).
        in_shape: Whether the states are the slots, from now to the end of the plan.
        bearings: For a rigid shape, the direction that each robot must turn to before it sets off,
            in radians, or NaN.
    """

    states: Array
    acceleration: Array
    slots: Array
    pose: Array
    in_shape: bool
    bearings: Array | None = None


class ReferenceGenerator:
    """Turns plans, velocities and a leader's motion into a ``Reference`` at each tick.

    With no plan, it comes to rest and waits for one. A robot that has left its reference is
    *pinned*: its reference stands where the robot is, until a plan leads it on from there.

    Attributes:
        reference: The latest reference.
        shape: The shape that the plan ends in.
        assigned: Whether the shape's slots are in the order of the robots yet.
        plan: The plan that is followed, if any.
        path: The commanded path that the trajectory's stations refer to, if any.
        rigid: What limits the motion of a shape that has a tolerance, or None.
    """

    def __init__(self, setup: Setup, shape: Shape, assigned: bool, pose: Array) -> None:
        self._setup = setup
        self.shape = shape
        self.assigned = assigned
        self.plan: Plan | None = None
        self.path: Path | None = None
        self._start: Start | None = None  # the fork at which a plan is awaited
        self._shape_before: Shape | None = None  # during a change of shape
        self._legs: tuple[FormationTrajectory, ...] = ()  # those after the one that is played
        self._frame: MovingFrame | None = None
        self._pinned = np.zeros(len(shape.slots), bool)
        self._pins = np.zeros_like(shape.slots)
        self._shown_slots = shape.slots
        tolerance = setup.control.shape_tolerance
        self.rigid = None if tolerance is None else RigidBody(setup, tolerance)
        self._playback: Playback
        self._stand(pose, shape.slots)
        self.reference = self._evaluate()

    @property
    def arrived(self) -> bool:
        """Whether the reference has come to the end of its plan."""
        return self.plan is not None and self._playback.at_end and not self._legs

    @property
    def plan_reaches_goal(self) -> bool:
        """Whether there is a plan, and it ends at the goal and not short of an obstacle."""
        return self.plan is not None and self.plan.to_inspect is None

    @property
    def in_frame(self) -> bool:
        """Whether a velocity or a leader carries the shape's frame."""
        return self._frame is not None

    @property
    def frame_at_rest(self) -> bool:
        """Whether no velocity is moving the shape's frame."""
        return not (self._frame and self._frame.is_driving)

    @property
    def detail(self) -> str:
        """A status message on why the shape waits or gives way, or empty."""
        for part in (self.rigid, self._frame):
            if part and part.detail:
                return part.detail
        offsets, _ = halves(self.reference.states - self.reference.slots)
        is_bent = lengths(offsets).max() > ON_SLOT
        if is_bent and (self._playback.routed or self._steps_aside):
            return "The shape gives way to what is in its path"
        return ""

    @property
    def station(self) -> float:
        """The reference's place on the commanded path, as ``Path`` defines it."""
        return float(self._playback.value(self._playback.trajectory.frames.stations))

    @property
    def keeps_timetable(self) -> bool:
        """Whether a timed path is being played, even if it is in a pause."""
        return self._playback.trajectory.timed and self._playback.rate > 0

    @property
    def metres_left(self) -> float:
        """The metres that the shape's origin has left to go on the plan."""
        later = sum(leg.pose_metres_left[0] for leg in self._legs)
        return float(self._playback.value(self._playback.trajectory.pose_metres_left) + later)

    def robot_metres_left(self) -> Array:
        """The metres ``(N,)`` that each robot has left to go on the plan."""
        later = sum(leg.robot_metres_left[0] for leg in self._legs)
        return self._playback.value(self._playback.trajectory.robot_metres_left) + later

    def central_path(self) -> Array:
        """The rest of the path ``(k, dimensions)`` of the robot nearest the shape's centre.

        It is for display, where the centre's own path would cut through walls at corners.
        """
        if self._frame:
            return np.empty((0, self._setup.dimensions))
        robot = self._playback.trajectory.middle_robot
        paths = [positions[:, robot] for positions in self.ahead()]
        return paths[0] if len(paths) == 1 else np.concatenate(paths)  # most ticks need no copy

    def ahead(self) -> list[Array]:
        """The robots' positions from here on, ``(rows, N, dimensions)`` for each leg."""
        playback = self._playback
        rest = playback.trajectory.frames.positions[playback.row :]
        return [rest, *(leg.frames.positions for leg in self._legs)]

    def pin(self, robots: Array, positions: Array) -> None:
        """Put the references of the marked ``robots`` at their ``positions``, and drop the plan."""
        if self._frame:
            self._frame.aside.forget(robots)
        self._pinned = self._pinned | robots
        self._pins = np.where(robots[:, None], positions, self._pins)
        self.drop_plan()

    def drop_plan(self) -> None:
        """Drop the plan. The reference goes on as far as the next fork, and awaits a new one."""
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
        """Forget the earlier shape, since the new one is formed."""
        self._shape_before = None

    def stop_reshaping(self) -> None:
        """End a change of shape early. The shape becomes that in which the references stop.

        If they stop on a route, as in a door, or have not left the earlier shape, that one is kept.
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
        """Choose where a new plan is to begin, if it takes so many ``seconds`` to make."""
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
        """Follow a ``plan`` from the last fork to the ``goal``. It ``reshapes`` to a new shape."""
        if reshapes and self._shape_before is None:
            self._shape_before = self.shape
        self._playback = self._playback.handed_over(plan.legs[0])
        self._legs = plan.legs[1:]
        self._pinned = np.zeros_like(self._pinned)
        self._start = None
        self.plan = plan
        self.path = goal.path if isinstance(goal, Journey) else None
        self.shape = plan.shape
        self._shown_slots = plan.shape.slots
        self.assigned = True

    def choose_frame(self, goal: Goal, snapshot: Snapshot, paused: bool) -> None:
        """Change to the frame that the ``goal`` calls for: a moving one, or the world's."""
        if isinstance(goal, Follow):
            if paused:
                self._change_frame(None)
            elif snapshot.leader and not self._frame:
                self._change_frame(LeaderFrame(self._setup, snapshot.leader, snapshot.input_delay))
        elif isinstance(goal, Drive):
            if not self._frame:
                self._change_frame(DrivenFrame(*self._pose_and_rate()))
        elif paused or self.frame_at_rest:
            self._change_frame(None)

    def advance(self, goal: Goal, snapshot: Snapshot, limits: MotionLimits, world: World) -> None:
        """Advance the reference by one tick."""
        seconds = snapshot.seconds
        previous = self.reference.states
        frame = self._frame
        if frame:
            frame.watch_leader(snapshot, self.shape.slots)
        if self.rigid and self._playback.in_shape:
            limits = self.rigid.reduced_limits(snapshot, limits)
        elif self.rigid:
            self.rigid.release()
        throttle = self._throttle(goal, snapshot)

        if frame:
            tick = FrameInput(
                goal=goal,
                snapshot=snapshot,
                world=world.of(snapshot.active),
                limits=limits,
                offsets=halves(self._playback.states())[0],
            )
            self._move_frame(frame, tick, throttle)
            frame_speed = travel_of(frame.rate, radius_of(self.shape.slots))
            throttle *= max(1 - frame_speed / limits.cruise, _LEAST_THROTTLE)

        self._playback.advance(seconds, limits, throttle)
        if self._playback.at_end and self._legs and self.plan and not self._start:
            self._playback = Playback(self._legs[0])
            self._legs = self._legs[1:]
        self.reference = self._evaluate(previous, seconds)

    def coast(self, seconds: float, limits: MotionLimits) -> None:
        """Advance by one tick of a pause. The slots come to rest, as the robots do."""
        if self.rigid:
            self.rigid.release()
        self._playback.advance(seconds, limits)
        self.reference = self._evaluate()

    @property
    def _steps_aside(self) -> bool:
        """Whether any robot is off its slot in a moving frame, to pass an obstacle."""
        return self._frame is not None and not self._frame.aside.in_shape

    def _throttle(self, goal: Goal, snapshot: Snapshot) -> float:
        """The share of its speed that the reference may have, so that the robots keep up."""
        states = self.reference.states
        active = snapshot.active
        if self.rigid and self._playback.in_shape:
            throttle = self.rigid.throttle(snapshot, states, self._intended_velocities(goal))
        elif self._frame and self._frame.follows_leader:  # a leader waits for nobody
            throttle = 1.0
        else:
            throttle = throttle_for(
                states[active], snapshot.positions[active], snapshot.slack[active]
            )
        if snapshot.blind.any() and not isinstance(goal, Hold | Follow):
            return 0.0
        return throttle

    def _stand(self, pose: Array, offsets: Array) -> None:
        """Replace the trajectory by one that stands at ``pose``, with these ``offsets``."""
        still = Keyframes.of(pose[None], offsets)
        self._playback = Playback(FormationTrajectory(still, self.shape.slots))
        self._legs = ()

    def _pose_and_rate(self) -> tuple[Array, Array]:
        """The shape's (x, y, z, heading) in the world, and its derivative by time."""
        if self._frame:
            return self._frame.pose, self._frame.rate
        playback = self._playback
        trajectory = playback.trajectory
        rate = playback.rate * playback.value(trajectory.pose_slopes)
        return playback.value(trajectory.frames.poses), rate

    def _change_frame(self, carrier: DrivenFrame | LeaderFrame | None) -> None:
        """Change to the frame of a ``carrier``, or to the world's. No reference jumps."""
        if carrier is None and self._frame is None:
            return
        positions, _ = halves(self.reference.states)
        positions = np.where(self._pinned[:, None], self._pins, positions)
        self.assigned = self.assigned and not self._playback.routed
        if carrier:
            self._stand(_ORIGIN, offsets_of(positions, carrier.pose))
            self._frame = MovingFrame(carrier, self.shape.slots)
        else:
            pose, _ = self._pose_and_rate()
            self._stand(pose, offsets_of(positions, pose))
            self._frame = None
        self.drop_plan()

    def _pin_in_frame(self) -> None:
        """Turn any pins into offsets in the moving frame, so that they move with it."""
        if self._frame and self._pinned.any():
            offsets = self._playback.states()[:, : self._setup.dimensions]
            pins = offsets_of(self._pins, self._frame.pose)
            self._stand(_ORIGIN, np.where(self._pinned[:, None], pins, offsets))
            self._pinned = np.zeros_like(self._pinned)

    def _intended_velocities(self, goal: Goal) -> Array:
        """The slots' velocities ``(N, dimensions)`` if nothing held them back, up to a factor."""
        playback = self._playback
        if self._frame:
            states = in_world(playback.states(), self._frame.pose, self._frame.intended_rate(goal))
            return halves(states)[1]
        slopes = playback.value(playback.trajectory.slopes)
        return np.zeros_like(slopes) if playback.at_rest else slopes

    def _move_frame(self, frame: MovingFrame, tick: FrameInput, throttle: float) -> None:
        if self.rigid:  # it stands until it has its shape
            frame.advance_rigidly(tick, throttle if self._playback.in_shape else 0.0)
        else:
            file = frame.file
            frame.advance(tick, throttle, self.shape.slots, self.reference.states)
            if file and not frame.file:  # a plan is to lead from the file back into the shape
                self.pin(np.ones_like(self._pinned), halves(file.states)[0])
        self._pin_in_frame()

    def _evaluate(self, previous: Array | None = None, seconds: float = 0.0) -> Reference:
        """The present reference, which had the ``previous`` states so many ``seconds`` ago."""
        playback = self._playback
        pose, rate = self._pose_and_rate()
        states = playback.states()
        if self._frame:
            states = in_world(states, pose, rate)

        if playback.in_shape:
            slots = states
        else:
            offsets = self._nearest_slots() if playback.routed else self.shape.slots
            slots = in_world(_at_rest(offsets), pose, rate)

        if self._frame:
            states = self._frame.giving_way(states)
        if self._pinned.any():
            states = np.where(self._pinned[:, None], _at_rest(self._pins), states)

        stays_in_shape = playback.in_shape and not any(leg.in_shape_from for leg in self._legs)
        return Reference(
            states=states,
            acceleration=self._acceleration(states, previous, seconds),
            slots=slots,
            pose=pose,
            in_shape=self.plan is not None and stays_in_shape and not self._steps_aside,
            bearings=self.rigid.bearings if self.rigid else None,
        )

    def _acceleration(self, states: Array, previous: Array | None, seconds: float) -> Array:
        """The references' acceleration ``(N, dimensions)``, for the feed-forward."""
        frame = self._frame
        _, velocities = halves(states)
        if previous is None or (frame and frame.file):
            return np.zeros_like(velocities)
        _, previous_velocities = halves(previous)
        if frame and frame.follows_leader:
            # A leader's velocity is too noisy to differentiate, so only its turn counts.
            acceleration = frame.rate[3] * turned(previous_velocities, np.pi / 2)
            acceleration[:, 2:] = 0
            return acceleration
        acceleration = (velocities - previous_velocities) / seconds
        acceleration[self._pinned] = 0
        return acceleration

    def _nearest_slots(self) -> Array:
        """The shape's slots, by robot. On a route, those of a built-in shape may change hands."""
        if not self.shape.assigned:
            offsets = self._playback.value(self._playback.trajectory.frames.offsets)
            if lengths(offsets - self._shown_slots).max() > self._setup.radii.min():
                self._shown_slots = self.shape.slots[assignment(offsets, self.shape.slots)]
        return self._shown_slots


def _at_rest(positions: Array) -> Array:
    """The states of robots that stand at these ``positions``."""
    return np.hstack([positions, np.zeros_like(positions)])
