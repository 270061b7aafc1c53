"""The scenario's own commands: its ``path`` at the start, and each entry of its ``schedule``."""

from dataclasses import dataclass

from decomp_lqr_ros.fleet.coordinator.commands import Commands
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True)
class ScheduleMemory:
    """What the schedule keeps across a restart. The fields are those of ``Schedule``."""

    done: int
    path_failure: str


class Schedule:
    """Gives the scenario's commands when they are due.

    Attributes:
        done: The number of entries that have been given, or None until the run has begun.
        path: The command to follow the scenario's path, once it is given.
    """

    def __init__(self, setup: Setup, commands: Commands, memory: ScheduleMemory | None) -> None:
        self._setup = setup
        self._commands = commands
        self._earlier_failure = memory.path_failure if memory else ""
        self.done = memory.done if memory else None
        self.path: Command | None = None

    @property
    def path_failure(self) -> str:
        """Why the scenario's path was not followed, if that is so."""
        return self.path.reason if self.path and self.path.failed else self._earlier_failure

    def recognise(self, target: Journey | Shape, command: Command) -> None:
        """Note the ``command`` from before a restart, if its ``target`` is the scenario's path."""
        path = self._setup.path
        if path and isinstance(target, Journey) and target.path.same_as(path):
            self.path = command

    def update(self, time: float) -> None:
        """Give the commands that are due at the run's ``time``."""
        if self.done is None:
            self.done = 0
            if path := self._setup.path:
                self.path = self._commands.follow(path.poses, path.times)
        for entry in self._setup.schedule[self.done :]:
            if entry.time > time:
                break
            self.done += 1
            if entry.shape:
                self._commands.set_shape(entry.shape)
            if entry.graph:
                self._commands.set_graph(entry.graph)
            if entry.goal is not None:
                self._commands.go_to(entry.goal)
