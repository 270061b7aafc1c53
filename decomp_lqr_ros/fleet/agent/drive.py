"""The last stage, and the only one that knows about wheels, rate limits and dead bands.

A command is ``(x, y, (z,) turn)``. Whatever the robot, the drive also says which input of the
linear agent its command amounts to, so that learners see the input that really acted.
"""

import numpy as np

from decomp_lqr_ros.fleet.agent.dead_band import DeadBand
from decomp_lqr_ros.fleet.agent.frames import facing
from decomp_lqr_ros.fleet.agent.profile_fit import TILTING
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.safety import Allowed
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.axis_response import lagged, ramped
from decomp_lqr_ros.learning.velocity_loop import stepped
from decomp_lqr_ros.lqr.matrices import Array, halves
from decomp_lqr_ros.scenario.profiles import UNLIMITED, Profiles
from decomp_lqr_ros.scenario.setup import Setup

_STRONGEST = 25.0  # m/s² beside drag; a tick of more would take a robot past its speed limit
_TURN_GAIN = 3.5  # 1/s on the heading that the robot would come to rest at
_TURN_BRAKING = 0.7  # of the turn's rate limit, counted on to end a turn
_TURN_SHARE = 0.7  # of robots.max_turn_rate; the start has tried about as much
_WHEEL_SHARE = 0.95  # of it, at which the wheels have no speed left for driving
_INPUT_SHARE = 0.4  # of a change of input that K* means as a change of velocity
_CRAWL = 0.004  # m/s, below which a wanted velocity has no direction worth turning to


class Drive:
    """Passes forces on as they are. ``applied`` is the latest input, and ``limit`` its bound."""

    def __init__(self, setup: Setup, profiles: Profiles) -> None:
        count, d = len(profiles.table), setup.dimensions
        self._setup, self.profiles, self.dead_band = setup, profiles, DeadBand(setup, profiles)
        self.response: Response = setup.response_of(profiles)
        self.applied, self.turned = np.zeros((count, d)), np.zeros(count)
        self.delay = profiles["delay"][:, [0, d]].copy()
        authority = np.maximum(self.response.authority.min(1), 1e-12)
        damping = self.response.damping.max(1)
        strongest = min(_STRONGEST, setup.control.max_speed / (3 * setup.period))
        self.limit = np.minimum(
            setup.limit, (strongest + damping * setup.control.max_speed) / authority
        )

    def stopping(self, x: Array) -> Array:
        """Where robots would come to rest. The filter for forces works that out for itself."""
        return x[:, : self._setup.dimensions]

    def command(
        self, u: Array, heading: Array, allowed: Allowed | None, bend: Array | None
    ) -> Array:
        """The commands for the inputs ``u``."""
        self.applied = u
        return np.column_stack([u, self.turned])


class TwistDrive(Drive):
    """Keeps velocity commands within what each robot can follow, by a running model of it.

    A differential drive turns towards its input, forwards or backwards, and its axle is the linear
    agent: sideways, the input that acted is the bend of its path.
    """

    def __init__(self, setup: Setup, profiles: Profiles) -> None:
        super().__init__(setup, profiles)
        period, known = setup.period, profiles["authority"] != 0
        self._scale = profiles.scale
        self._damping = np.where(known, profiles["damping"], 1 / period)
        self._most = np.where(known, profiles["rate"], UNLIMITED) * period
        self._ramp, self._speed, self._owed = np.zeros((3, *known.shape))
        self._settled = -np.expm1(-self.response.damping * period)
        self._lent = self._settled / -np.expm1(-self._damping[:, :-1] * period)
        self.limit = setup.limit * np.minimum(self._scale[:, :-1].min(1), 1)
        # A robot with no lag makes its step at the start of a period, earlier than the agent would.
        early = _promptness(self._damping[:, 0], period) - _promptness(
            self.response.damping[:, 0], period
        )
        self.delay[:, 0] -= profiles.measured * early * period

    def stopping(self, x: Array) -> Array:
        d = self._setup.dimensions
        ramp = np.sqrt(((self._ramp * self._scale)[:, :d] ** 2).sum(1, keepdims=True))
        way = x[:, d:] + self.applied
        way /= np.maximum(np.sqrt((way**2).sum(1, keepdims=True)), 1e-9)
        ramping = way * ramp**2 / (2 * self.profiles.braking[:, None])
        return x[:, :d] + x[:, d:] / self.response.damping + ramping

    def command(
        self, u: Array, heading: Array, allowed: Allowed | None, bend: Array | None
    ) -> Array:
        """The commands for ``u``. With ``bend``, the reference's turn rate, a robot may turn."""
        setup, d, period = self._setup, self._setup.dimensions, self._setup.period
        heading = heading * (setup.robots.command_frame == "body")
        wanted, before = np.column_stack([turned(u, -heading), 0 * heading]), self._moving(heading)
        if setup.differential:
            wanted = self._steered(wanted, heading, allowed, bend)
        speed, stopped = self._speed[:, :d], ~u.any(1, keepdims=True) & (bend is None)
        wanted[:, :d] = np.where(stopped, 0, speed + self._lent * (wanted[:, :d] - speed))
        command = self._followable(wanted / self._scale)
        self.dead_band.sent(command)
        mean, self._ramp = ramped(self._ramp, command, self._most)
        travel, self._speed = lagged(
            self._speed, self._damping * self._scale * mean, self._damping, period
        )
        self.turned = travel[:, d]
        self.applied = before + (self._moving(heading + self.turned) - before) / self._settled
        return command

    def _moving(self, heading: Array) -> Array:
        """The velocity of the steered point, in the world."""
        body = self._speed[:, :-1].copy()
        body[:, 1] += self._setup.look_ahead * self._speed[:, -1]
        return turned(body, heading)

    def _steered(
        self, wanted: Array, heading: Array, allowed: Allowed | None, bend: Array | None
    ) -> Array:
        """A differential drive's speed and turn rate, for a velocity ``wanted`` in its frame."""
        setup, speed, turn = self._setup, self._speed[:, 0], np.zeros(len(wanted))
        coasting, top = self._speed[:, 2] / self._damping[:, 2], setup.robots.max_turn_rate
        ahead = speed + _INPUT_SHARE * (wanted[:, 0] - speed)
        aside = _INPUT_SHARE * wanted[:, 1]
        if setup.look_ahead:  # backing up, the axle would swing round the point
            angle = np.arctan2(aside, ahead.clip(0) + _INPUT_SHARE * setup.look_ahead)
        else:
            angle = np.arctan2(aside * np.where(ahead < 0, -1, 1), np.abs(ahead) + _CRAWL)
        if bend is not None:
            left = angle - coasting * wanted.any(1)
            rate = self._most[:, 2] * self._scale[:, 2] / setup.period
            gain = min(_TURN_GAIN, 0.5 / setup.period)
            turn = np.sign(left) * np.minimum(
                gain * np.abs(left), np.sqrt(2 * _TURN_BRAKING * rate * np.abs(left))
            )
            most = _TURN_SHARE * top * self._scale[:, 2]
            turn = ((turn + bend * (1 + gain / self._damping[:, 2])) * wanted.any(1)).clip(
                -most, most
            )
        forward = wanted[:, 0] * (1 if setup.look_ahead else np.cos(angle))
        if allowed is not None:
            for way in (heading, heading + coasting + turn / _TURN_GAIN):
                forward = forward.clip(*allowed.along(facing(way, 2)))
        busy = np.maximum(np.abs(turn / self._scale[:, 2]), np.abs(self._ramp[:, 2]))
        most = setup.limit * self._scale[:, 0] * (1 - busy / (_WHEEL_SHARE * top)).clip(0)
        return np.column_stack([forward.clip(-most, most), 0 * turn, turn])

    def _followable(self, target: Array) -> Array:
        """Commands within the top speed and the rate limit, and outside the dead band.

        A target inside the dead band is met on average, by the least command and by pauses.
        """
        d, ramp, most, least = self._setup.dimensions, self._ramp, self._most, self.dead_band.least
        target[:, :d] = limited(target[:, :d], self._setup.limit)
        change = (target - ramp).clip(-most, most)
        change[:, :2] = limited((target - ramp)[:, :2], most[:, :1])
        aim = target + self._owed
        pulse = np.sign(aim) * least
        on, off = (ramped(ramp, level, most)[0] for level in (pulse, 0 * pulse))
        small = np.abs(target) < least
        pulsed = ~small | ((np.abs(aim - on) < np.abs(aim - off)) & (target != 0))
        command = np.where(np.abs(ramp + change) >= least, ramp + change, pulse * pulsed)
        owed = self._owed + (target - ramped(ramp, command, most)[0]) / 2
        self._owed = np.where(small & (target != 0), owed.clip(-least, least), 0)
        return np.where(target.any(1, keepdims=True), command, 0)


class DroneDrive(Drive):
    """Changes velocity commands only as fast as keeps the tilt small."""

    def __init__(self, setup: Setup, profiles: Profiles) -> None:
        super().__init__(setup, profiles)
        self.limit, known = np.full(len(profiles.table), setup.limit), profiles.measured[:, None]
        self._lag = 1 / np.where(known, profiles["damping"][:, :-1], self.response.damping)
        self._tilting = np.maximum(profiles["tilting"][:, :-1], 1e-3)
        self._step = stepped(self._lag, self._tilting, setup.period)
        self._loop = np.zeros((*self._lag.shape, 4, 1))  # travel, velocity, its rate, and command

    def stopping(self, x: Array) -> Array:
        position, velocity = halves(x)
        return position + self._lag * (velocity + self._tilting * self._loop[..., 2, 0])

    def command(
        self, u: Array, heading: Array, allowed: Allowed | None, bend: Array | None
    ) -> Array:
        setup, (_, before, _, sent) = self._setup, np.moveaxis(self._loop[..., 0], 2, 0).copy()
        self._loop[..., 3, 0] = sent = sent + limited(u - sent, TILTING * setup.period)
        self._loop = self._step @ self._loop
        settled = -np.expm1(-self.response.damping * setup.period)
        self.applied = before + (self._loop[..., 1, 0] - before) / settled
        in_frame = turned(sent, -heading * (setup.robots.command_frame == "body"))
        return np.column_stack([in_frame, self.turned])


def drive_for(setup: Setup, profiles: Profiles) -> Drive:
    """The drive for the scenario's robots."""
    return (DroneDrive if setup.flying else TwistDrive if setup.by_velocity else Drive)(
        setup, profiles
    )


def _promptness(damping: Array, period: float) -> Array:
    """The mean share of its step that a lag has made in a period: from a half to all of it."""
    travel, speed = lagged(0 * damping, damping, damping, period)
    return travel / (speed * period)
