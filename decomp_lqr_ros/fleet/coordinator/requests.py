"""A script's requests and the answers to them, as plain values that fit into JSON."""

from collections import OrderedDict
from functools import partial
from typing import Any, Protocol

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.fleet.coordinator.tasks import State, Task
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.scenario.setup import Graph, pose_from
from decomp_lqr_ros.scenario.topics import services

_KEPT = 20  # requests whose outcome is still told
_FIGURES = ("time", "phase", "detail", "lead", "cost", "error", "worst", "uncertainty", "version")
_TRACKING = ("forming", "moving", "holding")
_LASTING = {
    "relearn": ("learning", _TRACKING),
    "takeoff": ("rising", (*_TRACKING, "learning")),
    "land": ("landing", ("landed",)),
}
"""The services that take time: the phase while each does, and those that follow its success."""


class Loaders(Protocol):
    """Give a built-in shape or graph, or that of a file."""

    def shape(self, name: object, /) -> Shape: ...
    def graph(self, name: object, /) -> Graph: ...


class Requests:
    """Carries out each request once, however often it is sent. It reads files by ``loaders``."""

    def __init__(self, coordinator: Coordinator, loaders: Loaders) -> None:
        self._coordinator, self._load = coordinator, loaders
        self._tasks: OrderedDict[str, Task] = OrderedDict()

    def hear(self, request: dict[str, Any]) -> None:
        """Take in one with an ``id``, a ``kind`` and any ``value``."""
        if (key := str(request["id"])) not in self._tasks:
            self._tasks[key] = self.begin(str(request["kind"]), request.get("value"))
        if len(self._tasks) > _KEPT:
            ended = (key for key, task in self._tasks.items() if task.state is not State.UNDER_WAY)
            del self._tasks[next(ended, key)]

    def begin(self, kind: str, value: Any = None) -> Task:
        """Carry one out, or set about it. The mission's account gets its outcome."""
        account, what = self._coordinator.mission.account, kind.capitalize()
        try:
            if task := self._steered(kind, value):
                return task
            return account.note(what, self._commanded(kind, value), steers=kind == "graph")
        except DecompLqrError as error:
            return account.note(what, Task(State.REFUSED, str(error)))

    def news(self, status: Status) -> dict[str, Any]:
        """The status, and the outcome of the last command and of each recent request."""
        coordinator = self._coordinator
        gains, mission = coordinator.machine.gains, coordinator.mission
        return {name: getattr(status, name) for name in _FIGURES} | {
            "names": gains.setup.names,
            "members": status.members.tolist(),
            "counted": status.counted.tolist(),
            "positions": np.where(status.known[:, None], status.positions, np.nan).tolist(),
            "troubles": {gains.setup.names[i]: text for i, text in status.troubles.items()},
            "warnings": coordinator.events.warnings,
            "gain": gains.words,
            "shape": mission.shape.name,
            "in_shape": mission.in_shape,
            "to_go": mission.to_go,
            "offered": self._offered(status),
            "command": mission.account.words,
            "outcomes": {key: (task.state.value, task.reason) for key, task in self._tasks.items()},
        }

    def _offered(self, status: Status) -> list[str]:
        """The services that would have an effect."""
        stopped, down = self._coordinator.stopped, status.phase in ("landing", "landed")
        under_way = status.phase not in ("waiting", "rising", "learning") and not (stopped or down)
        drones = self._coordinator.machine.gains.setup.altitude is not None
        applies = {
            "stop": not stopped and status.phase != "landed",
            "start": stopped or (under_way and bool(status.troubles)),
            "relearn": under_way,
            "land": drones and status.phase != "waiting" and not down,
            "takeoff": down,
        }
        return [name for name, yes in applies.items() if yes]

    def _steered(self, kind: str, value: Any) -> Task | None:
        """The requests that the mission gives its own account of."""
        mission = self._coordinator.mission
        if kind == "path":
            poses = [pose_from((x, y, z or 0, heading), 3) for x, y, z, heading in value]
            return mission.set_path(np.reshape(poses, (-1, 4)), all(p[2] is None for p in value))
        if kind == "velocity":
            return mission.drive(np.reshape(value, 4).astype(float))
        if kind == "shape":
            return mission.set_shape(self._load.shape(value))
        if kind == "cancel":
            own = self._tasks.get(value)
            if value is None or (own is mission.tasks.journey and own.state is not State.REFUSED):
                mission.cancel("It was cancelled")
            return Task(State.DONE)
        return None

    def _commanded(self, kind: str, value: Any) -> Task:
        coordinator, gains = self._coordinator, self._coordinator.machine.gains
        if kind == "graph":
            return coordinator.machine.set_graph(self._load.graph(value))
        if kind == "members":
            coordinator.roster.choose(list(value))
            return Task(State.DONE)
        version, known = gains.version, kind in services(gains.setup.takes_off)
        if refusal := getattr(coordinator, kind)() if known else f"This fleet cannot {kind}":
            return Task(State.REFUSED, refusal)
        if kind not in _LASTING:
            return Task(State.DONE)
        coordinator.mission.account.watch(partial(self._concludes, kind, task := Task(), version))
        return task

    def _concludes(self, kind: str, task: Task, version: int, phase: str) -> bool:
        """End the task once its phase is over. ``version`` is the gain's when it began."""
        machine, (lasting, ends) = self._coordinator.machine, _LASTING[kind]
        if phase in (lasting, "lost"):
            return False
        if phase not in ends:
            why = machine.failure.reason if machine.failure else f"The fleet is {phase} now"
            task.end(State.GIVEN_UP, why)
        elif kind == "relearn" and machine.gains.version == version:
            task.end(State.DONE, f"The gain is kept: {machine.kept_because}")
        else:
            task.end(State.DONE, "A new gain is active" * (kind == "relearn"))
        return True
