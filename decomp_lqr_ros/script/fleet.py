"""``Fleet``: the same calls for a live fleet and a simulated one."""

import atexit
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from itertools import compress, count
from numbers import Real
from os import PathLike
from typing import Any, Protocol

import numpy as np

from decomp_lqr_ros.errors import FleetError, InputError, MissingExtraError
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.script.simulated import SimulatedConnection

_ANSWER, _RESEND = 10.0, 0.2  # s for a request to be answered, and until it is sent again
_JOURNEY = 300.0  # s, which outlasts learning on the coarsest sensor
_JOURNEYS = ("goal", "path")
_HALTED = {
    "stopped": "Call start() to go on",
    "failed": "Call relearn() to try again",
    "landing": "Call takeoff() to go on",
    "landed": "Call takeoff() to go on",
}


class Connection(Protocol):
    """The way to a coordinator. Requests and news are those of ``Requests``."""

    def now(self) -> float: ...
    def send(self, request: dict[str, Any], /) -> None: ...
    def wait(self) -> dict[str, Any]: ...
    def latest(self) -> dict[str, Any]: ...
    def gain(self) -> Gain | None: ...
    def true_positions(self) -> Array: ...
    def close(self) -> None: ...


@dataclass(frozen=True)
class FleetStatus:
    """The ``phase`` and what leads, with the RMS and the ``worst`` distance from the slots."""

    time: float
    phase: str
    detail: str
    lead: str
    cost: float
    error: float
    worst: float
    uncertainty: float


class Fleet:
    """The fleet that runs in a ``namespace``, which is waited for ``timeout`` seconds.

    Calls return when they are done. They raise ``FleetError`` with the reason if they are refused,
    given up or timed out. Ctrl-C stops the robots.
    """

    _open: bool
    _halting: bool

    def __init__(self, namespace: str | None = None, timeout: float = 30.0) -> None:
        try:
            from decomp_lqr_ros.nodes.clients.connection import LiveConnection
        except ImportError:
            raise MissingExtraError("Without a sourced ROS 2, a live Fleet", "ros") from None
        self._begin(LiveConnection(namespace, timeout))
        atexit.register(self._at_exit)

    @classmethod
    def simulated(
        cls,
        scenario: str | PathLike[str] | None = None,
        *arguments: str,
        controller: Law | type | str | None = None,
    ) -> "Fleet":
        """A fleet in this process, from a ``scenario``'s file or name, and ``key:=value``s.

        With ``out:=``, it leaves a run folder and a report when it is closed. A ``controller``
        is a function or a class, or the name of one as that key takes it.
        """
        if isinstance(controller, str):
            return cls.simulated(scenario, *arguments, f"controller:={controller}")
        if not (controller is None or callable(controller)):
            raise InputError(f"controller must be a function or a class, but is {controller!r}")
        given = [] if scenario is None else [str(scenario)]
        given = [word if ":=" in word else f"scenario:={word}" for word in given]
        fleet = cls.__new__(cls)
        loaded = load_scenario([*given, *arguments])
        fleet._begin(SimulatedConnection(loaded, controller))
        if loaded.out:
            atexit.register(fleet._at_exit)
        return fleet

    def __enter__(self) -> "Fleet":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self._halt()
        elif kind and self._open:
            with suppress(FleetError):
                self.cancel()
        self.close()

    def close(self) -> None:
        """End the connection. A live fleet goes on holding its formation."""
        if self._open:
            self._open = False
            atexit.unregister(self._at_exit)
            self._connection.close()

    @property
    def status(self) -> FleetStatus:
        """The present one."""
        news = self._live().latest()
        return FleetStatus(*(news[field.name] for field in fields(FleetStatus)))

    @property
    def names(self) -> list[str]:
        """The robots', in the order of their positions."""
        return list(self._live().latest()["names"])

    @property
    def members(self) -> list[str]:
        """The names of the robots that are to take part."""
        news = self._live().latest()
        return list(compress(news["names"], news["members"]))

    @property
    def positions(self) -> Array:
        """``(N, dimensions)``, as the fleet estimates them. A robot never heard has NaN."""
        return np.array(self._live().latest()["positions"])

    @property
    def true_positions(self) -> Array:
        """``(N, dimensions)``, as only a simulation knows them."""
        return self._live().true_positions()

    @property
    def cost(self) -> float:
        """The running cost."""
        return self.status.cost

    @property
    def gain(self) -> Gain | None:
        """The active gain, or None before one is learned."""
        return self._live().gain()

    def go_to(
        self,
        x: float,
        y: float,
        heading: float = 0.0,
        *,
        z: float | None = None,
        wait: bool = True,
        timeout: float = _JOURNEY,
    ) -> None:
        """Move the shape's origin there. With no ``z``, drones keep their height."""
        pose = [_number(x), _number(y), None if z is None else _number(z), _number(heading)]
        self._carry_out("path", [pose], "The journey", timeout, wait)

    def follow(
        self,
        points: Sequence[Sequence[float]] | Array,
        *,
        times: Sequence[float] | Array | None = None,
        wait: bool = True,
        timeout: float = _JOURNEY,
    ) -> None:
        """Pass ``points`` in turn, at any ``times``. Each is x and y, and then any heading."""
        if not all(np.shape(point) in ((2,), (3,)) for point in points):
            raise InputError("Each of a path's points is (x, y) or (x, y, heading)")
        poses = [[x, y, None, sum(rest)] for x, y, *rest in (map(_number, p) for p in points)]
        if times is not None:
            if np.shape(times) != (len(poses),):
                raise InputError(f"times must have one number for each of the {len(poses)} points")
            poses = [[*pose, time] for pose, time in zip(poses, times, strict=True)]
        self._carry_out("path", poses, "The journey", timeout, wait)

    def set_shape(
        self, shape: str | PathLike[str], *, wait: bool = True, timeout: float = _JOURNEY
    ) -> None:
        """Form a built-in shape, or that of a file on the coordinator's host."""
        self._carry_out("shape", str(shape), "The change of shape", timeout, wait)

    def set_graph(self, graph: str | PathLike[str], *, timeout: float = _JOURNEY) -> None:
        """Change to a built-in graph or that of a file, with the optimal gain and no probing."""
        self._carry_out("graph", str(graph), "The change of graph", timeout)

    def set_members(
        self, names: Sequence[str], *, wait: bool = True, timeout: float = _JOURNEY
    ) -> None:
        """Let these agents take part, and no others. It waits until they are in formation."""
        if wait:
            _going(self._live().latest())
        self._ask("members", [names] if isinstance(names, str) else [*map(str, names)])
        if wait:
            self._until(lambda news: _going(news)["counted"] == news["members"], timeout, "Joining")
            self.wait_until_formed(timeout)

    def drive(
        self, x: float, y: float = 0.0, turn: float = 0.0, *, seconds: float, z: float = 0.0
    ) -> None:
        """Move at a velocity in the shape's frame, for so many ``seconds``, and come to rest."""
        seconds = _duration("seconds", seconds)
        if self.status.lead in _JOURNEYS:
            self.cancel()
        self.wait_until_formed()
        end = self.status.time + seconds
        while _going(self._live().latest())["time"] < end:
            self._ask("velocity", [*map(_number, (x, y, z, turn))])
        self._ask("velocity", [0, 0, 0, 0])
        self._until(lambda news: _going(news)["phase"] == "holding", _JOURNEY, "Coming to rest")

    def cancel(self) -> None:
        """End the journey, or else a change of shape, and hold the formation where it is."""
        self._ask("cancel")

    def stop(self) -> None:
        """Brake every robot, until ``start``."""
        self._ask("stop")

    def start(self) -> None:
        """End a stop, and let robots that were blocked try again."""
        self._ask("start")

    def accept(self) -> None:
        """Believe the poses that have jumped."""
        self._ask("accept")

    def forget(self) -> None:
        """Forget what lidars have seen, and the places of robots that are let go and silent."""
        self._ask("forget")

    def land(self, timeout: float = _JOURNEY) -> None:
        """Land drones."""
        self._ask("land")
        self._until(lambda news: news["phase"] == "landed", timeout, "Landing")

    def takeoff(self, timeout: float = _JOURNEY) -> None:
        """Take off again, and form."""
        self._ask("takeoff")
        self.wait_until_formed(timeout)

    def relearn(self, timeout: float = _JOURNEY) -> None:
        """Probe, and learn the gain anew."""
        self._carry_out("relearn", None, "Learning", timeout)

    def wait(self, seconds: float) -> None:
        """Let the fleet's time pass."""
        end = self.status.time + _duration("seconds", seconds)
        self._until(lambda news: news["time"] >= end, 10 * seconds + _JOURNEY, "Waiting")

    def wait_until_formed(self, timeout: float = _JOURNEY) -> None:
        """Wait until there is a gain, any journey is over, and every robot is on its slot."""

        def formed(news: dict[str, Any]) -> bool:
            there = _going(news)["phase"] in ("holding", "moving") and news["in_shape"]
            return bool(there and news["lead"] not in _JOURNEYS)

        self._until(formed, timeout, "Forming")

    def _begin(self, connection: Connection) -> None:
        self._connection = connection
        self._open = True
        self._halting = False
        self._ids = (f"{prefix}-{k}" for prefix in [uuid.uuid4().hex[:8]] for k in count())

    def _live(self) -> Connection:
        if not self._open:
            raise FleetError("This Fleet is closed")
        return self._connection

    def _carry_out(
        self, kind: str, value: Any, what: str, timeout: float, wait: bool = True
    ) -> None:
        """A command whose wait is cut short is cancelled, so that nothing goes on unseen."""
        _duration("timeout", timeout)
        if kind != "relearn":  # which is the way on for a fleet that has failed
            _going(self._live().latest())
        key = self._ask(kind, value)

        def is_done(news: dict[str, Any]) -> bool:
            done = _done(news, key)
            if not done:
                _going(news)
            return done

        try:
            if wait:
                self._until(is_done, timeout, what)
        except (FleetError, KeyboardInterrupt):
            with suppress(FleetError):
                self._ask("cancel", key)
            raise

    def _ask(self, kind: str, value: Any = None) -> str:
        """Send a request until it is answered, and return its id."""
        connection = self._live()
        key = next(self._ids)
        connection.send(request := {"id": key, "kind": kind, "value": _plain(value)})
        sent = connection.now()

        def answered(news: dict[str, Any]) -> bool:
            nonlocal sent
            if key not in news["outcomes"] and connection.now() > sent + _RESEND:
                connection.send(request)
                sent = connection.now()
            return key in news["outcomes"]

        _done(self._until(answered, _ANSWER, f"The request to {kind}"), key)
        return key

    def _until(
        self, holds: Callable[[dict[str, Any]], bool], timeout: float, what: str
    ) -> dict[str, Any]:
        connection = self._live()
        deadline = connection.now() + _duration("timeout", timeout)
        try:
            while not holds(news := connection.wait()):
                if connection.now() > deadline:
                    raise FleetError(f"{what} took over {timeout:g} s. {_state(news)}")
        except KeyboardInterrupt:
            self._halt()
            raise
        return news

    def _halt(self) -> None:
        if self._open and not self._halting:
            self._halting = True
            with suppress(FleetError):
                self.stop()
                self.cancel()
            self._halting = False

    def _at_exit(self) -> None:
        if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            self._halt()
        self.close()


def _plain(value: Any) -> Any:
    """With numbers as floats, whatever their types were."""
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return value if value is None or isinstance(value, str) else _number(value)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"Expected a number, but found {value!r}") from None


def _duration(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of seconds, 0 or more, but is {value!r}")
    return float(value)


def _state(news: dict[str, Any]) -> str:
    phase = f"The fleet is {news['phase']}"
    return f"{phase}: {news['detail']}" if news["detail"] else phase


def _going(news: dict[str, Any]) -> dict[str, Any]:
    if news["phase"] in _HALTED:
        raise FleetError(f"{_state(news)}. {_HALTED[news['phase']]}")
    return news


def _done(news: dict[str, Any], key: str) -> bool:
    state, reason = news["outcomes"].get(key, ("given up", "The coordinator was restarted"))
    if state in ("refused", "given up"):
        raise FleetError(reason)
    return bool(state == "done")
