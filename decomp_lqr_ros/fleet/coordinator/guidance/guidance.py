"""The entry point of guidance: commands go in, and at each tick the reference comes out."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.first_place import first_pose
from decomp_lqr_ros.fleet.coordinator.guidance.goal_manager import GoalManager
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Hold, Journey, Pause
from decomp_lqr_ros.fleet.coordinator.guidance.navigator import Navigator, NavigatorInput
from decomp_lqr_ros.fleet.coordinator.guidance.planning_job import PlanningJob
from decomp_lqr_ros.fleet.coordinator.guidance.progress import (
    PROGRESS_TIMEOUT,
    Progress,
    why_not_there,
)
from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference, ReferenceGenerator
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.trajectory import MotionLimits
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_HALF_SPEED = 0.3  # m of a localiser's error, at which a robot is led half as fast
_MOST_ACCELERATION = 2.0  # m/s², however strong the robots are
_LEAST_LIMIT = 1e-3  # m/s or m/s², so that nothing is divided by zero
_STALL_SECONDS = 3.0  # away from the reference, which a sidestep takes less than
_LEFT_BEHIND = 0.45  # m from a reference that is under way, which waits well before that
_SETTLING = 1.0  # s in which a filter gets over a gap in its poses
_AT_REST = 1e-3  # m/s


@dataclass(frozen=True, eq=False)
class GuidanceMemory:
    """What guidance keeps across a restart, beside the open commands.

    Attributes:
        shape: The present shape.
        assigned: Whether its slots are in the order of the robots.
        pose: Its (x, y, z, heading).
        formed: Whether the fleet has stood in shape, or has set out on a journey.
    """

    shape: Shape
    assigned: bool
    pose: Array
    formed: bool


@dataclass(frozen=True, eq=False)
class Guided:
    """What guidance puts out at one tick. All but ``reference`` and ``halt`` is for the status.

    Attributes:
        reference: Where each robot should be.
        lead: What leads the fleet, such as "goal" or "velocity", or empty.
        detail: What holds the fleet up, or empty.
        shape: The shape that was last asked for.
        waypoints: The poses ``(k, 4)`` that are still to be passed.
        to_go: The metres left to the last waypoint.
        route: The rest of the planned path, as points.
        speed: The reference's usual m/s.
        settled: Whether the reference is in shape, and no command waits for a plan.
        reshaping: Whether a new shape is still to be formed.
        halt: A reason to stop the fleet, or empty.
    """

    reference: Reference
    lead: str
    detail: str
    shape: Shape
    waypoints: Array
    to_go: float
    route: Array
    speed: float
    settled: bool
    reshaping: bool
    halt: str


class Guidance:
    """Commands go to ``goals``. Plans are made on a ``thread``, or large ones in a ``process``."""

    def __init__(
        self,
        setup: Setup,
        thread: Worker,
        process: Worker,
        events: EventLog,
        memory: GuidanceMemory | None,
    ) -> None:
        if memory is None:
            memory = GuidanceMemory(
                setup.shape, setup.shape.assigned, pose=np.zeros(4), formed=False
            )
        self._setup = setup
        self._events = events
        self.goals = GoalManager(has_leader=bool(setup.leader))
        self._generator = ReferenceGenerator(setup, memory.shape, memory.assigned, memory.pose)
        self._navigator = Navigator(
            setup,
            goals=self.goals,
            generator=self._generator,
            job=PlanningJob(thread, process, setup.period),
            events=events,
            formed=memory.formed,
        )
        self._progress = Progress(setup.problem.N)
        self._begun = False
        self._pause: Pause | None = Pause("the run begins")
        self._revision = 0
        self._map_version = 0
        self._seconds_off_reference = 0.0
        self._seconds_too_coarse = 0.0

    @property
    def reference(self) -> Reference:
        """The reference of the latest tick."""
        return self._generator.reference

    @property
    def shape(self) -> Shape:
        """The shape that was last asked for and not refused."""
        return self.goals.shape or self._generator.shape

    @property
    def formed(self) -> bool:
        """Whether the fleet has stood in shape, or has set out on a journey."""
        return self._navigator.formed

    @property
    def destination(self) -> Array:
        """The pose that was last asked for, or else the present one."""
        journey = self.goals.journey
        return journey.path.poses[-1] if journey else self.reference.pose

    def memory(self) -> GuidanceMemory:
        """What a restarted coordinator needs to carry on."""
        generator = self._generator
        return GuidanceMemory(
            generator.shape, generator.assigned, self.reference.pose, self._navigator.formed
        )

    def update(
        self,
        snapshot: Snapshot,
        world: WorldView,
        robot_limits: Array | None,
        pause: Pause | None,
        probing: bool,
    ) -> Guided:
        """Advance the goal and the reference by one tick.

        Args:
            snapshot: The robots at this tick.
            world: The walls and obstacles.
            robot_limits: Each robot's values ``(N, 4)`` for the fields of ``MotionLimits``, or None
                until the robots have models.
            pause: Why nothing may lead the fleet, if that is so.
            probing: Whether the robots probe. They are then off their slots, so no command is
                judged.
        """
        limits = self._slowest_limits(snapshot, robot_limits)
        if not pause and snapshot.leader and not len(snapshot.leader.tracks):
            pause = Pause("the leader is heard", stand=True)
        self.goals.update(snapshot.seconds, pause or self._rigid_shape_failure(snapshot))
        if snapshot.begun:
            self._lead(snapshot, world, limits, pause)
        if snapshot.begun and not pause:
            self._conclude(snapshot, probing)
        return self._guided(snapshot, limits)

    def _rigid_shape_failure(self, snapshot: Snapshot) -> Pause | None:
        """The failure that keeps a rigid shape at rest, if the poses are too coarse for it."""
        rigid = self._generator.rigid
        at_rest = np.abs(self.reference.states[:, self._setup.dimensions :]).max() < _AT_REST
        if not (rigid and snapshot.begun and at_rest and snapshot.active[snapshot.members].all()):
            self._seconds_too_coarse = 0.0
            return None
        reason = rigid.why_unsupported(snapshot)
        self._seconds_too_coarse = self._seconds_too_coarse + snapshot.seconds if reason else 0.0
        if self._seconds_too_coarse < _SETTLING:
            return None
        if self._seconds_too_coarse - snapshot.seconds < _SETTLING:
            self._events.warn(reason)
        return Pause("the poses are finer", failure=reason)

    def _slowest_limits(self, snapshot: Snapshot, robot_limits: Array | None) -> MotionLimits:
        """The limits of the slowest active robot. Without models they serve only for planning."""
        if robot_limits is None:
            max_speed = self._setup.control.max_speed
            return MotionLimits(speed=max_speed, cruise=max_speed, acceleration=1.0)
        shares = snapshot.reports.keeping_up / (1 + snapshot.tracks["error"] / _HALF_SPEED)
        robots = snapshot.active if snapshot.active.any() else snapshot.members
        speeds, cruises, accelerations, steerings = robot_limits[robots].T

        def least(values: Array) -> float:
            return max(float((values * shares[robots]).min()), _LEAST_LIMIT)

        return MotionLimits(
            speed=least(speeds),
            cruise=least(cruises),
            acceleration=min(least(accelerations), _MOST_ACCELERATION),
            steering=float(steerings.max()),
        )

    def _lead(
        self, snapshot: Snapshot, world: WorldView, limits: MotionLimits, pause: Pause | None
    ) -> None:
        """Keep a plan for the active goal, and advance the reference along it."""
        generator = self._generator
        if not self._begun:
            self._begun = True
            self._choose_first_place(snapshot)
        if self.goals.revision != self._revision:
            self._end_motion(snapshot, limits)
        self._pin_robots(snapshot, limits, pause)
        generator.choose_frame(self.goals.goal, snapshot, paused=bool(pause))
        if snapshot.active.any():
            waited = self._navigator.update(NavigatorInput(snapshot, world, limits, bool(pause)))
            self._progress.discount(waited or 0.0)
        else:
            generator.abandon(limits)
        if pause or not snapshot.active.any():
            generator.coast(snapshot.seconds, limits)
        else:
            generator.advance(self.goals.goal, snapshot, limits, world.whole)
            self._check_new_map(snapshot, world)

    def _choose_first_place(self, snapshot: Snapshot) -> None:
        if self._navigator.formed or self._setup.leader:
            return
        pose, message = first_pose(self._setup, self._generator.shape, snapshot)
        if message and not self.goals.journey:
            self._events.record("placed", message)
        self._generator.place_at(pose)
        self.goals.hold_at(pose)

    def _end_motion(self, snapshot: Snapshot, limits: MotionLimits) -> None:
        """Bring the reference to rest, because its command has ended early."""
        self._revision = self.goals.revision
        self._generator.abandon(limits)
        self._generator.pin(self._off_their_references(snapshot), snapshot.tracks["stop"])
        if not self.goals.reshaping:
            self._generator.stop_reshaping()
        self._navigator.start_afresh()

    def _pin_robots(self, snapshot: Snapshot, limits: MotionLimits, pause: Pause | None) -> None:
        """Reset the references of robots that have left them, to where those robots can stop."""
        if pause and not self._pause:
            self._generator.abandon(limits)
        if pause != self._pause or (pause and not pause.stand):
            robots = snapshot.known
        elif not pause and self._has_stalled(snapshot):
            robots = snapshot.active
        else:  # a robot that rejoins may have been keeping others off their references
            displaced = self._off_their_references(snapshot) & snapshot.rejoined.any()
            robots = snapshot.rejoined | displaced
        self._pause = pause
        if robots.any():
            if self._setup.is_rigid:  # no robot goes on alone
                robots = snapshot.known
            self._generator.pin(robots, snapshot.tracks["stop"])
            self._navigator.start_afresh()

    def _lags(self, snapshot: Snapshot) -> Array:
        """Each active robot's distance from its reference, less what its localiser explains."""
        return snapshot.distances_to(self.reference.states) - snapshot.slack

    def _off_their_references(self, snapshot: Snapshot) -> Array:
        """The robots that something holds up, or that are still on their way to a step."""
        return self._lags(snapshot) > self._setup.world.radii

    def _has_stalled(self, snapshot: Snapshot) -> bool:
        """Whether some robot has been off its reference for so long that the plan is void."""
        reference = self.reference
        near = self._setup.world.radii if reference.in_shape else _LEFT_BEHIND
        moving = np.abs(reference.states[:, self._setup.dimensions :]).max() > _AT_REST
        away = (self._lags(snapshot) > near) & (near > 0)
        off = away.any() and not (reference.in_shape and moving)
        self._seconds_off_reference = self._seconds_off_reference + snapshot.seconds if off else 0.0
        if self._seconds_off_reference <= _STALL_SECONDS:
            return False
        self._seconds_off_reference = 0.0
        return True

    def _check_new_map(self, snapshot: Snapshot, world: WorldView) -> None:
        """Warn if a new map leaves a standing fleet no room. The map does not move the fleet."""
        if world.version == self._map_version:
            return
        self._map_version = world.version
        if isinstance(self.goals.goal, Hold) and self._generator.arrived:
            room = world.mapped.walls.clearance(self.reference.slots[:, : self._setup.dimensions])
            robots = np.flatnonzero(snapshot.active & (room < world.mapped.keep))
            if len(robots):
                names = self._setup.named(robots)
                self._events.warn(f"The new map leaves no room for {names}. The fleet stays")

    def _conclude(self, snapshot: Snapshot, probing: bool) -> None:
        """Finish the commands whose robots are there, and give up those that get no nearer."""
        goals = self.goals
        generator = self._generator
        reference = self.reference
        goals.pass_station(generator.path, generator.station)
        if isinstance(goals.goal, Drive) and goals.goal.seconds <= 0 and generator.frame_at_rest:
            goals.arrive(reference.pose if reference.in_shape else None, generator.detail)
        if probing or not (goals.reshaping or isinstance(goals.goal, Journey)):
            self._progress.restart()
            return
        on_slots = reference.in_shape and snapshot.is_on(reference.slots)
        if on_slots and goals.reshaping:
            goals.finish_shape()
            generator.keep_shape()
            self._events.record("shape", f"The shape is now {generator.shape.name}")
        plan = generator.plan
        at_goal = (
            isinstance(goals.goal, Journey) and generator.plan_reaches_goal and generator.arrived
        )
        if on_slots and at_goal and plan:
            goals.arrive(plan.end_pose, plan.remark)
            self._events.record("arrived", "The fleet has arrived")
        else:
            self._watch_progress(snapshot)

    def _watch_progress(self, snapshot: Snapshot) -> None:
        generator = self._generator
        lags = snapshot.distances_to(self.reference.states)
        remaining = np.where(snapshot.active, generator.robot_metres_left() + lags, np.nan)
        task = (self.goals.command, self.goals.reshaping)
        self._progress.update(snapshot.seconds, task, generator.plan, remaining)
        waits_as_planned = generator.keeps_timetable or self._navigator.awaits_room
        if waits_as_planned and snapshot.is_on(self.reference.states):
            self._progress.restart()
        if self._progress.stalled > PROGRESS_TIMEOUT and not self._navigator.planning:
            cause = self._navigator.blocked_reason or why_not_there(
                self._setup, snapshot, self.reference
            )
            self.goals.give_up(f"The fleet has come no nearer for {PROGRESS_TIMEOUT:g} s: {cause}")

    def _guided(self, snapshot: Snapshot, limits: MotionLimits) -> Guided:
        goals = self.goals
        generator = self._generator
        reference = self.reference
        journey = goals.journey
        planned = journey is goals.goal and generator.plan_reaches_goal
        waypoints = reference.pose[None]
        to_go = 0.0
        if journey:
            first = journey.path.next_waypoint(journey.station)
            waypoints = journey.path.poses[first:]
            to_first = float(lengths((waypoints[0] - reference.pose)[:3]))
            to_go = generator.metres_left if planned else to_first + journey.path.metres_from(first)
        route = generator.central_path() if generator.plan and goals.command else np.empty((0, 3))
        return Guided(
            reference=reference,
            lead=self._lead_name(),
            detail=self._detail(snapshot),
            shape=self.shape,
            waypoints=waypoints,
            to_go=to_go,
            route=route,
            speed=limits.speed,
            settled=reference.in_shape and not (goals.has_proposals or goals.reshaping),
            reshaping=goals.reshaping is not None,
            halt=generator.rigid.halt if generator.rigid else "",
        )

    def _lead_name(self) -> str:
        goals = self.goals
        if isinstance(goals.goal, Follow):
            return f"leader {self._setup.leader}"
        if journey := goals.journey:
            return "path" if len(journey.path.poses) > 1 else "goal"
        if isinstance(goals.goal, Drive):
            return "velocity"
        return "change of shape" if goals.shape else ""

    def _detail(self, snapshot: Snapshot) -> str:
        if snapshot.leader and snapshot.leader.fault:
            return snapshot.leader.fault.text
        if snapshot.leader and not snapshot.leader.followed:
            return f"The leader {snapshot.leader.name} is not heard, so the fleet holds"
        return self._navigator.blocked_reason or self._generator.detail
