"""Where the formation is to go, and what leads it there.

A leader rules out every other lead. Otherwise a velocity wins while it keeps coming, and ends the
journey that was under way. Among goals and paths the newest wins.
"""

from concurrent.futures import Executor

import numpy as np

from decomp_lqr_ros.fleet.coordinator.account import Account
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.leads.lead import Lead
from decomp_lqr_ros.fleet.coordinator.leads.leader import Leader
from decomp_lqr_ros.fleet.coordinator.leads.velocity import HELD_SECONDS, Velocity
from decomp_lqr_ros.fleet.coordinator.leads.waypoints import Waypoints
from decomp_lqr_ros.fleet.coordinator.navigator import Navigator
from decomp_lqr_ros.fleet.coordinator.reshaper import Reshaper
from decomp_lqr_ros.fleet.coordinator.tasks import State, Task, Tasks
from decomp_lqr_ros.fleet.outsider import Outsider
from decomp_lqr_ros.formation.governor import throttle_for
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.shapes import Shape, turned
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Graph, Setup

_STALL_SECONDS = 3.0  # away from the reference, which a sidestep takes less than
_LEFT_BEHIND = 0.45  # m from a reference that is under way, which waits well before that
_AT_REST = 1e-3  # m/s
_FEW = 16  # robots, whose plan in the open is made sooner than a process is started
_NOTABLY = 1.01  # times a path's timetable, which shows in two decimals
_FARTHEST = 1e8  # m
_NEWS = 0.25  # m by which a goal must have moved, to be told of again
_MOST_ACCELERATION = 2.0  # m/s², however strong the robots are


class Mission:
    """Steers the ``reference``, whose ``acceleration`` the agents feed forward.

    ``lead`` is what leads it, if anything does. ``leader`` is the scenario's. ``graphs`` are those
    that the schedule has called for, until someone takes them.
    """

    def __init__(self, setup: Setup, workers: tuple[Executor, Executor], events: EventLog) -> None:
        self._setup, self._events, self.tasks = setup, events, Tasks(events)
        self.reference, self.account = Reference(setup.shape, setup.path), Account(events)
        quick, planner = workers[setup.problem.N > _FEW], workers[1]
        self.navigator = Navigator(setup, quick, planner, events, self.tasks, self.reference)
        self._reshaper = Reshaper(setup, quick, events, self.tasks, self.reference)
        self.acceleration = np.zeros_like(setup.shape.slots)
        self.cues_done, self._moving, self._stalled = 0, False, 0.0
        self._told, self.leader = np.full(4, np.inf), None
        if setup.leader:
            self.leader = Leader(
                setup, Outsider(setup, setup.leader), self.reference, self.navigator
            )
        self.lead: Lead | None = self.leader
        self.absent, self.graphs = np.zeros(setup.problem.N, bool), list[Graph]()

    @property
    def led_by(self) -> str:
        """What leads, in a word or two, or nothing."""
        return self.lead.name if self.lead else "path" * bool(self.reference.path)

    @property
    def detail(self) -> str:
        """What keeps the robots from their slots, or what the lead has to say."""
        unplanned = self._reshaper.held_by * self.reference.unplanned
        unrouted = self.navigator.held_by * self.reference.halting
        return unplanned or unrouted or (self.lead.detail if self.lead else "")

    @property
    def shape(self) -> Shape:
        """The one that was last asked for, and is not refused."""
        wish = self.navigator.wish
        return wish.shape if wish else Shape(self.reference.name, self.reference.offsets)

    @property
    def in_shape(self) -> bool:
        """Whether the reference holds the shape, and follows or awaits no route."""
        return self.reference.in_shape and not (self._routed and self.navigator.busy)

    @property
    def waypoints(self) -> Array:
        """The poses that the fleet is yet to pass, and its goal."""
        lead, goal = self.lead, self.navigator.goal
        return lead.poses[-lead.left :] if isinstance(lead, Waypoints) else goal[None]

    @property
    def to_go(self) -> float:
        """The metres that are left of a journey."""
        return self.lead.distance if isinstance(self.lead, Waypoints) else 0.0

    def states(self) -> Array:
        """Each robot's reference state."""
        own = self.lead and self.lead.states
        return own if isinstance(own, np.ndarray) and self._moving else self.reference.states()

    def slots(self) -> Array:
        """The states that the robots have when they are in formation."""
        own = self.lead and self.lead.states
        return own if isinstance(own, np.ndarray) else self.reference.slots()

    def pose_of(self, positions: Array) -> Array:
        """The pose at which the shape lies nearest to robots at these ``positions``."""
        shape = Placement(self.reference.offsets, self.reference.pose)
        return shape.fitted(positions, np.ones(len(positions), bool))

    def restore(self, resume: Checkpoint) -> None:
        """Carry on where an earlier coordinator was."""
        reference = self.reference
        reference.name, reference.assigned = resume.shape_name, resume.assigned
        reference.offsets = resume.offsets
        reference.goal = resume.goal
        self.cues_done = resume.cues_done
        reference.progress = resume.progress or 0.0
        reference.path = None if resume.progress is None else reference.path

    def set_shape(self, shape: Shape) -> Task:
        """Change the shape. A built-in one's slots are assigned when the robots set off."""
        return self.account.note(f"Shape {shape.name}", self._reshaped(shape), steers=True)

    def _reshaped(self, shape: Shape) -> Task:
        path, world = self.reference.path, self.navigator.world
        if not self._routed:
            self.reference.reshape(shape)
            self._events.tell("mission", f"The shape is now {shape.name}")
        elif path and (crossing := world.crossing(path, shape.slots, self.reference.progress)):
            return self.tasks.refused(f"The {shape.name} is refused. {crossing}")
        else:
            self.navigator.reshape(shape)
        self.tasks.shape = self.tasks.begun(self.tasks.shape, "Another shape")
        return self.tasks.shape

    def set_goal(self, goal: Array, level: bool = False) -> Task:
        """Head for the pose ``(x, y, z, heading)``. A ``level`` one keeps drones' height."""
        return self.set_path(np.array([goal], float), level)

    def set_path(self, poses: Array, level: bool = False) -> Task:
        """Pass these poses in turn, and stop at the last."""
        where = spelled(poses[-1, : self._setup.dimensions]) if len(poses) else "nowhere"
        what = f"Goal {where}" if len(poses) == 1 else f"Path to {where}"
        return self.account.note(what, self._journey(poses, level), steers=True)

    def _journey(self, poses: Array, level: bool) -> Task:
        what, lead, tasks = "goal" if len(poses) == 1 else "path", self.lead, self.tasks
        if not len(poses):
            return tasks.refused("A path with no poses is ignored")
        if not (np.abs(poses) < _FARTHEST).all():
            return tasks.refused(f"A {what} that is not finite, or absurdly far, is ignored")
        if self.leader or (isinstance(lead, Velocity) and lead.held > 0 and lead.twist.any()):
            return tasks.refused(f"A {what} is refused, since the {self.led_by} leads")
        poses = poses * [1, 1, self._setup.dimensions == 3, 1]
        if level and self._setup.takes_off:
            poses[:, 2] = self.navigator.goal[2]
        again = isinstance(lead, Waypoints) and np.array_equal(poses, lead.poses)
        if again and tasks.journey.state is State.UNDER_WAY:
            return tasks.journey
        self.lead = Waypoints(poses, self.reference, self.navigator)
        if np.abs(poses[-1] - self._told).max() > _NEWS:
            self._told, where = poses[-1], spelled(poses[-1, : self._setup.dimensions])
            way = f", as the last of {len(poses)} waypoints" * (len(poses) > 1)
            news = "A route is sought to" if self.navigator.wish else "The goal is now"
            self._events.tell("mission", f"{news} {where}, heading {poses[-1, 3]:.2f} rad{way}")
        tasks.journey = tasks.begun(tasks.journey, f"A new {what}")
        return tasks.journey

    def drive(self, twist: Array) -> Task:
        """Move the shape at ``(x, y, z, turn)`` in its own frame, for a short while.

        An idle joystick's zeros end no journey.
        """
        if not (np.abs(twist) < _FARTHEST).all():
            return self.tasks.refused("A velocity that is not finite is ignored")
        twist = twist * [1, 1, self._setup.dimensions == 3, 1]
        if twist.any() and self.leader:
            reason = f"A velocity is refused, since the {self.led_by} leads"
            return self.account.note("Driving", self.tasks.refused(reason))
        if twist.any() and not isinstance(self.lead, Velocity):
            self.cancel("A velocity took over")
            self.lead = Velocity(self.reference, self.navigator)
            self.account.note("Driving", Task(State.DONE))
        if isinstance(self.lead, Velocity) and (twist.any() or self.lead.twist.any()):
            self.lead.twist, self.lead.held = twist, HELD_SECONDS * twist.any()
        return Task(State.DONE)

    def cancel(self, reason: str) -> None:
        """End the journey, and come to rest in shape."""
        self.tasks.journey.end(State.GIVEN_UP, reason)
        if not self.leader:
            self.lead, self._told = None, np.full(4, np.inf)
            self.navigator.cancel()

    def conclude(self, seconds: float, phase: str, worst: float, trouble: str) -> None:
        """Judge the tasks by the ``phase``, and by the ``worst`` distance from a slot."""
        tasks, lead = self.tasks, self.lead
        if isinstance(lead, Waypoints) and tasks.journey.state is State.REFUSED:
            self.lead = None
        elif phase == "failed":
            tasks.end(State.GIVEN_UP, trouble)
        elif phase in ("forming", "lost"):
            tasks.watch(seconds, self.to_go + worst, trouble)
        elif phase in ("holding", "moving") and self.in_shape:
            tasks.shape.end(State.DONE)
            if isinstance(lead, Waypoints) and lead.left == 1 and self.reference.arrived:
                tasks.journey.end(State.DONE)
                self._events.tell("arrived", "The fleet has arrived")
                self.lead = None

    @property
    def _routed(self) -> bool:
        return self.navigator.in_charge and not (self.lead and self.lead.heeds_walls)

    def rejoin(self, positions: Array, robots: Array) -> None:
        """Lead ``robots`` back from where they are."""
        self.reference.start_from(positions, robots)
        self.navigator.replan()

    def hold(self, positions: Array, anew: bool) -> None:
        """Stand still at ``positions``, unless already standing and not to begin ``anew``."""
        if self._moving or anew:
            self.reference.start_from(positions)
        self.acceleration, self._moving = 0 * self.acceleration, False

    def count_down(self, seconds: float) -> None:
        """A velocity runs out in every phase, so that none is left over for later."""
        if isinstance(self.lead, Velocity):
            self.lead.held -= seconds

    def advance(
        self, seconds: float, positions: Array, active: Array, pace: Array, slack: Array
    ) -> None:
        """Move the reference on, within every active robot's ``pace``.

        It waits for robots that are further behind than their ``slack`` explains. Robots that are
        ``absent`` are in nobody's way.
        """
        reference, d = self.reference, self._setup.dimensions
        if self.leader and not len(self.leader.robot.tracks):
            return self.hold(positions, anew=True)
        reference.speed, reference.cruise, acceleration = (
            pace[active | ~active.any()].min(0).clip(1e-3)
        )
        reference.acceleration = min(acceleration, _MOST_ACCELERATION)
        if not self._moving:
            self._moving = True
            if self.leader and self.leader.robot.heard:  # so that each takes a slot that is near
                reference.goal = self.leader.pose
            reference.start_from(positions)
            self.navigator.replan()
            if reference.path and reference.slowdown > _NOTABLY:
                self._events.warn(
                    f"Within the limits, the path takes {reference.slowdown:.2f} times as long"
                )
        self._follow_schedule()
        before = self.states()
        reference.throttle = throttle_for(before[active], positions[active], slack[active])
        if self.lead:
            self.lead.feed(seconds, positions)
            self.lead = None if self.lead.over else self.lead
        self._replan_if_left(seconds, positions, lengths(positions - before[:, :d]) - slack, active)
        places = np.where(self.absent[:, None], np.nan, positions)
        if not self.leader:
            self.navigator.look_out(places, active)
        if self._routed:
            self.navigator.advance(seconds, places, active)
        elif self._setup.control.reference == "step":
            reference.jump(positions, active)
            before, reference.throttle = self.states(), 1.0
            reference.advance(seconds)
        else:
            self._reshaper.advance(places, active, self.navigator.world)
            reference.advance(seconds)
        self.acceleration = (self.states()[:, d:] - before[:, d:]) / seconds
        if self.leader:  # an estimated velocity is too rough for a slope, so only its bend counts
            bend = reference.rate[3] * turned(before[:, d:], np.pi / 2)
            self.acceleration = bend * [1, 1, 0][:d] * (self.leader.states is None)

    def _follow_schedule(self) -> None:
        for cue in self._setup.schedule[self.cues_done :]:
            if cue.time > self._events.time:
                break
            self.cues_done += 1
            if cue.shape:
                self.set_shape(cue.shape)
            self.graphs += [cue.graph] if cue.graph else []
            if cue.goal is not None:
                self.set_goal(cue.goal)

    def _replan_if_left(self, seconds: float, positions: Array, lags: Array, active: Array) -> None:
        """A plan is void once a robot has left it, and does not find its way back."""
        reference, worst = self.reference, float((lags * active).max())
        near = self._setup.control.safe_distance / 2 if reference.in_shape else _LEFT_BEHIND
        led_on = reference.in_shape and reference.pose_length(reference.rate) > _AT_REST
        self._stalled = self._stalled + seconds if worst > near > 0 and not led_on else 0.0
        if self._stalled > _STALL_SECONDS:
            self._stalled = 0.0
            self.rejoin(positions, np.flatnonzero(active))
