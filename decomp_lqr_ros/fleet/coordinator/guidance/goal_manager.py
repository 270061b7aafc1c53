"""The goal manager: commands in, one active goal with one outcome out.

A goal or a shape is first a *proposal*. It takes the active one's place only once the planner has
found a route, so a refusal leaves the fleet as it was. A leader rules out all other goals.
Otherwise a velocity wins while it keeps coming, and among goals and paths the newest wins.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.goals import (
    Drive,
    Follow,
    Goal,
    Hold,
    Journey,
    Pause,
)
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.lqr.matrices import Array, lengths

VELOCITY_TIMEOUT = 0.5
"""How long a velocity holds after it has come. Most senders send nothing when they stop."""

_NEAR = 1.0  # m by which a goal may move, and the plan that is being made is still of use


@dataclass(frozen=True, eq=False)
class Order:
    """A ``command``, and the journey or the shape that it asks for."""

    command: Command
    target: Journey | Shape


@dataclass(frozen=True, eq=False)
class Task:
    """What the planner is to reach: a ``goal``, in any new ``shape``.

    The planner's answer accepts or refuses the ``proposals``. With none, the task is the active
    goal's.
    """

    goal: Goal
    shape: Shape | None
    proposals: tuple[Order, ...]


class GoalManager:
    """Owns the active goal, and the proposals that may replace it.

    Attributes:
        goal: The active goal.
        command: The command that asked for it, if that is still open.
        reshaping: The change of shape that is under way, if any.
        revision: Counts the commands that ended early. A change of it ends the present motion.
    """

    def __init__(self, has_leader: bool) -> None:
        self.goal: Goal = Follow() if has_leader else Hold()
        self.command: Command | None = None
        self.reshaping: Order | None = None
        self.revision = 0
        self._proposals: list[Order] = []
        self._with_planner: tuple[Order, ...] = ()
        self._one_at_a_time = False

    @property
    def orders(self) -> list[Order]:
        """All open journeys and changes of shape, accepted or proposed, the oldest first."""
        orders = []
        if self.command and isinstance(self.goal, Journey):
            orders.append(Order(self.command, self.goal))
        if self.reshaping:
            orders.append(self.reshaping)
        return [order for order in (*orders, *self._proposals) if order.command.open]

    @property
    def journey(self) -> Journey | None:
        """The journey that was last asked for, and is not over."""
        targets = (order.target for order in reversed(self.orders))
        return next((target for target in targets if isinstance(target, Journey)), None)

    @property
    def shape(self) -> Shape | None:
        """The shape that was last asked for, and is not formed yet."""
        targets = (order.target for order in reversed(self.orders))
        return next((target for target in targets if isinstance(target, Shape)), None)

    @property
    def is_driven(self) -> bool:
        """Whether a velocity has come lately, and still holds."""
        holds = isinstance(self.goal, Drive) and self.goal.seconds > 0
        return holds and self.command is not None and self.command.open

    @property
    def has_proposals(self) -> bool:
        """Whether any command waits for the planner's answer."""
        return bool(self._proposals)

    def head_for(self, journey: Journey, command: Command) -> Command:
        """Propose a journey. The same path again changes nothing, and gets the first command."""
        others = [order for order in self.orders if isinstance(order.target, Journey)]
        latest = self.journey
        if latest and latest.path.same_as(journey.path):
            return others[-1].command
        for order in others:
            if order in self._proposals and not self._is_of_use(order, journey.path):
                order.command.cancel("A new goal took its place")
        self._proposals.append(Order(command, journey))
        return command

    def reshape(self, shape: Shape, command: Command) -> None:
        """Propose a shape."""
        for order in self._proposals:
            if isinstance(order.target, Shape):
                order.command.cancel("Another shape took its place")
        self._proposals.append(Order(command, shape))

    def drive(self, twist: Array, command: Command) -> Command:
        """Drive at ``twist`` for a short while. A stream of velocities is one command."""
        for order in self.orders:
            if isinstance(order.target, Journey):
                order.command.cancel("A velocity took over")
        if not (isinstance(self.goal, Drive) and self.command and self.command.open):
            self.command = command
            self.revision += 1
        self.goal = Drive(twist, VELOCITY_TIMEOUT if twist.any() else 0.0)
        return self.command

    def cancel(self) -> None:
        """Cancel the journey or the velocity. With neither, cancel a change of shape."""
        journeys = [order for order in self.orders if isinstance(order.target, Journey)]
        if self.command and isinstance(self.goal, Drive):
            self.command.cancel()
        else:
            for order in journeys or self.orders:
                order.command.cancel()

    def update(self, seconds: float, pause: Pause | None) -> None:
        """Let a tick pass. A command that has ended, for any reason, leaves no goal behind."""
        if isinstance(self.goal, Drive):
            self.goal = replace(self.goal, seconds=self.goal.seconds - seconds)
            if pause and self.command:
                self.command.give_up(pause.failure or f"No velocity holds until {pause.until}")
        for order in self.orders:
            if pause is None:
                order.command.proceed()
            elif not pause.failure:
                order.command.wait(pause.until)
            elif order in self._proposals:
                order.command.refuse(pause.failure)
            else:
                order.command.give_up(pause.failure)
        self._proposals = [order for order in self._proposals if order.command.open]
        if self.command and not self.command.open:
            self.goal = Hold()
            self.command = None
            self.revision += 1
        if self.reshaping and not self.reshaping.command.open:
            self.reshaping = None
            self.revision += 1

    def next_task(self, with_proposals: bool) -> Task:
        """What to plan next. A goal and a shape that came together are first tried together."""
        journeys = [order for order in self._proposals if isinstance(order.target, Journey)]
        for order in journeys[:-1]:
            order.command.cancel("A new goal took its place")
            self._proposals.remove(order)
        proposals = self._proposals if with_proposals else []
        self._with_planner = tuple(proposals[:1] if self._one_at_a_time else proposals)
        goal = self.goal
        shape = None
        for order in filter(None, (self.reshaping, *self._with_planner)):
            if isinstance(order.target, Journey):
                goal = order.target
            else:
                shape = order.target
        return Task(goal, shape, self._with_planner)

    def accept(self, task: Task) -> None:
        """Make the task's proposals the active goal and shape."""
        self._one_at_a_time = False
        for order in task.proposals:
            if isinstance(order.target, Journey):
                if self.command and isinstance(self.goal, Drive):
                    self.command.succeed()
                elif self.command:
                    self.command.cancel("A new goal took its place")
                self.goal = order.target
                self.command = order.command
            else:
                if self.reshaping:
                    self.reshaping.command.cancel("Another shape took its place")
                self.reshaping = order
            self._proposals.remove(order)

    def refuse(self, task: Task, reason: str) -> None:
        """Refuse the task's proposal. Two that failed together are judged again, each alone."""
        self._one_at_a_time = len(task.proposals) > 1
        if self._one_at_a_time:
            return
        for order in task.proposals:
            order.command.refuse(reason)
            self._proposals.remove(order)

    def hold_at(self, pose: Array) -> None:
        """Note the pose at which a fleet with no command stands."""
        if isinstance(self.goal, Hold):
            self.goal = Hold(pose)

    def pass_station(self, path: Path | None, station: float) -> None:
        """Note how far the reference has come along ``path``, if that is the journey's."""
        goal = self.goal
        if isinstance(goal, Journey) and goal.path is path and station > goal.station:
            self.goal = replace(goal, station=station)

    def inspect(self, place: Array) -> None:
        """Note that the obstacle at ``place``, seen from close by, still blocks the journey."""
        if isinstance(self.goal, Journey):
            self.goal = replace(self.goal, inspected=(*self.goal.inspected, place))

    def arrive(self, pose: Array | None, remark: str) -> None:
        """End the journey or the velocity with success, and hold at ``pose``."""
        if self.command:
            self.command.succeed(remark)
        self.goal = Hold(pose)
        self.command = None

    def finish_shape(self) -> None:
        """End the change of shape with success."""
        if self.reshaping:
            self.reshaping.command.succeed()
        self.reshaping = None

    def give_up(self, reason: str) -> None:
        """End the active journey and change of shape, which cannot be finished."""
        if self.command and isinstance(self.goal, Journey):
            self.command.give_up(reason)
        if self.reshaping:
            self.reshaping.command.give_up(reason)

    def _is_of_use(self, order: Order, path: Path) -> bool:
        """Whether the plan that is being made for ``order`` ends near the end of a new ``path``.

        Such a plan is left to finish. Otherwise a goal that keeps moving would never get one.
        """
        if order not in self._with_planner or not isinstance(order.target, Journey):
            return False
        return bool(lengths(np.subtract(order.target.path.poses[-1], path.poses[-1])) < _NEAR)
