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
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.script.simulated import SimulatedConnection

_ANSWER, _RESEND = 10.0, 0.2  # s for a request to be answered, and until it is sent again
_JOURNEY = 300.0  # s, which outlasts learning on the coarsest sensor
_JOURNEYS = ("goal", "path")
_HALTED = ("stopped", "failed", "landing", "landed")


class Connection(Protocol):
    """The way to a coordinator. Requests and news are those of ``Requests``."""

    def now(self) -> float: ...
    def send(self, request: dict[str, Any], /) -> None: ...
    def wait(self) -> dict[str, Any]: ...
    def latest(self) -> dict[str, Any]: ...
    def gain(self) -> Gain | None: ...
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
            from decomp_lqr_ros.nodes.connection import LiveConnection
        except ImportError:
            raise MissingExtraError("Without a sourced ROS 2, a live Fleet", "ros") from None
        self._begin(LiveConnection(namespace, timeout))
        atexit.register(self._at_exit)

    @classmethod
    def simulated(cls, scenario: str | PathLike[str] | None = None, *arguments: str) -> "Fleet":
        """A fleet in this process, from a ``scenario``'s file or name, and ``key:=value``s."""
        given = [] if scenario is None else [str(scenario)]
        given = [word if ":=" in word else f"scenario:={word}" for word in given]
        fleet = cls.__new__(cls)
        fleet._begin(SimulatedConnection(load_scenario([*given, *arguments])))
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
        self._journey(
            "path", [[_number(x), _number(y), z and _number(z), _number(heading)]], wait, timeout
        )

    def follow(
        self,
        points: Sequence[Sequence[float]] | Array,
        *,
        wait: bool = True,
        timeout: float = _JOURNEY,
    ) -> None:
        """Pass ``points`` in turn. Each is x and y, and then any heading."""
        if not all(np.shape(point) in ((2,), (3,)) for point in points):
            raise InputError("Each of a path's points is (x, y) or (x, y, heading)")
        poses = [[x, y, None, sum(rest)] for x, y, *rest in (map(_number, p) for p in points)]
        self._journey("path", poses, wait, timeout)

    def set_shape(
        self, shape: str | PathLike[str], *, wait: bool = True, timeout: float = _JOURNEY
    ) -> None:
        """Form a built-in shape, or that of a file on the coordinator's host."""
        self._journey("shape", str(shape), wait, timeout)

    def set_graph(self, graph: str | PathLike[str], *, timeout: float = _JOURNEY) -> None:
        """Change to a built-in graph or that of a file, with the optimal gain and no probing."""
        _going(self._live().latest())
        key = self._ask("graph", str(graph))
        self._until(lambda news: _done(_going(news), key), timeout, "The change of graph")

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
        """End the journey, and hold the formation where it is."""
        self._ask("cancel")

    def stop(self) -> None:
        """Brake every robot, until ``start``."""
        self._ask("stop")

    def start(self) -> None:
        """End a stop."""
        self._ask("start")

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
        key = self._ask("relearn")
        self._until(lambda news: _done(_going(news), key), timeout, "Learning")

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
        self._connection, self._open, self._halting = connection, True, False
        self._ids = (f"{prefix}-{k}" for prefix in [uuid.uuid4().hex[:8]] for k in count())

    def _live(self) -> Connection:
        if not self._open:
            raise FleetError("This Fleet is closed")
        return self._connection

    def _journey(self, kind: str, value: Any, wait: bool, timeout: float) -> None:
        """A journey that fails is cancelled, so that no robot drives on unwatched."""
        _duration("timeout", timeout)
        _going(self._live().latest())
        key = self._ask(kind, value)
        try:
            if wait:
                self._until(lambda news: _done(_going(news), key), timeout, "The journey")
        except FleetError:
            with suppress(FleetError):
                self._ask("cancel", key)
            raise

    def _ask(self, kind: str, value: Any = None) -> str:
        """Send a request until it is answered, and return its id."""
        connection, key = self._live(), next(self._ids)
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
    return f"The fleet is {news['phase']}" + f": {news['detail']}" * bool(news["detail"])


def _going(news: dict[str, Any]) -> dict[str, Any]:
    if news["phase"] in _HALTED:
        raise FleetError(_state(news) + ". Call start() to go on" * (news["phase"] == "stopped"))
    return news


def _done(news: dict[str, Any], key: str) -> bool:
    state, reason = news["outcomes"].get(key, ("given up", "The coordinator was restarted"))
    if state in ("refused", "given up"):
        raise FleetError(reason)
    return bool(state == "done")
