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
from decomp_lqr_ros.robots.pulses import Group, Pulses
from decomp_lqr_ros.robots.situation import Situation, Wanted
from decomp_lqr_ros.safety.barrier import Constraints

_DRIVE_AND_TURN = slice(0, 3, 2)  # the columns of a twist that such a robot takes
_TURN_GAIN = 3.5  # 1/s on the heading that the robot would come to rest at
_TURN_SHARE = 0.7  # of the turn's top rate, and of its rate limit, that steering counts on
_WHEEL_SHARE = 0.95  # of the top turn rate, at which the wheels have no speed left for driving
_INPUT_SHARE = 0.4  # of a change of input that K* means as a change of velocity
_CRAWL = 0.004  # m/s, below which a wanted velocity has no direction worth turning to
_MISSED = np.array([0.018, 0.15])  # m and rad that were commanded and not made, in a dead band
_REVERSING = -0.02  # m/s, below which a robot counts as backing up
_RECENTLY = 0.6  # s before a stall, within which backing up may have caused it
_FACING_TOLERANCE = 0.03  # rad from its bearing, within which a robot turns no further
_VEER = 0.15  # rad by which a robot turns away from a constraint that holds it up
_FOLD = 10.0  # rad for each unit of a wave, which then changes sign within a second
_PULSE_TURN = 0.35  # of the top turn rate, and so of the wheels' speed
_MOST_STIFFNESS = 2.5  # times that of the default cost
_LEAST_STIFFNESS = 1.2  # times that of the default cost, below which the default is kept
_STIFFNESS_PER_TURN = 1.4  # times the root of the turn acceleration in rad/s²


class Differential(Holonomic):
    """A robot that turns towards its input, forwards or backwards. Its axle is the linear agent."""

    drive = "differential"
    body = "two wheels"
    turns_round = True
    _pulse_speed_range = (0.25, 0.9 * (1 - _PULSE_TURN))

    def __init__(self, spec: Spec) -> None:
        self._one_way = ~spec.reverses
        self._since_reversing = np.full(len(spec.members), np.inf)
        super().__init__(spec)
        self.look_ahead = spec.look_ahead

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        if spec.command_frame == "world":
            return "A differential drive takes its commands in the body frame"
        return "Differential drives need dimensions 2" if spec.dimensions == 3 else ""

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        self._top_twist = np.outer(self.spec.max_speed, [1, 0, 0])
        self._top_twist[:, 2] = self.spec.max_turn_rate
        # Where each robot last moved, as x, y and heading, and its unexplained motion by then.
        self._last_moved = np.full((2, len(self._top_twist), 3), np.nan)
        self._forbid_reversing(profiles["forwards"][:, 0] > 0)

    def disturbances(self) -> tuple[Array, bool]:
        """No constant disturbance is estimated, since the robot could not cancel one sideways."""
        return super().disturbances()[0], False

    def probe(self, waves: Array, heading: Array) -> Array:
        """Fold the waves of a robot that cannot reverse, as a negative wave excites nothing."""
        folded = np.where(self._one_way[:, None], np.sin(_FOLD * waves), waves)
        return super().probe(folded, heading)

    def _probe_direction(self, waves: Array, heading: Array) -> Array:
        return waves[:, :1] * facing(heading, 2)

    def _error_without_turning(self, error: Array, heading: Array) -> Array:
        past = dots(error, facing(heading, 2))
        return np.where(self._one_way, -past, np.abs(past))

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        self._widen_dead_band(situation)
        reversing = self._speed[:, 0] < _REVERSING
        seconds = np.where(reversing, 0, self._since_reversing + self.spec.period)
        self._since_reversing = np.where(situation.healthy, seconds, self._since_reversing)
        commands = super().command(wanted, situation, allowed)
        self._forbid_reversing(situation.stalled & self.turned)
        self._since_reversing[self._turn_test.failed] = np.inf
        return commands

    def _needs_turn_test(self, situation: Situation) -> Array:
        """Also test a robot that stalled while backing up: if it turns, it refuses to reverse.

        Under a load it is not tested, since a robot with one dead wheel would swing out.
        """
        if self.spec.shape_tolerance:
            return situation.driven
        return situation.driven | (situation.stalled & (self._since_reversing < _RECENTLY))

    def _planar_change(
        self, wanted: Array, most: Array, heading: Array, allowed: Constraints
    ) -> Array:
        """The forward speed is the only planar one, so it has the whole of the rate limit."""
        return limited(wanted, most[:, None])

    def _forbid_reversing(self, robots: Array) -> None:
        """Drive the marked ``robots`` forwards only from now on, and report each new one."""
        if not robots.any():
            return
        for row in np.flatnonzero(robots & ~self._one_way):
            seen = f"{self.spec.names[row]} turns, but did not move when it was told to reverse"
            text = f"{seen}. It is driven forwards only"
            self.findings.append(Finding(int(self.spec.members[row]), Cause.FORWARDS, text))
        self._one_way = self._one_way | robots
        self._least_command[self._one_way, 0] = 0

    def _twists(self, u: Array, wanted: Wanted, heading: Array, allowed: Constraints) -> Array:
        # The angle by which each robot would turn on if its turn command ended now.
        coasting = self._speed[:, 2] * self.own_lag[:, 2]
        forward, angle = self._speed_and_angle(u, _veer(u, heading, allowed), coasting)
        steered = (wanted.bend is not None) | (self._one_way & (u[:, 0] < 0))
        may_turn = u.any(1)
        if wanted.bearings is not None:
            on_the_spot = self._turns_to(wanted.bearings, heading)
            aims = ~may_turn & (np.abs(on_the_spot) > _FACING_TOLERANCE)
            angle = np.where(aims, on_the_spot, angle)
            may_turn = may_turn | aims
        turn = np.zeros(len(u))
        if steered.any():
            turn = np.where(steered & may_turn, self._turn_rate(angle - coasting, wanted.bend), 0)

        if _could_violate(forward, allowed):
            for direction in (heading, heading + coasting + turn / _TURN_GAIN):
                forward = forward.clip(*allowed.along(facing(direction, 2)))
        most = self._speed_left(turn)
        sideways = np.zeros(len(u))
        return np.column_stack([forward.clip(-most, most), sideways, turn / self.scale[:, 2]])

    def _speed_and_angle(self, u: Array, veer: Array, coasting: Array) -> tuple[Array, Array]:
        """Return the forward command, and the angle to turn by, for body-frame inputs ``u``.

        ``veer`` is a sideways speed to aim for as well.
        """
        speed = self._speed[:, 0] / self.scale[:, 0]
        ahead = speed + _INPUT_SHARE * (u[:, 0] - speed)
        aside = _INPUT_SHARE * u[:, 1] + veer
        if self.look_ahead:  # backing up, the axle would swing round the point
            angle = np.arctan2(aside, ahead.clip(0) + _INPUT_SHARE * self.look_ahead)
            forward = u[:, 0]
        else:
            angle = np.arctan2(np.where(ahead < 0, -aside, aside), np.abs(ahead) + _CRAWL)
            forward = u[:, 0] * np.cos(angle)
        if self._one_way.any():
            # Such a robot may have to turn right round, and keeps to the way that it is turning.
            whole_turn = coasting + wrapped(np.arctan2(aside, ahead + _CRAWL) - coasting)
            angle = np.where(self._one_way, whole_turn, angle)
            forward = np.where(self._one_way, u[:, 0].clip(0) * np.cos(angle).clip(0), forward)
        return forward, angle

    def _turn_rate(self, error: Array, bend: Array | None) -> Array:
        """Return the rad/s that remove a heading ``error``, with the ``bend`` as feedforward."""
        scale = self.profiles.scale[:, 2]
        gain = min(_TURN_GAIN, 0.5 / self.spec.period)
        deceleration = _TURN_SHARE * self._max_change[:, 2] * scale / self.spec.period
        stoppable = np.sqrt(2 * deceleration * np.abs(error))
        rate = np.sign(error) * np.minimum(gain * np.abs(error), stoppable)
        if bend is not None:
            rate += bend * (1 + gain * self.own_lag[:, 2])
        most = _TURN_SHARE * self.spec.max_turn_rate * scale
        return rate.clip(-most, most)

    def _speed_left(self, turn: Array) -> Array:
        """Return the forward speed that the wheels have left while they make this ``turn``."""
        turn_command = np.abs(turn / self.profiles.scale[:, 2])
        used = np.maximum(turn_command, np.abs(self._ramp[:, 2])) / self.spec.max_turn_rate
        return self.spec.max_speed * (1 - used / _WHEEL_SHARE).clip(0)

    def _turns_to(self, bearings: Array, heading: Array) -> Array:
        """Return the turns to the ``bearings``, or to their opposites for a robot that reverses."""
        ahead = wrapped(bearings - heading)
        return np.where(self._one_way, ahead, wrapped(2 * ahead) / 2)

    def _linear_input(self, twists: Array, heading: Array) -> Array:
        """Along the heading the input is the commanded speed. Sideways it is the path's bend."""
        along = facing(heading, 2)
        turning = self.modelled[:, :2] - along * dots(self.modelled[:, :2], along)[:, None]
        return along * twists[:, :1] + turning

    def _widen_dead_band(self, situation: Situation) -> None:
        """Take the widest dead band once small commands do nothing, as on a carpet.

        No disturbance is estimated that would carry the robot through, so it would stay put.
        """
        now = np.empty(self._last_moved.shape)
        now[0, :, :2] = situation.x[:, :2]
        now[0, :, 2] = situation.heading
        now[1] = situation.unexplained
        change = np.abs(now - self._last_moved)
        # From here on there are two columns: the distance and the turn.
        change[..., 1] = lengths(change[..., :2])
        moved, missed = change[..., 1:]
        still = moved < _MISSED / 3
        overdue = missed > _MISSED
        stuck = still & overdue
        if stuck.any():
            widest = WIDEST_DEAD_BAND * self._top_twist[:, _DRIVE_AND_TURN]
            least = self._dead_band.least[:, _DRIVE_AND_TURN]
            # A robot that a large command does not move is blocked instead.
            stuck &= np.abs(self._limited_twist[:, _DRIVE_AND_TURN]) < widest
            least[stuck] = np.maximum(least, widest)[stuck]
        restart = (overdue | ~still).take([0, 0, 1], axis=1)  # as x, y and heading again
        self._last_moved = np.where(restart, now, self._last_moved)

    def pulses(self, reach: Array) -> Pulses:
        """Short pulses drive and turn at once, and long ones do each separately.

        Long arcs would not end where they began, and between infrequent poses a reversal on an arc
        would look like a step sideways.
        """
        turn = _PULSE_TURN * self.spec.max_turn_rate
        return replace(
            super().pulses(reach),
            pattern=np.array([[1, 0, turn], [-1, 0, turn], [-1, 0, -turn], [1, 0, -turn]]),
            tops=self._top_twist,
            groups=[Group([0], [0, 1, 2]), Group([2], [3])],
            axes=("forward", "turn"),
            plain_pattern=np.kron([[0, 0, turn], [1, 0, 0]], [[1], [-1]]),
            one_way=self._one_way.copy(),
        )

    def steering(self) -> Array:
        return self.spec.max_speed / (_WHEEL_SHARE * self.spec.max_turn_rate)

    def weights(self) -> tuple[float, float, float] | None:
        """Weigh positions more, as far as the robots' braking and turning allow.

        These robots fall behind while they turn, and would otherwise catch up slowly.
        """
        known = self.profiles.measured
        turning = (self.profiles["rate"] * self.profiles.scale)[known, -1].min()
        braking = (self.braking / self.spec.max_speed)[known].min()
        stiffness = min(_MOST_STIFFNESS, braking, _STIFFNESS_PER_TURN * np.sqrt(turning))
        return (stiffness**2, 1 / stiffness, 1) if stiffness > _LEAST_STIFFNESS else None

    def parameters(self) -> dict[str, Array]:
        return super().parameters() | {
            "turn acceleration (rad/s²)": (self.profiles["rate"] * self.profiles.scale)[:, -1],
            "least turn (rad/s)": self.profiles["dead_band"][:, -1],
        }


def _veer(u: Array, heading: Array, allowed: Constraints) -> Array:
    """Return the sideways speed that turns each robot away from a constraint that it grazes.

    The safety filter's input slides along such a constraint. A heading only ever nears that
    direction, and while it points the least bit inwards the robot may not drive at all.
    """
    forward = u[:, 0]
    if not _could_violate(forward, allowed):
        return np.zeros(len(u))
    straight, left, right = np.abs(
        [forward.clip(*allowed.along(facing(heading + turn, 2))) for turn in (0, _VEER, -_VEER)]
    )
    grazes = np.maximum(left, right) > 2 * straight
    return np.where(grazes, np.sign(left - right) * _VEER * forward, 0)


def _could_violate(forward: Array, allowed: Constraints) -> bool:
    """Return whether any robot's ``forward`` speed would violate a constraint head on."""
    return bool((allowed.floors > -np.abs(forward).take(allowed.rows)).any())
