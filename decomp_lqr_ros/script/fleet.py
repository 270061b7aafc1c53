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

StatusMessage = dict[str, Any]
"""The coordinator's status for clients, which has the outcomes of their requests."""

_ANSWER_TIMEOUT = 10.0  # s for a request to be answered
_RESEND_AFTER = 0.2  # s without an answer
_DEFAULT_TIMEOUT = 300.0  # s, which outlasts learning on the coarsest sensor
_JOURNEYS = ("goal", "path")  # the values of a status's lead that come to an end by themselves
_ADVICE_WHEN_HALTED = {
    "stopped": "Call start() to go on",
    "failed": "Call relearn() to try again",
    "landing": "Call takeoff() to go on",
    "landed": "Call takeoff() to go on",
}


class Connection(Protocol):
    """A link to a live or a simulated coordinator, whose ``Requests`` define the messages."""

    def now(self) -> float:
        """The time in seconds, on the clock by which calls time out."""

    def send(self, request: dict[str, Any], /) -> None:
        """Send a request once. It may be lost."""

    def wait(self) -> StatusMessage:
        """Wait for the next status message, and return it."""

    def latest(self) -> StatusMessage:
        """The last status message."""

    def gain(self) -> Gain | None:
        """The active gain, if there is one."""

    def true_positions(self) -> Array:
        """The true positions ``(N, dimensions)``, which only a simulation knows."""

    def close(self) -> None:
        """End the connection."""


@dataclass(frozen=True)
class FleetStatus:
    """The fleet at one ``time``, in seconds.

    Attributes:
        phase: What the fleet is doing, such as "learning", "moving" or "holding".
        detail: What it waits for or what is wrong, in words.
        lead: What leads it, such as "goal" or "velocity", or "" if nothing does.
        cost: The running cost.
        error: The RMS distance from the slots, in metres.
        worst: The largest distance from a slot, in metres.
        uncertainty: By how many metres the estimated positions may be off.
    """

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
        if scenario is not None:
            first = str(scenario)  # which may itself be a key:=value
            arguments = (first if ":=" in first else f"scenario:={first}", *arguments)
        loaded = load_scenario(list(arguments))
        fleet = cls.__new__(cls)  # __init__ would connect to a live fleet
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
        """The fleet's present status."""
        status = self._open_connection().latest()
        return FleetStatus(**{field.name: status[field.name] for field in fields(FleetStatus)})

    @property
    def names(self) -> list[str]:
        """The robots' names, in the order of ``positions``."""
        return list(self._open_connection().latest()["names"])

    @property
    def members(self) -> list[str]:
        """The names of the robots that are to take part."""
        status = self._open_connection().latest()
        return list(compress(status["names"], status["members"]))

    @property
    def positions(self) -> Array:
        """The estimated positions, ``(N, dimensions)``. A robot that was never heard has NaN."""
        return np.array(self._open_connection().latest()["positions"])

    @property
    def true_positions(self) -> Array:
        """The true positions, ``(N, dimensions)``, which only a simulation knows."""
        return self._open_connection().true_positions()

    @property
    def cost(self) -> float:
        """The running cost."""
        return self.status.cost

    @property
    def gain(self) -> Gain | None:
        """The active gain, or None before one is learned."""
        return self._open_connection().gain()

    def go_to(
        self,
        x: float,
        y: float,
        heading: float = 0.0,
        *,
        z: float | None = None,
        wait: bool = True,
        timeout: float = _DEFAULT_TIMEOUT,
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
        timeout: float = _DEFAULT_TIMEOUT,
    ) -> None:
        """Pass ``points`` in turn, at any ``times``. Each is x and y, and then any heading."""
        if not all(np.shape(point) in ((2,), (3,)) for point in points):
            raise InputError("Each of a path's points is (x, y) or (x, y, heading)")
        poses = [_pose(*point) for point in points]
        if times is not None:
            if np.shape(times) != (len(poses),):
                raise InputError(f"times must have one number for each of the {len(poses)} points")
            poses = [[*pose, time] for pose, time in zip(poses, times, strict=True)]
        self._carry_out("path", poses, "The journey", timeout, wait)

    def set_shape(
        self, shape: str | PathLike[str], *, wait: bool = True, timeout: float = _DEFAULT_TIMEOUT
    ) -> None:
        """Form a built-in shape, or that of a file on the coordinator's host."""
        self._carry_out("shape", str(shape), "The change of shape", timeout, wait)

    def set_graph(self, graph: str | PathLike[str], *, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Change to a built-in graph or that of a file, with the optimal gain and no probing."""
        self._carry_out("graph", str(graph), "The change of graph", timeout)

    def set_members(
        self, names: Sequence[str], *, wait: bool = True, timeout: float = _DEFAULT_TIMEOUT
    ) -> None:
        """Let these agents take part, and no others. It waits until they are in formation."""
        if wait:
            _check_not_halted(self._open_connection().latest())
        self._request("members", [names] if isinstance(names, str) else list(map(str, names)))
        if wait:
            self._wait_until(_members_have_joined, timeout, "Joining")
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
        while True:
            status = self._open_connection().latest()
            _check_not_halted(status)
            if status["time"] >= end:
                break
            self._request("velocity", [_number(x), _number(y), _number(z), _number(turn)])
        self._request("velocity", [0, 0, 0, 0])
        self._wait_until(_is_holding, _DEFAULT_TIMEOUT, "Coming to rest")

    def cancel(self) -> None:
        """End the journey, or else a change of shape, and hold the formation where it is."""
        self._request("cancel")

    def stop(self) -> None:
        """Brake every robot, until ``start``."""
        self._request("stop")

    def start(self) -> None:
        """End a stop, and let robots that were blocked try again."""
        self._request("start")

    def accept(self) -> None:
        """Accept the poses that have jumped as valid."""
        self._request("accept")

    def forget(self) -> None:
        """Forget what lidars have seen, and the places of robots that are let go and silent."""
        self._request("forget")

    def land(self, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Land drones."""
        self._request("land")
        self._wait_until(lambda status: status["phase"] == "landed", timeout, "Landing")

    def takeoff(self, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Take off again, and form."""
        self._request("takeoff")
        self.wait_until_formed(timeout)

    def relearn(self, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Probe, and learn the gain anew."""
        self._carry_out("relearn", None, "Learning", timeout)

    def wait(self, seconds: float) -> None:
        """Let the fleet's time pass."""
        end = self.status.time + _duration("seconds", seconds)
        self._wait_until(
            lambda status: status["time"] >= end, 10 * seconds + _DEFAULT_TIMEOUT, "Waiting"
        )

    def wait_until_formed(self, timeout: float = _DEFAULT_TIMEOUT) -> None:
        """Wait until there is a gain, any journey is over, and every robot is on its slot."""
        self._wait_until(_is_formed, timeout, "Forming")

    def _begin(self, connection: Connection) -> None:
        self._connection = connection
        self._open = True
        self._halting = False
        prefix = uuid.uuid4().hex[:8]  # so that two scripts' requests cannot be confused
        self._ids = (f"{prefix}-{number}" for number in count())

    def _open_connection(self) -> Connection:
        if not self._open:
            raise FleetError("This Fleet is closed")
        return self._connection

    def _carry_out(
        self, kind: str, value: Any, what: str, timeout: float, wait: bool = True
    ) -> None:
        """Request a command, and ``wait`` until it is done. ``what`` names it in an error.

        A command whose wait is cut short is cancelled, so that nothing goes on unseen.
        """
        _duration("timeout", timeout)
        if kind != "relearn":  # which is how a fleet that has failed goes on
            _check_not_halted(self._open_connection().latest())
        request_id = self._request(kind, value)

        def is_done(status: StatusMessage) -> bool:
            if _checked_state(status, request_id) == "done":
                return True
            _check_not_halted(status)
            return False

        try:
            if wait:
                self._wait_until(is_done, timeout, what)
        except (FleetError, KeyboardInterrupt):
            with suppress(FleetError):
                self._request("cancel", request_id)
            raise

    def _request(self, kind: str, value: Any = None) -> str:
        """Send a request until it is answered, and return its id. Raise if it is refused."""
        connection = self._open_connection()
        request_id = next(self._ids)
        request = {"id": request_id, "kind": kind, "value": _with_floats(value)}
        connection.send(request)
        sent_at = connection.now()

        def is_answered(status: StatusMessage) -> bool:
            nonlocal sent_at
            if request_id in status["outcomes"]:
                return True
            if connection.now() > sent_at + _RESEND_AFTER:
                connection.send(request)
                sent_at = connection.now()
            return False

        status = self._wait_until(is_answered, _ANSWER_TIMEOUT, f"The request to {kind}")
        _checked_state(status, request_id)
        return request_id

    def _wait_until(
        self, holds: Callable[[StatusMessage], bool], timeout: float, what: str
    ) -> StatusMessage:
        """Return the first status of which a condition ``holds``. Ctrl-C stops the robots."""
        connection = self._open_connection()
        deadline = connection.now() + _duration("timeout", timeout)
        try:
            while not holds(status := connection.wait()):
                if connection.now() > deadline:
                    raise FleetError(f"{what} took over {timeout:g} s. {_phase_in_words(status)}")
        except KeyboardInterrupt:
            self._halt()
            raise
        return status

    def _halt(self) -> None:
        """Stop the robots and cancel their journey. A second Ctrl-C does not begin this anew."""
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


def _with_floats(value: Any) -> Any:
    """A request's value with its numbers as floats, whatever their types were."""
    if isinstance(value, list):
        return [_with_floats(each) for each in value]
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


def _pose(x: float, y: float, heading: float = 0.0) -> list[Any]:
    """A waypoint as a request gives it. With no z, drones keep their height."""
    return [_number(x), _number(y), None, _number(heading)]


def _phase_in_words(status: StatusMessage) -> str:
    phase = f"The fleet is {status['phase']}"
    return f"{phase}: {status['detail']}" if status["detail"] else phase


def _check_not_halted(status: StatusMessage) -> None:
    """Raise ``FleetError`` if the fleet is in a phase that only a command can end."""
    if advice := _ADVICE_WHEN_HALTED.get(status["phase"]):
        raise FleetError(f"{_phase_in_words(status)}. {advice}")


def _members_have_joined(status: StatusMessage) -> bool:
    _check_not_halted(status)
    return bool(status["counted"] == status["members"])


def _is_holding(status: StatusMessage) -> bool:
    _check_not_halted(status)
    return bool(status["phase"] == "holding")


def _is_formed(status: StatusMessage) -> bool:
    _check_not_halted(status)
    in_shape = status["phase"] in ("holding", "moving") and status["in_shape"]
    return bool(in_shape and status["lead"] not in _JOURNEYS)


def _checked_state(status: StatusMessage, request_id: str) -> str:
    """The state of a request. Raise ``FleetError`` if it was refused, given up or lost."""
    if request_id not in status["outcomes"]:
        raise FleetError("The coordinator was restarted")
    state, reason = status["outcomes"][request_id]
    if state in ("refused", "given up"):
        raise FleetError(reason)
    return str(state)
