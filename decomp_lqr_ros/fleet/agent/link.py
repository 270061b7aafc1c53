"""The agents' link to the coordinator: what they last heard, and what they report back."""

from collections import deque

import numpy as np

from decomp_lqr_ros.fleet.latest_states import STALE_SECONDS
from decomp_lqr_ros.fleet.messages import Broadcast, FleetState, Mode, Orders, Report
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

Message = Orders | FleetState | Broadcast

_AVERAGED = 2.0  # s over which the delay is averaged, so that jitter calls for no new gain
_PAUSE = 10.0  # s; a longer step of the clock is a jump, not missed ticks


class CoordinatorLink:
    """Holds the newest ``orders``, ``fleet`` state and ``broadcast``.

    Whoever carries the commands clears ``connected`` while the robots cannot hear them.
    """

    def __init__(self, setup: Setup, members: Array, problems: set[str]) -> None:
        self._setup, self._members, self._name = setup, members, setup.names[members[0]]
        self.orders: Orders | None = None
        self.fleet: FleetState | None = None
        self.broadcast: Broadcast | None = None
        self.delays: deque[float] = deque(maxlen=round(_AVERAGED / setup.period))
        self.problems, self.connected, self._called = problems, True, False
        self._now, self._ticks, self._missed = -np.inf, 0, 0

    def report(self) -> Report:
        """How these agents are doing, with the problems seen since the last report."""
        problems = tuple(sorted(self.problems))
        self.problems.clear()
        return Report(
            self._setup.fingerprint,
            self._name,
            problems,
            tuple(self._members.tolist()),
            self._called and self.connected,
            bool(self.orders and self.orders.mode == Mode.STOP),
            float(np.mean(self.delays)) if self.delays else 0.0,
            self._ticks,
            self._missed,
        )

    def hear(self, message: Message) -> None:
        """Take in a message."""
        if isinstance(message, FleetState):
            self.fleet = message if self._is_news(message, self.fleet) else self.fleet
        elif isinstance(message, Broadcast):
            self.broadcast = message
        elif message.mode == Mode.WAIT:
            self._called = True
        elif self._is_news(message, self.orders):
            self.orders, self.fleet, self._called = message, message.traffic or self.fleet, True

    def tick(self, now: float) -> float:
        """Count the ticks that were missed. Return how far the clock jumped back, if it did."""
        seconds, self._now = now - self._now, now
        if seconds < 0:
            self.problems.add("The agents' clock jumped back")
        elif self.orders and seconds < _PAUSE:
            self._ticks += 1
            self._missed += max(round(seconds / self._setup.period) - 1, 0)
        return seconds - self._setup.period if seconds < 0 else 0.0

    def _is_news(self, message: Orders | FleetState, held: Orders | FleetState | None) -> bool:
        if not self.recent(message):
            self.problems.add(
                f"{self._name} gets the coordinator's messages late, or their clocks differ"
            )
            return False
        return held is None or message.stamp >= held.stamp or held.stamp > self._now + STALE_SECONDS

    def recent(self, message: Orders | FleetState) -> bool:
        """Whether a message may still be acted on."""
        return abs(self._now - message.stamp) < STALE_SECONDS
