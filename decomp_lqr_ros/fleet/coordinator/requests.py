"""A script's requests and the answers to them, as plain values that fit into JSON."""

from collections.abc import Callable
from itertools import compress
from typing import Any, Protocol

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.robots.findings import FALSE_POSES
from decomp_lqr_ros.scenario.setup import Graph, pose_from

_FIGURES = ("time", "phase", "detail", "lead", "cost", "error", "worst", "uncertainty", "version")


class Loaders(Protocol):
    """Give a built-in shape or graph, or that of a file."""

    def shape(self, name: object, /) -> Shape: ...
    def graph(self, name: object, /) -> Graph: ...


class Requests:
    """Carries out each request once, however often it is sent. It reads files by ``loaders``."""

    def __init__(self, coordinator: Coordinator, loaders: Loaders) -> None:
        self._events = coordinator.events
        self._lifecycle = coordinator.lifecycle
        self._tracker = coordinator.tracker
        self._commands = coordinator.commands
        self._load = loaders

    def hear(self, request: dict[str, Any]) -> None:
        """Take in a request, which has an ``id``, a ``kind`` and perhaps a ``value``."""
        kind = str(request["kind"])
        self.once(str(request["id"]), lambda: self.begin(kind, request.get("value")))

    def once(self, key: str, begin: Callable[[], Command]) -> None:
        """Call ``begin``, unless the request ``key`` has been heard before."""
        if key not in self._commands.log.by_key:
            self._commands.log.remember(key, begin())

    def begin(self, kind: str, value: Any = None) -> Command:
        """Give the command of this ``kind``. An error in its ``value`` refuses it."""
        try:
            return self._begin(kind, value)
        except DecompLqrError as error:
            return self._commands.refuse(kind.capitalize(), str(error))

    def status_message(self, status: Status) -> dict[str, Any]:
        """The status, the recent commands in words, and the outcome of each recent request."""
        names = status.tuned.setup.names
        log = self._commands.log
        guided = status.guided
        shape = Placement(guided.shape.slots, guided.reference.pose)
        return {name: getattr(status, name) for name in _FIGURES} | {
            "names": names,
            "members": status.members.tolist(),
            "counted": status.counted.tolist(),
            "healthy": status.healthy.tolist(),
            "positions": np.where(status.known[:, None], status.positions, np.nan).tolist(),
            "troubles": {names[robot]: text for robot, text in status.troubles.items()},
            "warnings": self._events.warnings,
            "gain": status.tuned.gain_status,
            "shape": guided.shape.name,
            "in_shape": guided.settled,
            "pose": shape.fitted(status.positions, status.counted, turn=False).tolist(),
            "to_go": guided.to_go,
            "seconds_to_go": guided.to_go / guided.speed,
            "poses_to_go": len(guided.waypoints),
            "offered": self._offered(status),
            "command": log.latest.words if log.latest else "",
            "commands": [command.words for command in log.recent],
            "outcomes": {key: (each.state.value, each.reason) for key, each in log.by_key.items()},
            "withdrawn": [key for key, each in log.by_key.items() if each.withdrawn],
        }

    def _begin(self, kind: str, value: Any) -> Command:
        commands = self._commands
        match kind:
            case "path":
                return self._follow(value)
            case "velocity":
                return commands.drive(np.reshape(value, 4).astype(float))
            case "shape":
                return commands.set_shape(self._load.shape(value))
            case "graph":
                return commands.set_graph(self._load.graph(value))
            case "members":
                return commands.set_members(list(value))
            case "member":
                return self._set_member(*value)
            case "cancel":
                return self._cancel(value)
            case "start" | "stop" | "accept" | "relearn" | "forget" | "land" | "takeoff":
                command: Command = getattr(commands, kind)()
                return command
        return commands.refuse(kind.capitalize(), f"This fleet cannot {kind}")

    def _follow(self, rows: list[list[Any]]) -> Command:
        """Follow a path whose ``rows`` are x, y, z or None, the heading, and then any time."""
        poses = [pose_from((x, y, z or 0, heading), 3) for x, y, z, heading, *_ in rows]
        times = [row[4] for row in rows if len(row) > 4]
        return self._commands.follow(
            np.reshape(poses, (-1, 4)),
            times=np.reshape(times, len(rows)).astype(float) if times else None,
            level=all(row[2] is None for row in rows),
        )

    def _set_member(self, name: str, takes_part: bool) -> Command:
        """Change one robot's membership, and leave the others' as the fleet has them."""
        names = self._tracker.names
        others = [each for each in compress(names, self._tracker.members) if each != name]
        return self._commands.set_members([*others, name] if takes_part else others)

    def _cancel(self, key: str | None) -> Command:
        """Cancel the command of the request ``key``, or with none, whatever leads."""
        if key is None:
            self._commands.cancel()
        elif command := self._commands.log.by_key.get(key):
            command.cancel()
        receipt = Command("Cancel")
        receipt.succeed()
        return receipt

    def _offered(self, status: Status) -> list[str]:
        """The services that would have an effect."""
        lifecycle = self._lifecycle
        tracker = self._tracker
        runs = not lifecycle.why_not_running and status.phase != "learning"
        false_poses = [each.cause in FALSE_POSES for each in tracker.faults]
        retriable = len(status.troubles) > sum(false_poses)
        may_land = status.phase not in ("waiting", "landing", "landed")
        applies = {
            "stop": not (lifecycle.stopped or lifecycle.why_no_stop),
            "start": lifecycle.stopped or (runs and retriable and status.phase != "failed"),
            "accept": any(false_poses),
            "forget": status.world.whole.seen is not None or len(tracker.forgettable) > 0,
            "relearn": runs,
            "land": status.tuned.setup.takes_off and may_land,
            "takeoff": not lifecycle.why_no_takeoff,
        }
        return [name for name, yes in applies.items() if yes]
