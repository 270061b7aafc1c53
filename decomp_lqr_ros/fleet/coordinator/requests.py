"""A script's requests and the answers to them, as plain values that fit into JSON."""

from collections import OrderedDict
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
            self._tasks[key] = self.begin(request["kind"], request.get("value"))
        if len(self._tasks) > _KEPT:
            ended = (key for key, task in self._tasks.items() if task.state is not State.UNDER_WAY)
            del self._tasks[next(ended, key)]

    def begin(self, kind: str, value: Any = None) -> Task:
        """Carry one out, or set about it."""
        try:
            return self._begun(kind, value)
        except DecompLqrError as error:
            return Task(State.REFUSED, str(error))

    def news(self, status: Status) -> dict[str, Any]:
        """The status, and the outcome of each recent request."""
        return {name: getattr(status, name) for name in _FIGURES} | {
            "names": self._coordinator.machine.gains.setup.names,
            "members": status.members.tolist(),
            "counted": status.counted.tolist(),
            "positions": np.where(status.known[:, None], status.positions, np.nan).tolist(),
            "outcomes": {key: (task.state.value, task.reason) for key, task in self._tasks.items()},
        }

    def _begun(self, kind: str, value: Any) -> Task:
        coordinator, mission = self._coordinator, self._coordinator.mission
        setup = coordinator.machine.gains.setup
        if kind == "path":
            poses = [pose_from((x, y, z or 0, heading), 3) for x, y, z, heading in value]
            return mission.set_path(np.reshape(poses, (-1, 4)), all(p[2] is None for p in value))
        if kind == "velocity":
            return mission.drive(np.reshape(value, 4).astype(float))
        if kind == "shape":
            return mission.set_shape(self._load.shape(value))
        if kind == "graph":
            return coordinator.machine.set_graph(self._load.graph(value))
        if kind == "members":
            coordinator.roster.choose(list(value))
            return Task(State.DONE)
        if kind == "cancel":
            own = self._tasks.get(value)
            if value is None or (own is mission.tasks.journey and own.state is not State.REFUSED):
                mission.cancel("It was cancelled")
            return Task(State.DONE)
        known = kind in services(setup.takes_off)
        refusal = getattr(coordinator, kind)() if known else f"This fleet cannot {kind}"
        return Task(State.REFUSED if refusal else State.DONE, refusal)
