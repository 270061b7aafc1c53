"""Calls a law at each tick, and judges whether its answers can steer.

The coordinator runs it, so there is one law for the whole fleet, however many hosts there are.
The LQR gain K* gets its states by way of the coordinator too, so both work with the same delay.
"""

from dataclasses import dataclass

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.law.blame import name_of
from decomp_lqr_ros.fleet.coordinator.law.call import Call
from decomp_lqr_ros.fleet.coordinator.law.view import Law, View
from decomp_lqr_ros.lqr.matrices import Array

HUNG = 5.0
"""Seconds by the wall clock, after which a call has hung. A first one may compile for as long."""

_MAX_AGE = 0.25  # s, or two periods, for which an answer may steer
# The share of a period for which a live tick waits for the law. The rest leaves the setpoint time
# to reach the agents before their next tick.
_WAIT_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Controller:
    """A user's ``law``. Unless the run is ``live``, its time stands while the law works."""

    law: Law
    live: bool


class LawRunner:
    """``failure`` says why the law has stopped the fleet, until it is tried again."""

    def __init__(self, controller: Controller, period: float, events: EventLog) -> None:
        self.name = name_of(controller.law)
        self.failure = ""
        self._law = controller.law
        message = (
            f"The controller {self.name} steers once probing ends. No stability check covers it"
        )
        events.record("controller", message, name=self.name)
        self._wait_seconds = _WAIT_SHARE * period if controller.live else HUNG
        # Ages are near whole periods, so half a period more keeps jitter from deciding.
        self._max_age = max(_MAX_AGE, 2 * period) + period / 2
        self._running: Call | None = None
        self._answer: Array | None = None
        self._answer_asked_at = 0.0
        self._has_answered = False

    def rest(self) -> None:
        """Discard the law's answers so far, since it does not steer in this tick.

        A call that is still running is left to run.
        """
        self._answer = None
        if self._running and self._running.is_done(timeout=0):
            self._running = None

    def inputs(self, view: View) -> Array | None:
        """The law's inputs, with NaN for robots that it leaves to K*; or None if all must brake.

        A slow call runs on across ticks, while the last answer steers until it is too old. Each
        tick clears ``failure``, so the caller must halt the fleet as soon as that is set.
        """
        self.failure = ""
        if self._running and self._running.is_done(timeout=0):
            self._take(self._running)
        if not (self._running or self.failure):
            self._running = Call(self._law, view)
            if self._running.is_done(self._wait_seconds):
                self._take(self._running)
        if self._running:
            self._check_deadline(self._running, view.time)
        return self._answer if view.time - self._answer_asked_at <= self._max_age else None

    def _take(self, call: Call) -> None:
        self._running = None
        self._answer = call.inputs
        self._answer_asked_at = call.time
        if call.mistake:
            self._fail(call.mistake)
        else:
            self._has_answered = True

    def _check_deadline(self, call: Call, time: float) -> None:
        """Abandon a ``call`` that is late. Only ``HUNG`` limits the first, which may compile."""
        is_late = self._has_answered and time - call.time > self._max_age
        if is_late or call.seconds >= HUNG:
            seconds = call.seconds
            where = call.abandon()
            self._fail(f"gave no answer within {seconds:.2f} s{where}")
            self._running = None

    def _fail(self, what: str) -> None:
        self._answer = None
        self.failure = f"The controller {self.name} {what}"
