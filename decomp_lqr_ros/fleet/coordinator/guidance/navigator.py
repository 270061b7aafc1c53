"""Keeps the reference on a plan for the active goal: when to ask the planner, and what follows."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.goal_manager import GoalManager, Task
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Follow, Hold, Journey
from decomp_lqr_ros.fleet.coordinator.guidance.hazards import Hazards, cramped
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Refusal, Request
from decomp_lqr_ros.fleet.coordinator.guidance.planning_job import PlanningJob, Question
from decomp_lqr_ros.fleet.coordinator.guidance.reference import ReferenceGenerator
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.keyframes import Keyframes
from decomp_lqr_ros.formation.trajectory import MotionLimits
from decomp_lqr_ros.formation.world import World, spelled
from decomp_lqr_ros.scenario.setup import Setup

_RETRY = 1.0  # s between tries while the way is closed
_LOOK = 3.0  # s at a lookout, in which lidars clear what has gone
_LINE_STEP = 0.25  # m between the points of a route in the journal
_NOTABLE_ROUTE = 1.0  # m


@dataclass(frozen=True)
class Circumstances:
    """One tick's ``snapshot`` and ``world``, and the robots' ``limits``.

    While the fleet is ``paused``, proposals are judged and no plan is followed.
    """

    snapshot: Snapshot
    world: WorldView
    limits: MotionLimits
    paused: bool


class Navigator:
    """``hindrance`` says why the reference is on no plan to the goal, if something is in the way.

    The fleet has ``formed`` once it has stood in shape, or has set out on a journey.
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
        self.hindrance = ""
        self._answered: Question | None = None  # the last one about the active goal
        self._checked: Hazards | None = None  # those that the plan is known to be clear of
        self._awaiting_room: tuple[Question, Plan] | None = None
        self._looked = 0.0
        self._has_refused = False  # whether the last question was about a proposal that failed

    @property
    def planning(self) -> bool:
        """Whether a question is with the planner."""
        return self._job.question is not None

    @property
    def awaits_room(self) -> bool:
        """Whether a plan is ready, for when a leader or a velocity has come to a wider place."""
        return self._awaiting_room is not None

    def start_afresh(self) -> None:
        """What was in the way counts no more: the goal has changed, or where the robots are."""
        self.hindrance = ""
        self._answered = None

    def update(self, now: Circumstances) -> float | None:
        """Ask and answer. Return how long a plan took, if one has taken over in this tick."""
        self.formed = self.formed or self._generator.reference.in_shape
        self._drop_outdated_work(now.paused)
        if not self.planning:
            hazards = Hazards.of(now.snapshot, now.world.whole)
            if not now.paused:
                self._check_plan(now, hazards)
            needs_plan = not now.paused and self._needs_plan(now, hazards)
            if needs_plan or self._goals.has_proposals:
                # Proposals go first, but a stream of refused ones must not starve the active goal.
                self._ask(now, hazards, with_proposals=not (needs_plan and self._has_refused))
        plan = self._generator.plan
        if answer := self._job.answer(now.snapshot.time):
            self._heed(*answer, now.paused)
        if self._awaiting_room:
            self._set_off_if_room(*self._awaiting_room, now.world.whole)
        taken = self._generator.plan not in (plan, None) and self._generator.plan_reaches_goal
        return self._job.seconds if taken else None

    def _drop_outdated_work(self, paused: bool) -> None:
        generator = self._generator
        if question := self._job.question:
            withdrawn = not all(order.command.open for order in question.task.proposals)
            if withdrawn or not (paused or generator.awaits(question.request.start)):
                self._job.cancel()
                generator.resume()
        if self._awaiting_room and not generator.awaits(self._awaiting_room[0].request.start):
            self._awaiting_room = None
            self.start_afresh()

    def _check_plan(self, now: Circumstances, hazards: Hazards) -> None:
        """Drop a plan that something new is in the way of, or whose lookout has been inspected."""
        generator = self._generator
        plan = generator.plan
        if plan is None or generator.in_frame or self._checked is None:
            return
        if plan.lookout is not None and generator.arrived and self._looked > _LOOK:
            self._goals.inspect(plan.lookout)
            self._looked = 0.0
            self._answered = None
            generator.drop_plan()
        elif not generator.arrived and hazards.differ_from(self._checked):
            active = now.snapshot.active
            paths = np.concatenate(generator.ahead())
            if hazards.spoil(paths, active, self._checked, self._setup.is_rigid):
                self._answered = None
                generator.drop_plan()
            self._checked = hazards

    def _needs_plan(self, now: Circumstances, hazards: Hazards) -> bool:
        """A way that is closed is tried again when something has changed.

        A fleet that could not form where a command ended stays as it is, until the next command.
        """
        generator = self._generator
        looking = generator.plan is not None and not generator.plan_reaches_goal
        self._looked = self._looked + now.snapshot.seconds if looking and generator.arrived else 0.0
        if generator.plan_reaches_goal or self._awaiting_room:
            return False
        last = self._answered
        if last is None or not self.hindrance:
            return True
        goal = self._goals.goal
        if self.formed and isinstance(goal, Hold) and goal.pose is None:
            return False
        return now.snapshot.time > last.time + _RETRY and hazards.differ_from(last.hazards)

    def _ask(self, now: Circumstances, hazards: Hazards, with_proposals: bool) -> None:
        snapshot = now.snapshot
        generator = self._generator
        task = self._goals.next_task(with_proposals)
        in_right_frame = generator.in_frame == isinstance(task.goal, Drive | Follow)
        if now.world.reading or not (in_right_frame or now.paused):
            if generator.plan is None:
                generator.abandon(now.limits)
            return
        start = generator.fork(now.limits, self._job.expected_seconds, snapshot.active)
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
            limits=generator.rigid.reduced_limits(snapshot, now.limits)
            if generator.rigid
            else now.limits,
            names=(*self._setup.names, *(["the leader"] if self._setup.leader else [])),
            radii=self._setup.radii,
            formed=self.formed,
            step=self._setup.control.reference == "step" and not hazards.world.walls,
            rigid=self._setup.is_rigid,
            doubt=snapshot.usual_doubt,
        )
        self._has_refused = False
        self._job.ask(Question(task, request, hazards, snapshot.time))

    def _heed(self, question: Question, answer: Plan | Refusal, paused: bool) -> None:
        task = question.task
        if isinstance(answer, Refusal) and (answer.lasting or not paused):
            self._generator.resume()
            if task.proposals:
                self._refuse(question, answer)
            elif not paused:
                self._hinder(question, answer)
            return
        self._goals.accept(task)
        if paused or isinstance(answer, Refusal):
            return
        if self._generator.in_frame:
            self._awaiting_room = (question, answer)
            self._generator.wait_at_fork()
        else:
            self._set_off(question, answer)

    def _refuse(self, question: Question, refusal: Refusal) -> None:
        reason = f"{self._target(question)} is refused, because {refusal.because}"
        if len(question.task.proposals) == 1:
            self._events.warn(reason)
        self._goals.refuse(question.task, reason)
        self._has_refused = True

    def _hinder(self, question: Question, refusal: Refusal) -> None:
        """There is no way to the active goal."""
        goal = question.task.goal
        self._generator.drop_plan()
        self._answered = question
        if isinstance(goal, Journey):
            where = spelled(goal.path.poses[-1, : self._setup.dimensions])
            verb = "cannot get" if refusal.lasting else "waits on its way"
            self.hindrance = f"The fleet {verb} to {where}, since {refusal.because}"
        else:
            self.hindrance = f"The robots hold short of their slots, because {refusal.because}"
        self._events.warn(self.hindrance)
        if refusal.lasting:
            self._goals.give_up(self.hindrance)

    def _set_off_if_room(self, question: Question, plan: Plan, world: World) -> None:
        """In a moving frame there may be walls. A plan that meets one waits for a wider place."""
        robots = cramped(plan, self._generator.reference.pose, world) & question.request.active
        if robots.any():
            names = self._setup.named(np.flatnonzero(robots))
            self.hindrance = f"The fleet waits for room between the walls, for {names} to pass"
        else:
            self._awaiting_room = None
            self._set_off(question, plan)

    def _set_off(self, question: Question, plan: Plan) -> None:
        task = question.task
        is_news = bool(task.proposals) or self._generator.plan is None
        self._generator.take(plan, task.goal, reshapes=task.shape is not None)
        self._goals.hold_at(plan.end_pose)
        self._answered = question
        self._checked = question.hazards
        self.formed = self.formed or isinstance(task.goal, Journey)
        self.hindrance = ""
        if plan.lookout is not None:
            self.hindrance = (
                f"Something that the lidars have seen at {spelled(plan.lookout)} closes the way, "
                "so the fleet goes to look"
            )
        if plan.remark:
            self._events.warn(plan.remark)
        if is_news and plan.lookout is None:
            self._tell_route(task, plan)

    def _tell_route(self, task: Task, plan: Plan) -> None:
        frames = Keyframes.joined(*(leg.frames for leg in plan.legs))
        if frames.routed[len(frames) // 2 :].any() and isinstance(task.goal, Journey):
            line = spaced(frames.poses[:, : self._setup.dimensions], _LINE_STEP)
            metres = _LINE_STEP * (len(line) - 1)
            if metres > _NOTABLE_ROUTE:
                news = f"The route is {metres:.0f} m long"
                self._events.tell("route", news, line=line.round(2).tolist())

    def _target(self, question: Question) -> str:
        """The shape and the place that were asked for, for a message."""
        request = question.request
        goal = request.goal
        name = (request.new_shape or request.start.shape).name
        if isinstance(goal, Journey):
            return f"The {name} at {spelled(goal.path.poses[-1, : self._setup.dimensions])}"
        return f"The {name}"
