"""The agent role: each robot's input, from the broadcast gain and the coordinator's orders."""

from collections.abc import Iterable

import numpy as np

from decomp_lqr_ros.fleet.agent.link import CoordinatorLink, Message
from decomp_lqr_ros.fleet.agent.push import PushObserver
from decomp_lqr_ros.fleet.agent.runaway import RunawayLimiter
from decomp_lqr_ros.fleet.agent.steering import Steering
from decomp_lqr_ros.fleet.latest_states import LatestStates, carried
from decomp_lqr_ros.fleet.messages import Orders
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.safety import SafetyFilter, Traffic
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup


class Agents:
    """The agents ``members``, which share a process and are computed as arrays.

    ``applied`` is their latest input. A driver that limits it further puts the result there.
    """

    def __init__(self, setup: Setup, members: Array) -> None:
        count, dimensions, control = setup.problem.N, setup.dimensions, setup.control
        self.members, self._setup = members, setup
        self.problems: set[str] = set()
        self.link = CoordinatorLink(setup, members, self.problems)
        self.applied = np.zeros((len(members), dimensions))
        self._latest = LatestStates(setup, self.problems)
        self._steering = Steering(setup, members, self.link, self._latest)
        self._assumed = Response.assumed(count, dimensions, setup.limit, setup.by_velocity)
        self._observer = PushObserver(len(members), dimensions, setup.limit)
        self._throttle = RunawayLimiter(len(members), setup.limit, control.max_speed)
        self._filter = SafetyFilter(
            control.safe_distance, setup.limit, control.max_speed, setup.stiffness
        )

    def listens_to(self) -> Array:
        """The other robots whose states these agents need directly: those within the hops."""
        reached = np.isin(self._setup.everyone, self.members)
        for _ in range(self._setup.control.hops or 0):
            reached |= abs(self._setup.links) @ reached > 0
        return np.setdiff1d(np.flatnonzero(reached), self.members)

    def step(self, now: float, states: Readings, messages: Iterable[Message]) -> Array:
        """The members' inputs from ``now`` until the next tick, given what came since the last."""
        self._latest.shift(self.link.tick(now))
        for message in messages:
            self.link.hear(message)
        self._latest.observe(states, now)
        if (orders := self.link.orders) is None:
            return self.applied
        members, dimensions, fresh = self.members, self._setup.dimensions, self._latest.fresh(now)
        own = self._latest.at(now, fresh)[members]
        response = (orders.response or self._assumed).part(members)
        if orders.response:
            stamps = self._latest.stamps[members]
            self._observer.update(stamps, own[:, dimensions:], self.applied, response)
            if self._observer.saturated:
                self.problems.add("A push of over half the input limit leaves an offset")
        if tracking := self._steering.track(now, orders, own, response):
            wanted, astray = tracking
        elif self._setup.by_velocity:
            self.applied = np.zeros_like(self.applied)
            return self.applied
        else:
            wanted = self._steering.hold(now, own, orders, response)
            astray = np.zeros(len(members), bool)
        push = self._observer.push
        u = self._filter(wanted - push, *self._traffic(now, orders, fresh), response, push, astray)
        u = u if self._setup.by_velocity else self._throttled(u)
        driven = fresh[members] & orders.active[members] & np.isfinite(u).all(1)
        self.applied = np.where(driven[:, None], u, 0.0)
        return self.applied

    def _throttled(self, u: Array) -> Array:
        setup, members = self._setup, self.members
        velocity = self._latest.x[members, setup.dimensions :]
        resting = 0.0 if self._steering.probed else setup.period
        for robot in members[
            self._throttle.update(self._latest.stamps[members], velocity, resting)
        ]:
            self.problems.add(
                f"{setup.names[robot]} runs away, so its force is cut back. Check its sign, or "
                "lower control.max_force or raise the rate"
            )
        return limited(u, self._throttle.caps[:, None])

    def _traffic(self, now: float, orders: Orders, fresh: Array) -> tuple[Array, Traffic]:
        """The members' rows among all robots whose whereabouts are known."""
        x = self._latest.at(now, fresh)
        if self.link.fleet and self.link.recent(self.link.fleet):
            x = np.where(fresh[:, None], x, carried(self.link.fleet.x, now - self.link.fleet.stamp))
            return self.members, Traffic(x, orders.active)
        known = np.flatnonzero(
            np.isfinite(self._latest.stamps) | np.isin(np.arange(len(x)), self.members)
        )
        return np.searchsorted(known, self.members), Traffic(x[known], fresh[known])
