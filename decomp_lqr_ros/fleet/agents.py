"""The agent role: each robot's input, from the broadcast gain and the coordinator's orders."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from decomp_lqr_ros.fleet.messages import Broadcast, FleetState, Mode, Orders, Report
from decomp_lqr_ros.fleet.observer import PushObserver
from decomp_lqr_ros.fleet.probing import Probe
from decomp_lqr_ros.fleet.roster import STALE_SECONDS, Roster, carried
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.fleet.throttle import Throttle
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.safety import SafetyFilter, Traffic
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

Message = Orders | FleetState | Broadcast


class Agents:
    """The agents ``members``, which share a process and are computed as arrays.

    ``applied`` is their latest input. A driver that limits it further puts the result there,
    and clears ``connected`` while the robots cannot hear their commands.
    """

    def __init__(self, setup: Setup, members: Array) -> None:
        count, dimensions, control = setup.problem.N, setup.dimensions, setup.control
        self.members, self._setup, self._name = members, setup, setup.names[members[0]]
        self.problems: set[str] = set()
        self.roster = Roster(setup, self.problems)
        self.applied = np.zeros((len(members), dimensions))
        self.orders: Orders | None = None
        self.connected, self._called = True, False
        self._fleet: FleetState | None = None
        self._broadcast: Broadcast | None = None
        self._assumed = Response.assumed(count, dimensions, setup.limit, setup.by_velocity)
        self._probe = Probe(count, dimensions, setup.learning.probing * setup.limit, setup.seed)
        self._observer = PushObserver(len(members), dimensions, setup.limit)
        self._throttle = Throttle(len(members), setup.limit, control.max_speed)
        stiffness = min(6.0, 0.3 / setup.period)
        self._filter = SafetyFilter(
            control.safe_distance, setup.limit, control.max_speed, stiffness
        )
        self._rest: Array | None = None
        self._now, self._probed = -np.inf, 0.0
        self._delays: deque[float] = deque(maxlen=round(2 / setup.period))
        self._ticks = self._missed = 0

    def listens_to(self) -> Array:
        """The other robots whose states these agents need directly: those within the hops."""
        reached = np.isin(self._setup.everyone, self.members)
        for _ in range(self._setup.control.hops or 0):
            reached |= abs(self._setup.links) @ reached > 0
        return np.setdiff1d(np.flatnonzero(reached), self.members)

    def step(self, now: float, states: Readings, messages: Iterable[Message]) -> Array:
        """The members' inputs from ``now`` until the next tick, given what came since the last."""
        self._keep_time(now)
        for message in messages:
            self._hear(message)
        self.roster.observe(states, now)
        if (orders := self.orders) is None:
            return self.applied
        members, dimensions, fresh = self.members, self._setup.dimensions, self.roster.fresh(now)
        own = self.roster.at(now, fresh)[members]
        response = (orders.response or self._assumed).part(members)
        if orders.response:
            stamps = self.roster.stamps[members]
            self._observer.update(stamps, own[:, dimensions:], self.applied, response)
            if self._observer.saturated:
                self.problems.add("A push of over half the input limit leaves an offset")
        if tracking := self._track(now, orders, own, response):
            self._rest, (wanted, astray) = None, tracking
        elif self._setup.by_velocity:
            self.applied = np.zeros_like(self.applied)
            return self.applied
        else:
            wanted = self._hold(own, orders, response)
            astray = np.zeros(len(members), bool)
        push = self._observer.push
        u = self._filter(wanted - push, *self._traffic(now, orders, fresh), response, push, astray)
        u = u if self._setup.by_velocity else self._throttled(u)
        driven = fresh[members] & orders.active[members] & np.isfinite(u).all(1)
        self.applied = np.where(driven[:, None], u, 0.0)
        return self.applied

    def report(self) -> Report:
        """How these agents are doing, with the problems seen since the last report."""
        problems = tuple(sorted(self.problems))
        self.problems.clear()
        return Report(
            self._setup.fingerprint,
            self._name,
            problems,
            tuple(self.members.tolist()),
            self._called and self.connected,
            bool(self.orders and self.orders.mode == Mode.STOP),
            float(np.mean(self._delays)) if self._delays else 0.0,
            self._ticks,
            self._missed,
        )

    def _throttled(self, u: Array) -> Array:
        setup, members = self._setup, self.members
        velocity = self.roster.x[members, setup.dimensions :]
        resting = 0.0 if self._probed else setup.period
        for robot in members[self._throttle.update(self.roster.stamps[members], velocity, resting)]:
            self.problems.add(
                f"{setup.names[robot]} runs away, so its force is cut back. Check its sign, or "
                "lower control.max_force or raise the rate"
            )
        return limited(u, self._throttle.caps[:, None])

    def _hear(self, message: Message) -> None:
        if isinstance(message, FleetState):
            self._fleet = message if self._is_news(message, self._fleet) else self._fleet
        elif isinstance(message, Broadcast):
            self._broadcast = message
        elif message.mode == Mode.WAIT:
            self._called = True
        elif self._is_news(message, self.orders):
            self.orders, self._fleet, self._called = message, message.traffic or self._fleet, True

    def _keep_time(self, now: float) -> None:
        if now < self._now:
            self.problems.add("The agents' clock jumped back")
            self.roster.shift(now - self._now - self._setup.period)
        elif self.orders and now - self._now < 10:
            self._ticks += 1
            self._missed += max(round((now - self._now) / self._setup.period) - 1, 0)
        self._now = now

    def _is_news(self, message: Orders | FleetState, held: Orders | FleetState | None) -> bool:
        if not self._recent(message):
            self.problems.add(
                f"{self._name} gets the coordinator's messages late, or their clocks differ"
            )
            return False
        return held is None or message.stamp >= held.stamp or held.stamp > self._now + STALE_SECONDS

    def _recent(self, message: Orders | FleetState) -> bool:
        return abs(self._now - message.stamp) < STALE_SECONDS

    def _track(
        self, now: float, orders: Orders, own: Array, response: Response
    ) -> tuple[Array, Array] | None:
        """The input that follows the reference, and who is far from it; None if there is none."""
        setup, members, d = self._setup, self.members, self._setup.dimensions
        sent, led = self._broadcast, self._recent(orders)
        by_neighbours = setup.control.hops is not None
        alone = by_neighbours and sent is not None and sent.gain is not None
        if orders.mode not in (Mode.PROBE, Mode.TRACK) or not (led or alone):
            return None
        reference, acceleration = orders.reference, orders.acceleration[members]
        if not led:  # hold the formation where the coordinator left it
            reference, acceleration = reference * np.repeat([1, 0], d), 0 * acceleration
        if by_neighbours:
            seen, stamp = self.roster.fresh(now) & orders.active, now
            x, ages = self.roster.at(now, seen), now - self.roster.stamps[seen]
            self._delays.append(float(ages.mean()) if len(ages) else 0.0)
        elif self._fleet and self._recent(self._fleet):
            x, seen, stamp = self._fleet.x, orders.active, self._fleet.stamp
            self._delays.append(max(now - stamp, 0.0))
        else:
            return None
        own_error = own - carried(reference[members], now - orders.stamp)
        u = self._gentle(own_error)
        if sent and sent.gain:
            error = (x - carried(reference, stamp - orders.stamp)) * seen[:, None]
            everyone = np.full((len(x), d), np.nan)
            everyone[sent.members] = sent.gain(error[sent.members])
            u = np.where(np.isnan(everyone[members]), u, everyone[members])
        u += response.input_for(reference[members, d:], acceleration)
        self._probed = self._probed + setup.period if led and orders.mode == Mode.PROBE else 0.0
        if self._probed:
            return u + self._probe(self._probed, members), np.zeros(len(members), bool)
        return u, (own_error[:, :d] ** 2).sum(1) > (setup.control.safe_distance / 3) ** 2

    def _gentle(self, error: Array) -> Array:
        """A weak spring and damper, scaled by the input limit and by nothing about the plant."""
        position, velocity = np.hsplit(error, 2)
        if self._setup.by_velocity:
            return -0.7 * position
        return -self._setup.limit * (0.2 * position + 0.3 * velocity)

    def _hold(self, own: Array, orders: Orders, response: Response) -> Array:
        """Brake, then stay where the robot came to rest. This needs no other robot's state."""
        position, velocity = np.hsplit(own, 2)
        pole = self._filter.stiffness / 2
        if self._rest is None:
            self._rest = position + velocity * np.maximum(
                1 / pole, np.abs(velocity) / (2 * response.authority * self._setup.limit)
            )
        unseen = ~self.roster.fresh(self._now)[self.members]
        self._rest[unseen] = np.nan
        self._rest = np.where(np.isnan(self._rest) & ~unseen[:, None], position, self._rest)
        offset = np.nan_to_num(position - self._rest)
        if orders.response is None:
            return self._gentle(np.hstack([offset, velocity]))
        damper = np.maximum(2 * pole - response.damping, 0)
        return -(pole**2 * offset + damper * velocity) / response.authority

    def _traffic(self, now: float, orders: Orders, fresh: Array) -> tuple[Array, Traffic]:
        """The members' rows among all robots whose whereabouts are known."""
        x = self.roster.at(now, fresh)
        if self._fleet and self._recent(self._fleet):
            x = np.where(fresh[:, None], x, carried(self._fleet.x, now - self._fleet.stamp))
            return self.members, Traffic(x, orders.active)
        known = np.flatnonzero(
            np.isfinite(self.roster.stamps) | np.isin(np.arange(len(x)), self.members)
        )
        return np.searchsorted(known, self.members), Traffic(x[known], fresh[known])
