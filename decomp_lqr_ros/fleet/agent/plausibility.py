"""Is it believable? Every pose is held against where its robot must be.

That place follows from what was believed up to two seconds ago, and from the commands since. A pose
may differ from it by the sensor's noise, a correction, a share of the travel, and what a gust
could have done. It must also change when the robot was told to move.
"""

import numpy as np

from decomp_lqr_ros.fleet.agent.estimator import SWEPT, TRAVELLED, TURNED, Estimator
from decomp_lqr_ros.fleet.agent.frames import HEADING, QUATERNION, VELOCITY, wrapped
from decomp_lqr_ros.fleet.findings import Cause, Finding
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import lagged
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_CORRECTION, _TURN_CORRECTION = 0.07, 0.3  # m and rad that a localiser may shift a pose by
_SIGMAS = 6.0  # of noise, which an hour of a hundred robots' poses stays within
_FIRST_NOISE, _NOISE_SECONDS = 0.02, 2.0  # m assumed until it is measured, and its averaging
_MODEL_ERROR, _RECKONING_ERROR = 0.6, 0.2  # of the travel: what is put up with, and what is usual
_GUST_SPEED = (0.15, 0.7, 0.5)  # m/s at least, share of the speed limit, and m/s at most
_GUST_SECONDS = 1.0  # that a gust lasts; what goes on is a steady push, and is cancelled
_GUST_FORCE, _FRICTION = 0.5, 0.15  # of the force limit
_GUST_PUSH = 1.5  # m/s² at most, however strong the robot is
_SPIN = 4.0  # rad/s at which a robot that is not steered by its heading may be turned
_UNMOVED = 0.04  # m that a robot must have been moved before its standing still counts
_DRIFT = 0.01  # m/s of error in the velocity that dead reckoning starts from, besides the noise
_WILD_SPEED = 0.5  # m/s from one reading to the next, which is bridged like any glitch
_KEPT, _KEPT_EVERY = 4, 0.5  # earlier beliefs, and the seconds between them
_STILL_SECONDS = 1.5  # after which a pose that only jitters is compared with a newer belief
_BRIDGED = 0.3  # s of glitch that prediction bridges, and s of agreement before a robot rejoins
_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_NO_PUSH = 0.02  # of the input limit
_WIDEST = 1.0  # m; a larger doubt would push the others about more than it protects them


class PlausibilityCheck:
    """``findings`` holds, by row, the robots that are not believed."""

    def __init__(self, setup: Setup, members: Array, estimator: Estimator, origins: Array) -> None:
        self._setup, self._members, self._estimator = setup, members, estimator
        count, self._origins = len(members), origins[:, : setup.dimensions]
        self.findings: dict[int, Finding] = {}
        self._suspicions: dict[int, tuple[Cause, str]] = {}
        self._suspect, self._tame = np.zeros(count, bool), np.full(count, -np.inf)
        self._doubted, self._agreed = np.full((2, count), np.inf)
        self._earlier = np.tile(
            estimator.belief, (_KEPT + 1, 1)
        )  # the last is from when it last moved
        self._place, self._moved = np.zeros((count, setup.dimensions)), np.ones(count, bool)
        self._surprise, self._unexplained = np.zeros((count, setup.dimensions)), np.zeros(count)
        self._noise, self._still_noise = np.full((2, count), _FIRST_NOISE)
        self._speed_noise, self._readings, self._kept_at = np.zeros(count), np.zeros(count), -np.inf

    @property
    def believed(self) -> Array:
        """Which robots are."""
        believed = np.ones(len(self._members), bool)
        believed[list(self.findings)] = False
        return believed

    def accept(self, jumps: bool) -> None:
        """Take the next poses as they come: of all robots, or of those that have not jumped."""
        rows = [k for k, (cause, _) in self._suspicions.items() if jumps or cause != Cause.JUMPED]
        self._clear(rows)
        self._estimator.known[rows], self._earlier["stamp"][:-1, rows] = False, -np.inf

    def forget(self, rows: Array) -> None:
        """Drop the beliefs and the push that rest on a model which has been replaced."""
        rows = rows & ~self._suspect
        self._estimator.observer.push[rows] = self._estimator.belief["push"][rows] = 0
        self._earlier[:, rows] = self._estimator.belief[rows]

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        for stamps in (
            self._earlier["stamp"],
            self._estimator.belief["stamp"],
            self._doubted,
            self._agreed,
        ):
            stamps += seconds
        self._kept_at += seconds

    def __call__(self, poses: Readings, others: Array, armed: bool) -> Readings:
        """The believable poses. ``others`` holds every robot's position, for naming a swap."""
        setup, estimator, robots = self._setup, self._estimator, poses.agents
        d, known = setup.dimensions, estimator.known[robots] & armed
        self._remember()
        beliefs = np.concatenate([estimator.belief[None, robots], self._earlier[:, robots]])
        shadow, position = estimator.shadow(robots, poses.stamps), poses.values[:, :d]
        expected = shadow[:, : 2 * d] + estimator.carried(beliefs, robots, poses.stamps)
        off = _lengths(position - expected[..., :d])
        turned = estimator.shadow(robots, poses.stamps, 1)[:, TURNED]
        twisted = np.abs(wrapped(poses.values[:, HEADING] - turned - beliefs["heading"]))
        # A tilted pose has no heading to speak of, and the gentle start says why it is tilted.
        twisted *= np.abs(poses.values[:, QUATERNION][:, :2]).max(1, initial=0) < _TILTED
        seconds = (poses.stamps - beliefs["stamp"]).clip(0)
        room, turn_room = self._room(robots, beliefs, shadow, seconds)
        wrong = ((off > room) | (twisted > turn_room))[:-1]
        unchanged = _lengths(position - self._place[robots])
        still = unchanged <= 4 * self._still_noise[robots] + 1e-9
        stuck = still & self._told_to_move(poses, shadow, off[-1], seconds[-1], unchanged == 0)
        poses, wild = self._tamed(poses, expected[0, :, d:], seconds[0], known)
        wrong[-1] |= wild & (self._unexplained[robots] > 0) & ~self._suspect[robots]
        bad = known & (wrong.any(0) | stuck)
        usual = self._reckoning(robots, 2 * (shadow[:, TRAVELLED] - beliefs["travelled"]), seconds)
        excess = (off - usual - _CORRECTION - _SIGMAS * self._noise[robots])[:-1]
        for k in np.flatnonzero(bad & ~self._suspect[robots]):
            if not self._suspect[robots[k]]:
                since = self._last_sound(robots[k], wrong[:, k], excess[:, k], still[k])
                turn = twisted[since, k] * (twisted[since, k] > turn_room[since, k])
                seen = off[since, k], turn, seconds[since, k]
                suspicion = self._described(robots[k], position[k], since, seen, others)
                self._suspect_of(robots[k], beliefs[:, k], since, suspicion)
        frozen = [k for k, (cause, _) in self._suspicions.items() if cause == Cause.STILL]
        good = self._settle(robots, bad | (np.isin(robots, frozen) & still))
        fine = good & known & ~self._suspect[robots]
        self._unexplained[robots[fine]] = excess.max(0).clip(0)[fine]
        self._track_noise(robots[fine], (position - expected[0, :, :d])[fine], seconds[0, fine])
        moved = good & (~known | ~still | ((unchanged > 0) & (seconds[-1] > _STILL_SECONDS)))
        # The belief from before this pose is kept, since a sensor may freeze with a last lie.
        self._place[robots[moved]], self._earlier[-1, robots[moved]] = (
            position[moved],
            beliefs[0, moved],
        )
        self._still_noise[robots[moved]] = self._noise[robots[moved]]
        self._moved[robots[~known]] = True
        return poses.where(good)

    def doubt(self, x: Array, heard: Array) -> tuple[Array, Array]:
        """The middle and the radius of where each robot can really be, given its estimate ``x``."""
        estimator, d = self._estimator, self._setup.dimensions
        centre, radius = x[:, :d].copy(), 2 * self._unexplained
        if len(rows := np.flatnonzero((self._suspect | ~heard) & estimator.known)):
            belief, now = estimator.belief[rows], np.full(len(rows), estimator.now)
            travel = estimator.shadow(rows, now)[:, TRAVELLED] - belief["travelled"]
            radius[rows] += self._reckoning(rows, travel, now - belief["stamp"])
        for row in (k for k, (cause, _) in self._suspicions.items() if cause != Cause.JUMPED):
            half = (self._place[row] - centre[row]) / 2  # it may be blocked where its pose says
            half = limited(half, max(_WIDEST - radius[row], 1e-9))
            centre[row], radius[row] = centre[row] + half, radius[row] + _lengths(half)
        return centre, np.minimum(radius, _WIDEST)

    def _remember(self) -> None:
        belief, now = self._estimator.belief, self._estimator.now
        if now - self._kept_at >= _KEPT_EVERY:
            self._earlier[:-1], self._kept_at = (
                np.concatenate([belief[None], self._earlier[:-2]]),
                now,
            )
        unmodelled = self._estimator.response.authority[:, 0] == 0
        self._earlier[:, unmodelled] = belief[unmodelled]
        self._earlier[-1, self._moved] = belief[self._moved]
        self._still_noise[self._moved] = self._noise[self._moved]
        self._moved[:] = False
        fresh = self._earlier["stamp"] < belief["stamp"] - 2 * _KEPT * _KEPT_EVERY
        fresh[-1] = False
        self._earlier[:] = np.where(fresh, belief, self._earlier)

    def _room(
        self, robots: Array, beliefs: Array, shadow: Array, seconds: Array
    ) -> tuple[Array, Array]:
        """How far a position and a heading may be from where each belief puts them."""
        setup, suspect = self._setup, self._suspect[robots]
        authority = self._estimator.response.authority[robots].max(1)
        travel = (shadow[:, TRAVELLED] - beliefs["travelled"]).clip(0)
        low, share, high = _GUST_SPEED
        speed = np.where(
            authority > 0,
            np.clip(share * setup.control.max_speed, low, high),
            setup.control.max_speed,
        )
        gust = speed * np.minimum(seconds, _GUST_SECONDS)
        if not setup.by_velocity:
            gust = (
                gust
                + np.minimum(_GUST_FORCE * setup.limit * authority, _GUST_PUSH) * seconds**2 / 2
            )
        # Once a robot is suspect, a lasting jump must not come to pass for a long gust.
        error = np.where(
            suspect, self._reckoning(robots, travel, seconds), _MODEL_ERROR * travel + gust
        )
        turn = _MODEL_ERROR * (shadow[:, SWEPT] - beliefs["swept"]).clip(0)
        steered = setup.differential & (authority > 0)
        spin = np.where(suspect, 0.0, _SPIN * seconds * np.where(steered, 0.1, 1))
        noise = _SIGMAS * self._noise[robots]
        return _CORRECTION + noise + error, _TURN_CORRECTION + 3 * noise + turn + spin

    def _reckoning(self, robots: Array, travel: Array, seconds: Array) -> Array:
        """The usual error of a position that is carried on by the model alone."""
        damping = self._estimator.response.damping[robots].min(1).clip(0)
        drift = _DRIFT + 2 * self._speed_noise[robots]
        return (
            _RECKONING_ERROR * travel.clip(0)
            + lagged(drift, 0 * drift, damping, seconds.clip(0))[0]
        )

    def _told_to_move(
        self, poses: Readings, shadow: Array, off: Array, seconds: Array, exactly: Array
    ) -> Array:
        """Whether the commands must have moved a robot, with or without the push on it."""
        setup, estimator, robots = self._setup, self._estimator, poses.agents
        d, authority = setup.dimensions, estimator.response.authority[robots].max(1)
        calm = (
            shadow[:, :d]
            + estimator.carried(self._earlier[-1, robots], robots, poses.stamps, pushed=False)[
                :, :d
            ]
        )
        room = np.where(exactly, _UNMOVED, _CORRECTION) + _SIGMAS * self._still_noise[robots]
        if not setup.by_velocity:  # a living pose that stays put may be held by friction
            held = _FRICTION * setup.limit * authority * seconds**2 / 2
            room = room + ~exactly * (held + _SIGMAS * self._speed_noise[robots] * seconds)
        return (np.minimum(off, _lengths(poses.values[:, :d] - calm)) > room) & (authority > 0)

    def _last_sound(self, row: int, wrong: Array, excess: Array, still: bool) -> int:
        """Which belief dates from before the fault: 0 is the latest, −1 that of the last move."""
        if self._unexplained[row]:
            return _KEPT
        if still and not wrong[0]:
            return -1
        if wrong[0] and excess[0] > 0 >= excess.min() and not wrong[excess.argmin()]:
            return int(excess.argmin())  # it explains this pose, so those since were the lie
        return 0 if wrong[0] else int(np.flatnonzero(wrong)[-1])

    def _described(
        self, row: int, position: Array, since: int, seen: tuple[float, float, float], others: Array
    ) -> tuple[Cause, str]:
        off, twisted, seconds = seen
        if since < 0:
            return (
                Cause.STILL,
                f"its pose has not changed for {seconds:.1f} s, though it was told to move",
            )
        if since > 0:
            what = f"turned {np.degrees(twisted):.0f}°" if twisted else f"moved {off:.2f} m"
            return Cause.STRAYS, f"within {seconds:.1f} s it {what} from where its commands put it"
        distances = _lengths(others - position)
        distances[self._members[row]] = np.inf
        if twisted and off < _CORRECTION + _SIGMAS * self._noise[row]:
            return Cause.JUMPED, f"its heading jumped by {np.degrees(twisted):.0f}°"
        if _lengths(position - self._origins[row]) < _UNMOVED:
            return Cause.JUMPED, f"its pose jumped by {off:.2f} m to zero, the origin of its frame"
        if distances.min() < 2 * _CORRECTION:
            return Cause.JUMPED, f"it jumped onto {self._setup.names[distances.argmin()]}'s place"
        return Cause.JUMPED, f"its pose jumped by {off:.2f} m"

    def _suspect_of(
        self, row: int, beliefs: Array, since: int, suspicion: tuple[Cause, str]
    ) -> None:
        belief = np.array(beliefs[since])
        # Cancelled blindly, a push that is only noise or a lie would carry a robot off.
        belief["push"] = beliefs["push"][_lengths(beliefs["push"]).argmin()]
        belief["push"] *= _lengths(belief["push"]) > _NO_PUSH * self._setup.limit
        self._estimator.restore(np.array([row]), belief[None])
        self._earlier[:, row], self._suspicions[row] = belief, suspicion
        self._suspect[row], self._doubted[row], self._agreed[row] = (
            True,
            self._estimator.now,
            np.inf,
        )

    def _settle(self, robots: Array, bad: Array) -> Array:
        """End glitches, stop the robots whose glitch lasts, and say which poses to pass on."""
        now = self._estimator.now
        for row in [row for row in self._suspicions if row in robots]:
            agrees = not bad[robots == row][-1]
            self._agreed[row] = min(self._agreed[row], now) if agrees else np.inf
            cause, seen = self._suspicions[row]
            if now - self._agreed[row] >= (_BRIDGED if row in self.findings else 0):
                self._clear([row])
            elif now - self._doubted[row] >= _BRIDGED and row not in self.findings:
                robot = int(self._members[row])
                way = (
                    "Only formation/start accepts the new pose"
                    if cause == Cause.JUMPED
                    else "If it is blocked or had no power, call formation/start"
                )
                text = (
                    f"{self._setup.names[robot]} is stopped: {seen}. It rejoins when its "
                    f"pose agrees again. {way}"
                )
                self.findings[row] = Finding(robot, cause, text)
        return ~bad & ~self._suspect[robots]

    def _clear(self, rows: list[int]) -> None:
        for row in rows:
            del self._suspicions[row]
            self.findings.pop(row, None)
        self._suspect[rows] = False
        self._moved[rows], self._unexplained[rows] = True, 0

    def _track_noise(self, robots: Array, surprise: Array, seconds: Array) -> None:
        """Noise is what changes from one surprise to the next, so a drift is not taken for it."""
        off, self._surprise[robots] = _lengths(surprise - self._surprise[robots]), surprise
        self._readings[robots] += 1
        share = np.maximum(seconds / _NOISE_SECONDS, 1 / (self._readings[robots] + 1)).clip(max=0.5)
        sample = np.minimum(off / 1.8, 3 * self._noise[robots] + 1e-3)  # a correction is no noise
        self._noise[robots] += share * (sample - self._noise[robots])

    def _tamed(
        self, poses: Readings, expected: Array, seconds: Array, known: Array
    ) -> tuple[Readings, Array]:
        """The poses, with the expected velocity for one that has just gone wild, and where that lasts."""
        robots, d = poses.agents, self._setup.dimensions
        if self._setup.robots.state == "pose":
            return poses, known & False
        off = _lengths(poses.values[:, VELOCITY][:, :d] - expected) * known
        wild = off > _WILD_SPEED + _SIGMAS * self._speed_noise[robots]
        self._speed_noise[robots] += (
            (seconds / _NOISE_SECONDS).clip(max=0.1)
            * ~self._suspect[robots]
            * (np.minimum(off / 1.5, _WILD_SPEED / 5) - self._speed_noise[robots])
        )
        values, alone = poses.values.copy(), wild & (poses.stamps - self._tame[robots] < _BRIDGED)
        values[alone, VELOCITY.start : VELOCITY.start + d] = expected[alone]
        self._tame[robots[~wild]] = poses.stamps[~wild]
        return Readings(robots, poses.stamps, values), wild & ~alone


def _lengths(vectors: Array) -> Array:
    return np.sqrt((vectors**2).sum(-1))
