"""Keeps the reference on a plan for the active goal: when to ask the planner, and what follows."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.goal_manager import GoalManager, Task
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Hold, Journey
from decomp_lqr_ros.fleet.coordinator.guidance.hazards import Hazards, cramped
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Refusal, Request
from decomp_lqr_ros.fleet.coordinator.guidance.planning_job import PlanningJob, PlanQuery
from decomp_lqr_ros.fleet.coordinator.guidance.reference import ReferenceGenerator
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.keyframes import Keyframes
from decomp_lqr_ros.formation.trajectory import MotionLimits
from decomp_lqr_ros.formation.world import World, spelled
from decomp_lqr_ros.scenario.setup import Setup

_RETRY_SECONDS = 1.0  # s between tries while there is no route
_INSPECTION_SECONDS = 3.0  # in front of a remembered obstacle, in which lidars clear what has gone
_LINE_STEP = 0.25  # m between the points of a route in the journal
_NOTABLE_ROUTE = 1.0  # m


@dataclass(frozen=True)
class NavigatorInput:
    """What the navigator needs at one tick.

    While the fleet is ``paused``, proposals are judged and no plan is followed.
    """

    snapshot: Snapshot
    world: WorldView
    limits: MotionLimits
    paused: bool


class Navigator:
    """Decides when to plan, and hands each plan to the reference generator.

    Attributes:
        blocked_reason: A message on why no plan reaches the goal, or empty.
        formed: Whether the fleet has stood in shape, or has set out on a journey.
    """

    def __init__(
        self,
        setup: Setup,
        goals: GoalManager,
        generator: ReferenceGenerator,
        job: PlanningJob,
        events: EventLog,
        formed: bool,
    ) -> None:
        self._setup = setup
        self._goals = goals
        self._generator = generator
        self._job = job
        self._events = events
        self.formed = formed
        self.blocked_reason = ""
        self._answered: PlanQuery | None = None  # the last query about the active goal
        self._checked: Hazards | None = None  # those that the plan is known to be clear of
        self._awaiting_room: tuple[PlanQuery, Plan] | None = None
        self._inspected_for = 0.0
        self._has_refused = False  # whether the last query was about a proposal that failed

    @property
    def planning(self) -> bool:
        """Whether the planner is at work."""
        return self._job.query is not None

    @property
    def awaits_room(self) -> bool:
        """Whether a plan is ready, for when a leader or a velocity has come to a wider place."""
        return self._awaiting_room is not None

    def start_afresh(self) -> None:
        """Forget that the goal was blocked, since it has changed or the robots have moved."""
        self.blocked_reason = ""
        self._answered = None

    def update(self, tick: NavigatorInput) -> float | None:
        """Start any plan that is needed, and take in any that is finished.

        Returns the seconds that planning took, if a plan to the goal has taken over in this tick.
        """
        self.formed = self.formed or self._generator.reference.in_shape
        self._drop_outdated_work(tick.paused)
        if not self.planning:
            hazards = Hazards.of(tick.snapshot, tick.world.whole)
            if not tick.paused:
                self._check_plan(tick, hazards)
            needs_plan = not tick.paused and self._needs_plan(tick, hazards)
            if needs_plan or self._goals.has_proposals:
                # Proposals go first, but a stream of refused ones must not starve the active goal.
                self._submit(tick, hazards, with_proposals=not (needs_plan and self._has_refused))
        plan = self._generator.plan
        if answer := self._job.answer(tick.snapshot.time):
            self._handle_answer(*answer, tick.paused)
        if self._awaiting_room:
            self._set_off_if_room(*self._awaiting_room, tick.world.whole)
        taken = self._generator.plan not in (plan, None) and self._generator.plan_reaches_goal
        return self._job.seconds if taken else None

    def _drop_outdated_work(self, paused: bool) -> None:
        """Cancel a plan that is being made or held back, if its command or its fork is gone."""
        generator = self._generator
        if query := self._job.query:
            withdrawn = not all(order.command.open for order in query.task.proposals)
            if withdrawn or not (paused or generator.awaits(query.request.start)):
                self._job.cancel()
                generator.resume()
        if self._awaiting_room and not generator.awaits(self._awaiting_room[0].request.start):
            self._awaiting_room = None
            self.start_afresh()

    def _check_plan(self, tick: NavigatorInput, hazards: Hazards) -> None:
        """Drop a plan that something new blocks, or whose obstacle has been inspected."""
        generator = self._generator
        plan = generator.plan
        if plan is None or generator.in_frame or self._checked is None:
            return
        if (
            plan.to_inspect is not None
            and generator.arrived
            and self._inspected_for > _INSPECTION_SECONDS
        ):
            self._goals.inspect(plan.to_inspect)
            self._inspected_for = 0.0
            self._answered = None
            generator.drop_plan()
        elif not generator.arrived and hazards.differ_from(self._checked):
            active = tick.snapshot.active
            paths = np.concatenate(generator.ahead())
            if hazards.block(paths, active, self._checked, self._setup.is_rigid):
                self._answered = None
                generator.drop_plan()
            self._checked = hazards

    def _needs_plan(self, tick: NavigatorInput, hazards: Hazards) -> bool:
        """Whether the active goal needs a plan. A blocked one is retried when something changes.

        A fleet that could not form where a command ended stays as it is, until the next command.
        """
        generator = self._generator
        inspecting = generator.plan is not None and not generator.plan_reaches_goal
        self._inspected_for = (
            self._inspected_for + tick.snapshot.seconds if inspecting and generator.arrived else 0.0
        )
        if generator.plan_reaches_goal or self._awaiting_room:
            return False
        last = self._answered
        if last is None or not self.blocked_reason:
            return True
        goal = self._goals.goal
        if self.formed and isinstance(goal, Hold) and goal.pose is None:
            return False
        return tick.snapshot.time > last.time + _RETRY_SECONDS and hazards.differ_from(last.hazards)

    def _submit(self, tick: NavigatorInput, hazards: Hazards, with_proposals: bool) -> None:
        """Send the planner a request for the next task, if the map and the frame are ready."""
        snapshot = tick.snapshot
        generator = self._generator
        task = self._goals.next_task(with_proposals)
        in_right_frame = generator.in_frame == isinstance(task.goal, Drive | Follow)
        if tick.world.reading or not (in_right_frame or tick.paused):
            if generator.plan is None:
                generator.abandon(tick.limits)
            return
        start = generator.fork(tick.limits, self._job.expected_seconds, snapshot.active)
        if task.goal is self._goals.goal:  # it goes on from the fork's station
            self._goals.pass_station(generator.path, float(start.committed.stations[-1]))
            task = self._goals.next_task(with_proposals)
        request = Request(
            start=start,
            goal=task.goal,
            new_shape=task.shape,
            world=hazards.world,
            positions=snapshot.positions,
            active=snapshot.active,
            heard=snapshot.heard,
            members=snapshot.members,
            blind=snapshot.blind,
            limits=generator.rigid.reduced_limits(snapshot, tick.limits)
            if generator.rigid
            else tick.limits,
            names=(*self._setup.names, "the leader") if self._setup.leader else self._setup.names,
            radii=self._setup.radii,
            formed=self.formed,
            step=self._setup.control.reference == "step" and not hazards.world.walls,
            rigid=self._setup.is_rigid,
            pose_margin=snapshot.median_margin,
        )
        self._has_refused = False
        self._job.submit(PlanQuery(task, request, hazards, snapshot.time))

    def _handle_answer(self, query: PlanQuery, answer: Plan | Refusal, paused: bool) -> None:
        """Act on the planner's ``answer``: follow the plan, or report the refusal."""
        task = query.task
        if isinstance(answer, Refusal) and (answer.permanent or not paused):
            self._generator.resume()
            if task.proposals:
                self._refuse(query, answer)
            elif not paused:
                self._report_blocked(query, answer)
            return
        self._goals.accept(task)
        if paused or isinstance(answer, Refusal):
            return
        if self._generator.in_frame:
            self._awaiting_room = (query, answer)
            self._generator.wait_at_fork()
        else:
            self._set_off(query, answer)

    def _refuse(self, query: PlanQuery, refusal: Refusal) -> None:
        reason = f"{self._target(query)} is refused, because {refusal.reason}"
        if len(query.task.proposals) == 1:
            self._events.warn(reason)
        self._goals.refuse(query.task, reason)
        self._has_refused = True

    def _report_blocked(self, query: PlanQuery, refusal: Refusal) -> None:
        """Report that there is no route to the active goal, and give up if that is permanent."""
        goal = query.task.goal
        self._generator.drop_plan()
        self._answered = query
        if isinstance(goal, Journey):
            where = spelled(goal.path.poses[-1, : self._setup.dimensions])
            verb = "cannot get" if refusal.permanent else "waits on its way"
            self.blocked_reason = f"The fleet {verb} to {where}, since {refusal.reason}"
        else:
            self.blocked_reason = f"The robots hold short of their slots, because {refusal.reason}"
        self._events.warn(self.blocked_reason)
        if refusal.permanent:
            self._goals.give_up(self.blocked_reason)

    def _set_off_if_room(self, query: PlanQuery, plan: Plan, world: World) -> None:
        """Follow a plan in a moving frame, once the walls leave room for it."""
        robots = cramped(plan, self._generator.reference.pose, world) & query.request.active
        if robots.any():
            names = self._setup.named(np.flatnonzero(robots))
            self.blocked_reason = f"The fleet waits for room between the walls, for {names} to pass"
        else:
            self._awaiting_room = None
            self._set_off(query, plan)

    def _set_off(self, query: PlanQuery, plan: Plan) -> None:
        task = query.task
        is_new = bool(task.proposals) or self._generator.plan is None
        self._generator.take(plan, task.goal, reshapes=task.shape is not None)
        self._goals.hold_at(plan.end_pose)
        self._answered = query
        self._checked = query.hazards
        self.formed = self.formed or isinstance(task.goal, Journey)
        self.blocked_reason = ""
        if plan.to_inspect is not None:
            self.blocked_reason = (
                f"Something that the lidars have seen at {spelled(plan.to_inspect)} closes the "
                "way, so the fleet goes to look"
            )
        if plan.remark:
            self._events.warn(plan.remark)
        if is_new and plan.to_inspect is None:
            self._record_route(task, plan)

    def _record_route(self, task: Task, plan: Plan) -> None:
        """Put a route past walls into the journal, for the report to draw."""
        frames = Keyframes.joined(*(leg.frames for leg in plan.legs))
        if frames.routed[len(frames) // 2 :].any() and isinstance(task.goal, Journey):
            line = spaced(frames.poses[:, : self._setup.dimensions], _LINE_STEP)
            metres = _LINE_STEP * (len(line) - 1)
            if metres > _NOTABLE_ROUTE:
                text = f"The route is {metres:.0f} m long"
                self._events.record("route", text, line=line.round(2).tolist())

    def _target(self, query: PlanQuery) -> str:
        """The shape and the place that were asked for, for a message."""
        request = query.request
        goal = request.goal
        name = (request.new_shape or request.start.shape).name
        if isinstance(goal, Journey):
            return f"The {name} at {spelled(goal.path.poses[-1, : self._setup.dimensions])}"
        return f"The {name}"
