"""Differential drives, which take a speed and a turn rate and cannot move sideways."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.formation.transforms import facing, limited, wrapped
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.robots.dead_band import WIDEST_DEAD_BAND
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.holonomic import Holonomic
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses
from decomp_lqr_ros.robots.situation import Situation, Wanted
from decomp_lqr_ros.safety.barrier import Constraints

_TURN_GAIN = 3.5  # 1/s on the heading that the robot would come to rest at
_TURN_SHARE = 0.7  # of the turn's top rate, and of its rate limit, that steering counts on
_WHEEL_SHARE = 0.95  # of the top turn rate, at which the wheels have no speed left for driving
_INPUT_SHARE = 0.4  # of a change of input that K* means as a change of velocity
_CRAWL = 0.004  # m/s, below which a wanted velocity has no direction worth turning to
_MISSED = np.array([0.018, 0.15])  # m and rad of small commands that did nothing
_BACKING, _LATELY = -0.02, 0.6  # m/s, and s before a stall in which a robot was to do that
_FACING = 0.03  # rad from its bearing, within which a robot turns no further
_FOLD = 10.0  # rad for each unit of a wave, which then changes sign within a second
_PULSE_TURN = 0.35  # of the top turn rate, and so of the wheels' speed
_BRISKEST, _WORTH_SCALING = 2.5, 1.2  # times the default cost's stiffness


class Differential(Holonomic):
    """Turns towards its input, forwards or backwards, and its axle is the linear agent."""

    drive = "differential"
    body = "two wheels"
    turns_round = True
    _pulse_speed = (0.25, 0.9 * (1 - _PULSE_TURN))

    def __init__(self, spec: Spec) -> None:
        self._one_way = ~spec.reverses
        self._backed = np.full(len(spec.members), np.inf)
        super().__init__(spec)
        self.look_ahead = spec.look_ahead

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        if spec.command_frame == "world":
            return "A differential drive takes its commands in the body frame"
        return "Differential drives need dimensions 2" if spec.dimensions == 3 else ""

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        self._tops = np.outer(self.spec.max_speed, [1, 0, 0])
        self._tops[:, 2] = self.spec.max_turn_rate
        self._since = np.full((2, len(self._tops), 3), np.nan)
        self._forbid_reversing(profiles["forwards"][:, 0] > 0)

    def disturbances(self) -> tuple[Array, bool]:
        """Its wheels hold it, and it could not lean against a steady one."""
        return super().disturbances()[0], False

    def probe(self, waves: Array, heading: Array) -> Array:
        """A robot that cannot reverse shows nothing while a wave is negative, so its are folded."""
        return super().probe(
            np.where(self._one_way[:, None], np.sin(_FOLD * waves), waves), heading
        )

    def _spread(self, waves: Array, heading: Array) -> Array:
        return waves[:, :1] * facing(heading, 2)

    def _reachable(self, error: Array, heading: Array) -> Array:
        past = dots(error, facing(heading, 2))
        return np.where(self._one_way, -past, np.abs(past))

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        self._widen_dead_band(situation)
        backed = np.where(self._speed[:, 0] < _BACKING, 0, self._backed + self.spec.period)
        self._backed = np.where(situation.fit, backed, self._backed)
        commands = super().command(wanted, situation, allowed)
        self._forbid_reversing(situation.stalled & self.turned)
        self._backed[self._test.failed] = np.inf
        return commands

    def _doubtful(self, situation: Situation) -> Array:
        """One that stalled while it backed up, and does turn, is a base that refuses to reverse.

        Under a load it is not tried, since a robot with one dead wheel would swing out.
        """
        if self.spec.shape_tolerance:
            return situation.driven
        return situation.driven | (situation.stalled & (self._backed < _LATELY))

    def _level_change(
        self, wanted: Array, most: Array, heading: Array, allowed: Constraints
    ) -> Array:
        """Its one speed has the whole of the rate limit."""
        return limited(wanted, most[:, None])

    def _forbid_reversing(self, robots: Array) -> None:
        if not robots.any():
            return
        for row in np.flatnonzero(robots & ~self._one_way):
            seen = f"{self.spec.names[row]} turns, but did not move when it was told to reverse"
            text = f"{seen}. It is driven forwards only"
            self.findings.append(Finding(int(self.spec.members[row]), Cause.FORWARDS, text))
        self._one_way = self._one_way | robots
        self._lowest[self._one_way, 0] = 0

    def _twists(self, u: Array, wanted: Wanted, heading: Array, allowed: Constraints) -> Array:
        speed = self._speed[:, 0] / self.scale[:, 0]
        turn = np.zeros(len(u))
        coasting = self._speed[:, 2] * self.own_lag[:, 2]
        scale = self.profiles.scale[:, 2]
        ahead = speed + _INPUT_SHARE * (u[:, 0] - speed)
        aside = _INPUT_SHARE * u[:, 1]
        if self.look_ahead:  # backing up, the axle would swing round the point
            angle = np.arctan2(aside, ahead.clip(0) + _INPUT_SHARE * self.look_ahead)
        else:
            angle = np.arctan2(np.where(ahead < 0, -aside, aside), np.abs(ahead) + _CRAWL)
        forward = u[:, 0] if self.look_ahead else u[:, 0] * np.cos(angle)
        steered = np.full(len(u), wanted.bend is not None)
        if (barred := self._one_way).any():
            whole = coasting + wrapped(np.arctan2(aside, ahead + _CRAWL) - coasting)
            angle = np.where(barred, whole, angle)
            steered = steered | (barred & (u[:, 0] < 0))
            forward = np.where(barred, u[:, 0].clip(0) * np.cos(angle).clip(0), forward)
        turns = u.any(1)
        if wanted.bearings is not None:
            on_the_spot = self._turns_to(wanted.bearings, heading)
            aims = ~turns & (np.abs(on_the_spot) > _FACING)
            angle = np.where(aims, on_the_spot, angle)
            turns = turns | aims
        if steered.any():
            left = angle - coasting
            gain = min(_TURN_GAIN, 0.5 / self.spec.period)
            rate = _TURN_SHARE * self._most[:, 2] * scale / self.spec.period
            turn = np.sign(left) * np.minimum(gain * np.abs(left), np.sqrt(2 * rate * np.abs(left)))
            turn += 0 if wanted.bend is None else wanted.bend * (1 + gain * self.own_lag[:, 2])
            most = _TURN_SHARE * self.spec.max_turn_rate * scale
            turn = np.where(steered & turns, turn.clip(-most, most), 0)
        # Only a constraint that this speed could meet head on needs a look.
        if (allowed.floors > -np.abs(forward).take(allowed.rows)).any():
            for way in (heading, heading + coasting + turn / _TURN_GAIN):
                forward = forward.clip(*allowed.along(facing(way, 2)))
        busy = np.maximum(np.abs(turn / scale), np.abs(self._ramp[:, 2])) / self.spec.max_turn_rate
        most = self.spec.max_speed * (1 - busy / _WHEEL_SHARE).clip(0)
        return np.column_stack([forward.clip(-most, most), 0 * turn, turn / self.scale[:, 2]])

    def _turns_to(self, bearings: Array, heading: Array) -> Array:
        """The angles to the ``bearings``, or to their opposites for robots that would reverse."""
        ahead = wrapped(bearings - heading)
        return np.where(self._one_way, ahead, wrapped(2 * ahead) / 2)

    def _linear_input(self, twists: Array, heading: Array) -> Array:
        """Along the heading it is the speed that was asked for. Sideways it is the path's bend."""
        along = facing(heading, 2)
        turning = self.modelled[:, :2] - along * dots(self.modelled[:, :2], along)[:, None]
        return along * twists[:, :1] + turning

    def _widen_dead_band(self, situation: Situation) -> None:
        """Take the widest dead band once small commands do nothing, as on a carpet.

        No disturbance is estimated that would carry the robot through, so it would stay put.
        """
        now = np.empty(self._since.shape)
        now[0, :, :2] = situation.x[:, :2]
        now[0, :, 2] = situation.heading
        now[1] = situation.unexplained
        change = np.abs(now - self._since)
        change[..., 1] = lengths(change[..., :2])
        moved, missed = change[..., 1:]
        still = moved < _MISSED / 3
        overdue = missed > _MISSED
        if (stuck := still & overdue).any():
            widest = WIDEST_DEAD_BAND * self._tops[:, ::2]
            least = self._dead_band.least[:, ::2]
            stuck &= np.abs(self._asked[:, ::2]) < widest  # what a large one leaves is blocked
            least[stuck] = np.maximum(least, widest)[stuck]
        self._since = np.where((overdue | ~still).take([0, 0, 1], 1), now, self._since)

    def pulses(self, reach: Array) -> Pulses:
        """Long pulses drive and turn apart. Long bends would not end where they began, and between
        rare poses a reversal in one would look like a step sideways."""
        turn = _PULSE_TURN * self.spec.max_turn_rate
        return replace(
            super().pulses(reach),
            pattern=np.array([[1, 0, turn], [-1, 0, turn], [-1, 0, -turn], [1, 0, -turn]]),
            tops=self._tops,
            groups=[([0], [0, 1, 2]), ([2], [3])],
            axes=("forward", "turn"),
            plain_pattern=np.kron([[0, 0, turn], [1, 0, 0]], [[1], [-1]]),
            one_way=self._one_way.copy(),
        )

    def steering(self) -> Array:
        return self.spec.max_speed / (_WHEEL_SHARE * self.spec.max_turn_rate)

    def weights(self) -> tuple[float, float, float] | None:
        """These robots fall behind while they turn, and would crawl after. Positions weigh as much
        more as they can brake and turn to make up for."""
        known = self.profiles.measured
        turning = (self.profiles["rate"] * self.profiles.scale)[known, -1].min()
        braking = (self.braking / self.spec.max_speed)[known].min()
        briskness = min(_BRISKEST, braking, 1.4 * np.sqrt(turning))
        return (briskness**2, 1 / briskness, 1) if briskness > _WORTH_SCALING else None

    def parameters(self) -> dict[str, Array]:
        return super().parameters() | {
            "turn acceleration (rad/s²)": (self.profiles["rate"] * self.profiles.scale)[:, -1],
            "least turn (rad/s)": self.profiles["dead_band"][:, -1],
        }
