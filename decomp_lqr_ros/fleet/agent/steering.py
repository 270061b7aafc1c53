"""The input that a robot should have: K* on the fleet's error, with feed-forward and probing."""

import numpy as np

from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.probing import Probe
from decomp_lqr_ros.fleet.latest_states import LatestStates, carried
from decomp_lqr_ros.fleet.messages import Mode, Orders
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

# Before there is a gain, robots are only kept from drifting, too weakly to mask the probing.
_GENTLE_RATE = 0.7  # 1/s
_SPRING, _DAMPER = 0.2, 0.3  # of the input limit, for a metre and for a metre a second


class Steering:
    """Steers the ``members``. ``probed`` counts the seconds of this spell of probing."""

    def __init__(
        self, setup: Setup, members: Array, link: CoordinatorLink, latest: LatestStates
    ) -> None:
        self._setup, self._members, self._link, self._latest = setup, members, link, latest
        peak, self.probed = setup.learning.probing * setup.limit, 0.0
        self._probe = Probe(setup.problem.N, setup.dimensions, peak, setup.seed)
        self._rest: Array | None = None

    def track(
        self, now: float, orders: Orders, own: Array, response: Response
    ) -> tuple[Array, Array] | None:
        """The input that follows the reference, and who is far from it; None if there is none."""
        setup, members, d = self._setup, self._members, self._setup.dimensions
        sent, led = self._link.broadcast, self._link.recent(orders)
        by_neighbours = setup.control.hops is not None
        alone = by_neighbours and sent is not None and sent.gain is not None
        if orders.mode not in (Mode.PROBE, Mode.TRACK) or not (led or alone):
            return None
        reference, acceleration = orders.reference, orders.acceleration[members]
        if not led:  # hold the formation where the coordinator left it
            reference, acceleration = reference * np.repeat([1, 0], d), 0 * acceleration
        if by_neighbours:
            seen, stamp = self._latest.fresh(now) & orders.active, now
            x, ages = self._latest.at(now, seen), now - self._latest.stamps[seen]
            self._link.delays.append(float(ages.mean()) if len(ages) else 0.0)
        elif self._link.fleet and self._link.recent(self._link.fleet):
            x, seen, stamp = self._link.fleet.x, orders.active, self._link.fleet.stamp
            self._link.delays.append(max(now - stamp, 0.0))
        else:
            return None
        self._rest = None
        own_error = own - carried(reference[members], now - orders.stamp)
        u = self._gentle(own_error)
        if sent and sent.gain:
            error = (x - carried(reference, stamp - orders.stamp)) * seen[:, None]
            everyone = np.full((len(x), d), np.nan)
            everyone[sent.members] = sent.gain(error[sent.members])
            u = np.where(np.isnan(everyone[members]), u, everyone[members])
        u += response.input_for(reference[members, d:], acceleration)
        self.probed = self.probed + setup.period if led and orders.mode == Mode.PROBE else 0.0
        if self.probed:
            return u + self._probe(self.probed, members), np.zeros(len(members), bool)
        return u, (own_error[:, :d] ** 2).sum(1) > (setup.control.safe_distance / 3) ** 2

    def _gentle(self, error: Array) -> Array:
        """A weak spring and damper, scaled by the input limit and by nothing about the plant."""
        position, velocity = np.hsplit(error, 2)
        if self._setup.by_velocity:
            return -_GENTLE_RATE * position
        return -self._setup.limit * (_SPRING * position + _DAMPER * velocity)

    def hold(self, now: float, own: Array, orders: Orders, response: Response) -> Array:
        """Brake, then stay where the robot came to rest. This needs no other robot's state."""
        position, velocity = np.hsplit(own, 2)
        pole = self._setup.stiffness / 2
        if self._rest is None:
            self._rest = position + velocity * np.maximum(
                1 / pole, np.abs(velocity) / (2 * response.authority * self._setup.limit)
            )
        unseen = ~self._latest.fresh(now)[self._members]
        self._rest[unseen] = np.nan
        self._rest = np.where(np.isnan(self._rest) & ~unseen[:, None], position, self._rest)
        offset = np.nan_to_num(position - self._rest)
        if orders.response is None:
            return self._gentle(np.hstack([offset, velocity]))
        damper = np.maximum(2 * pole - response.damping, 0)
        return -(pole**2 * offset + damper * velocity) / response.authority
