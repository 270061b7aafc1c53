"""The entry point of guidance: commands go in, and at each tick the reference comes out."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.goal_manager import GoalManager
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Hold, Journey, Pause
from decomp_lqr_ros.fleet.coordinator.guidance.navigator import Circumstances, Navigator
from decomp_lqr_ros.fleet.coordinator.guidance.planning.planner import UNASKED
from decomp_lqr_ros.fleet.coordinator.guidance.planning_job import PlanningJob
from decomp_lqr_ros.fleet.coordinator.guidance.progress import PATIENCE, Progress, why_not_there
from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference, ReferenceGenerator
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.formation.placement import best_placement
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.trajectory import MotionLimits
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_HALF_SPEED = 0.3  # m of a localiser's error, at which a robot is led half as fast
_MOST_ACCELERATION = 2.0  # m/s², however strong the robots are
_STALL_SECONDS = 3.0  # away from the reference, which a sidestep takes less than
_LEFT_BEHIND = 0.45  # m from a reference that is under way, which waits well before that
_SETTLING = 1.0  # s in which a filter gets over a gap in its poses
_AT_REST = 1e-3  # m/s


@dataclass(frozen=True, eq=False)
class GuidanceMemory:
    """What outlasts a restart, beside the open commands. The fields are those of their owners."""

    shape: Shape
    assigned: bool
    pose: Array
    formed: bool


@dataclass(frozen=True, eq=False)
class Guided:
    """One tick's ``reference``, and what people are shown of where the fleet is going.

    ``lead`` names what leads it, or is empty, and ``detail`` says what holds it up. ``shape`` and
    ``waypoints (k, 4)`` are as they were last asked for, with ``to_go`` metres left. ``route`` is
    the rest of the planned way. It is ``settled`` in the shape if no command waits for a plan,
    and ``reshaping`` until a new shape is formed. ``halt`` is a reason to stop the fleet, if any.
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
        memory = memory or GuidanceMemory(setup.shape, setup.shape.assigned, np.zeros(4), False)
        self._setup = setup
        self._events = events
        self.goals = GoalManager(has_leader=bool(setup.leader))
        self._generator = ReferenceGenerator(setup, memory.shape, memory.assigned, memory.pose)
        job = PlanningJob(thread, process, setup.period)
        self._navigator = Navigator(setup, self.goals, self._generator, job, events, memory.formed)
        self._progress = Progress(setup.problem.N)
        self._begun = False
        self._pause: Pause | None = Pause("the run begins")
        self._revision = 0
        self._map_version = 0
        self._off_reference = 0.0
        self._too_coarse_for = 0.0

    @property
    def reference(self) -> Reference:
        """The latest."""
        return self._generator.reference

    @property
    def shape(self) -> Shape:
        """The one that was last asked for, and is not refused."""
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
        """What a successor needs."""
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
        self.goals.update(snapshot.seconds, pause or self._refusal_to_carry(snapshot))
        if snapshot.begun:
            self._lead(snapshot, world, limits, pause)
        if snapshot.begun and not pause:
            self._conclude(snapshot, probing)
        return self._guided(snapshot, limits)

    def _refusal_to_carry(self, snapshot: Snapshot) -> Pause | None:
        """A rigid shape that stands is not set in motion if its poses are too coarse for it."""
        rigid = self._generator.rigid
        at_rest = np.abs(self.reference.states[:, self._setup.dimensions :]).max() < _AT_REST
        if not (rigid and snapshot.begun and at_rest and snapshot.active[snapshot.members].all()):
            self._too_coarse_for = 0.0
            return None
        reason = rigid.why_unsupported(snapshot)
        self._too_coarse_for = self._too_coarse_for + snapshot.seconds if reason else 0.0
        if self._too_coarse_for < _SETTLING:
            return None
        if self._too_coarse_for - snapshot.seconds < _SETTLING:
            self._events.warn(reason)
        return Pause("the poses are finer", failure=reason)

    def _slowest_limits(self, snapshot: Snapshot, robot_limits: Array | None) -> MotionLimits:
        """That of the slowest active robot. Until there are models, it is only for planning."""
        if robot_limits is None:
            return MotionLimits(self._setup.control.max_speed, self._setup.control.max_speed, 1.0)
        shares = snapshot.reports.keeping_up / (1 + snapshot.tracks["error"] / _HALF_SPEED)
        robots = snapshot.active if snapshot.active.any() else snapshot.members
        least = (robot_limits[:, :3] * shares[:, None])[robots].min(0).clip(1e-3)
        speed, cruise, acceleration = least.tolist()
        steering = float(robot_limits[robots, 3].max())
        return MotionLimits(speed, cruise, min(acceleration, _MOST_ACCELERATION), steering)

    def _lead(
        self, snapshot: Snapshot, world: WorldView, limits: MotionLimits, pause: Pause | None
    ) -> None:
        generator = self._generator
        if not self._begun:
            self._begun = True
            self._choose_first_place(snapshot)
        if self.goals.revision != self._revision:
            self._end_motion(snapshot, limits)
        self._pin_robots(snapshot, limits, pause)
        generator.choose_frame(self.goals.goal, snapshot, paused=bool(pause))
        if snapshot.active.any():
            waited = self._navigator.update(Circumstances(snapshot, world, limits, bool(pause)))
            self._progress.excuse(waited or 0.0)
        else:
            generator.abandon(limits)
        if pause or not snapshot.active.any():
            generator.coast(snapshot.seconds, limits)
        else:
            generator.advance(snapshot.seconds, self.goals.goal, snapshot, limits, world.whole)
            self._mind_new_map(snapshot, world)

    def _choose_first_place(self, snapshot: Snapshot) -> None:
        """The first shape stands at the origin if the robots are near, and else where they are."""
        if self._navigator.formed or self._setup.leader:
            return
        axes = 2 if self._setup.takes_off else self._setup.dimensions
        centre = snapshot.positions[snapshot.known & snapshot.members].mean(0)
        pose = np.zeros(4)
        pose[:axes] = (centre - self._generator.shape.slots.mean(0))[:axes]
        metres = float(lengths(pose))
        if self._setup.is_rigid and (standing := self._standing_in_shape(snapshot)) is not None:
            pose = standing
        elif metres <= UNASKED:
            pose[:] = 0
        elif not self.goals.journey:
            self._events.tell(
                "placed",
                f"The robots are {metres:.1f} m from the origin, so they form where they stand, "
                f"at {spelled(pose[:axes])}",
            )
        self._generator.place_at(pose)
        self.goals.hold_at(pose)

    def _standing_in_shape(self, snapshot: Snapshot) -> Array | None:
        """The pose of robots that have the shape already, and so may be under a load."""
        shape = self._generator.shape
        if not snapshot.known.all():
            return None
        found = best_placement(shape.slots, snapshot.positions, exchange=not shape.assigned)
        near = lengths(found.slots - snapshot.positions) < self._setup.world.radii
        return found.pose if near.all() else None

    def _end_motion(self, snapshot: Snapshot, limits: MotionLimits) -> None:
        """A command has ended early, and so does what it had set going."""
        self._revision = self.goals.revision
        self._generator.abandon(limits)
        self._generator.pin(self._off_their_references(snapshot), snapshot.tracks["stop"])
        if not self.goals.reshaping:
            self._generator.stop_reshaping()
        self._navigator.start_afresh()

    def _pin_robots(self, snapshot: Snapshot, limits: MotionLimits, pause: Pause | None) -> None:
        """Robots that have left their references begin anew from where they can stop."""
        if pause and not self._pause:
            self._generator.abandon(limits)
        if pause != self._pause or (pause and not pause.stand):
            robots = snapshot.known
        elif not pause and self._has_stalled(snapshot):
            robots = snapshot.active
        else:  # a robot that rejoins may have been keeping others off their references
            held_off = self._off_their_references(snapshot) & snapshot.rejoined.any()
            robots = snapshot.rejoined | held_off
        self._pause = pause
        if robots.any():
            robots = snapshot.known if self._setup.is_rigid else robots  # none goes on alone
            self._generator.pin(robots, snapshot.tracks["stop"])
            self._navigator.start_afresh()

    def _lags(self, snapshot: Snapshot) -> Array:
        """Each active robot's distance from its reference, less what its localiser explains."""
        return snapshot.distances_to(self.reference.states) - snapshot.slack

    def _off_their_references(self, snapshot: Snapshot) -> Array:
        """The robots that something holds up, or that are still on their way to a step."""
        return self._lags(snapshot) > self._setup.world.radii

    def _has_stalled(self, snapshot: Snapshot) -> bool:
        """A plan is void once a robot has left it, and does not find its way back."""
        reference = self.reference
        near = self._setup.world.radii if reference.in_shape else _LEFT_BEHIND
        moving = np.abs(reference.states[:, self._setup.dimensions :]).max() > _AT_REST
        away = (self._lags(snapshot) > near) & (near > 0)
        off = away.any() and not (reference.in_shape and moving)
        self._off_reference = self._off_reference + snapshot.seconds if off else 0.0
        if self._off_reference <= _STALL_SECONDS:
            return False
        self._off_reference = 0.0
        return True

    def _mind_new_map(self, snapshot: Snapshot, world: WorldView) -> None:
        """A fleet that stands is not moved by a map, but people are told if it shows no room."""
        if world.version == self._map_version:
            return
        self._map_version = world.version
        if isinstance(self.goals.goal, Hold) and self._generator.arrived:
            room = world.mapped.walls.clearance(self.reference.slots[:, : self._setup.dimensions])
            if len(robots := np.flatnonzero(snapshot.active & (room < world.mapped.keep))):
                names = self._setup.named(robots)
                self._events.warn(f"The new map leaves no room for {names}. The fleet stays")

    def _conclude(self, snapshot: Snapshot, probing: bool) -> None:
        """A command is done when the robots are there, and given up when they get no nearer."""
        goals = self.goals
        generator = self._generator
        reference = self.reference
        goals.pass_station(generator.path, generator.station)
        if isinstance(goals.goal, Drive) and goals.goal.seconds <= 0 and generator.frame_at_rest:
            goals.arrive(reference.pose if reference.in_shape else None, generator.detail)
        if probing or not (goals.reshaping or isinstance(goals.goal, Journey)):
            self._progress.restart()
            return
        there = reference.in_shape and snapshot.is_on(reference.slots)
        if there and goals.reshaping:
            goals.finish_shape()
            generator.keep_shape()
            self._events.tell("shape", f"The shape is now {generator.shape.name}")
        plan = generator.plan
        at_goal = (
            isinstance(goals.goal, Journey) and generator.plan_reaches_goal and generator.arrived
        )
        if there and at_goal and plan:
            goals.arrive(plan.end_pose, plan.remark)
            self._events.tell("arrived", "The fleet has arrived")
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
        if self._progress.stalled > PATIENCE and not self._navigator.planning:
            cause = self._navigator.hindrance or why_not_there(
                self._setup, snapshot, self.reference
            )
            self.goals.give_up(f"The fleet has come no nearer for {PATIENCE:g} s: {cause}")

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
            straight = lengths((waypoints[0] - reference.pose)[:3]) + journey.path.metres_from(
                first
            )
            to_go = generator.metres_left if planned else float(straight)
        return Guided(
            reference=reference,
            lead=self._lead_name(),
            detail=self._detail(snapshot),
            shape=self.shape,
            waypoints=waypoints,
            to_go=to_go,
            route=generator.central_path()
            if generator.plan and goals.command
            else waypoints[:0, :3],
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
        return self._navigator.hindrance or self._generator.detail
