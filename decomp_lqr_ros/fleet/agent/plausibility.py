"""Is it believable? Every pose is held against where its robot must be.

That place follows from what was believed up to two seconds ago, and from the commands since. A pose
may differ from it by the sensor's noise, a correction, a share of the travel, and what a gust
could have done. It must also change when the robot was told to move.
"""

import numpy as np

from decomp_lqr_ros.fleet.agent.dead_band import WIDEST_DEAD_BAND
from decomp_lqr_ros.fleet.agent.estimator import TRAVELLED, TURNED, Estimator
from decomp_lqr_ros.fleet.agent.frames import HEADING, QUATERNION, wrapped
from decomp_lqr_ros.fleet.agent.leeway import BRIDGED, CORRECTION, SIGMAS, Leeway
from decomp_lqr_ros.fleet.agent.suspects import Suspects, Suspicion
from decomp_lqr_ros.fleet.findings import DISBELIEVED, Cause
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_FRICTION = 0.15  # of the force limit, which may hold a robot that is pushed
_HELD = 0.15  # m of commanded motion beyond all leeway, which neither of them explains
_BLIND = 0.1  # m that a robot with no model may be from its last believed pose
_UNMOVED = 0.04  # m that a robot must have been moved before its standing still counts
_JITTER = 4.0  # standard deviations of noise, within which a pose has not changed
_KEPT, _KEPT_EVERY = 4, 0.5  # earlier beliefs, and the seconds between them
_FROZEN_SECONDS = BRIDGED / 2  # of the very same position, which no noisy sensor gives by chance
_STILL_SECONDS = 1.5  # after which a pose that only jitters is compared with a newer belief
_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_NO_PUSH = 0.02  # of the input limit; a smaller estimate is noise
_WIDEST = 1.0  # m; a larger doubt would push the others about more than it protects them


class PlausibilityCheck:
    """Keeps a few earlier beliefs of each robot, and last of them the one from its last move."""

    def __init__(self, setup: Setup, members: Array, estimator: Estimator, origins: Array) -> None:
        self._setup, self._members, self._estimator = setup, members, estimator
        count, self._origins = len(members), origins[:, : setup.dimensions]
        self.suspects = Suspects(members, setup.names)
        self._leeway, self.rough = Leeway(setup, estimator, count), True
        self._earlier, self._kept_at = np.tile(estimator.belief, (_KEPT + 1, 1)), -np.inf
        self._place, self._moved = np.zeros((count, setup.dimensions)), np.ones(count, bool)
        self._still_noise, self._unexplained = self._leeway.noise.copy(), np.zeros(count)
        self._latest, self._changed_at = self._place.copy(), np.zeros(count)

    @property
    def believed(self) -> Array:
        """Which robots are."""
        return ~self.suspects.marked(self.suspects.findings)

    @property
    def _suspect(self) -> Array:
        return self.suspects.marked(self.suspects.each)

    def accept(self, jumps: bool) -> None:
        """Take the next poses as they come: of all robots, or of those that have not jumped."""
        rows = self.suspects.rows(*(DISBELIEVED if jumps else (Cause.STILL, Cause.STRAYS)))
        self._clear(rows)
        self._estimator.known[rows], self._earlier["stamp"][:-1, rows] = False, -np.inf

    def forget(self, rows: Array) -> None:
        """Drop the beliefs and the push that rest on a model which has been replaced."""
        rows = rows & ~self._suspect
        axes = slice(2, None) if self._setup.flying else slice(None)  # a drone's wind stays
        self._estimator.observer.push[rows, axes] = self._estimator.belief["push"][rows, axes] = 0
        self._earlier[:, rows] = self._estimator.belief[rows]

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._earlier["stamp"] += seconds
        self._estimator.belief["stamp"] += seconds
        self._kept_at += seconds
        self._changed_at += seconds
        for each in self.suspects.each.values():
            each.since, each.agreed = each.since + seconds, each.agreed + seconds

    def __call__(self, poses: Readings, others: Array, armed: Array) -> Readings:
        """The believable poses. ``others`` holds every robot's position, for naming a swap."""
        leeway, estimator, robots = self._leeway, self._estimator, poses.agents
        d, known = self._setup.dimensions, estimator.known[robots] & armed
        self._remember()
        beliefs = np.concatenate([estimator.belief[None, robots], self._earlier[:, robots]])
        seconds, suspect = (poses.stamps - beliefs["stamp"]).clip(0), self._suspect[robots]
        shadow, position = estimator.shadow(robots, poses.stamps), poses.values[:, :d]
        expected = shadow[:, : 2 * d] + estimator.carried(beliefs, robots, poses.stamps)
        off, twisted = lengths(position - expected[..., :d]), self._twisted(poses, beliefs)
        strict = suspect & ~self.suspects.excused[robots]
        room, turn_room = leeway.room(robots, beliefs, shadow, seconds, strict)
        wrong = ((off > room) | (twisted > turn_room))[:-1]
        if not (self._setup.by_velocity or self.rough):
            wrong |= leeway.sped(robots, beliefs[:-1], expected[:-1, :, d:])
        unchanged = lengths(position - self._place[robots])
        still = unchanged <= _JITTER * self._still_noise[robots] + 1e-9
        frozen = self._repeated(robots, poses.stamps, position) | (unchanged == 0)
        stuck = still & self._told_to_move(poses, shadow, off[-1], seconds[-1], frozen)
        poses, wild = leeway.tamed(poses, expected[0, :, d:], seconds[0], known, suspect)
        wrong[-1] |= wild & (self._unexplained[robots] > 0) & ~suspect
        bad = known & (wrong.any(0) | stuck)
        usual = leeway.usual(robots, shadow[:, TRAVELLED] - beliefs["travelled"], seconds)
        excess = (off - usual)[:-1]
        for k in np.flatnonzero(bad & ~suspect):
            if robots[k] not in self.suspects.each:
                since = self._last_sound(robots[k], wrong[:, k], excess[:, k], stuck[k])
                turn = twisted[since, k] * (twisted[since, k] > turn_room[since, k])
                kind = -1 if stuck[k] and (since < 0 or seconds[-1, k] > BRIDGED) else since
                seen = off[since, k], turn, seconds[kind, k]
                suspicion = self._described(robots[k], position[k], kind, seen, others)
                if kind < 0 < since and not frozen[k]:  # a frozen pose would not even jitter
                    since, beliefs["push"][:, k] = 0, 0
                self._suspect_of(
                    robots[k], beliefs[:, k], since, Suspicion(*suspicion, estimator.now)
                )
                if kind < 0 and not frozen[k]:
                    self.suspects.excuse(robots[k], seconds[-1, k])
        self.suspects.press(robots[frozen])
        bad |= self.suspects.marked(self.suspects.rows(Cause.STILL))[robots] & still
        self._clear(self.suspects.settle(robots, bad, estimator.now))
        good = ~bad & ~self._suspect[robots]
        fine = good & known
        self._unexplained[robots[fine]] = excess.max(0).clip(0)[fine]
        leeway.track_noise(robots[fine], (position - expected[0, :, :d])[fine], seconds[0, fine])
        moved = good & (~known | ~still | ((unchanged > 0) & (seconds[-1] > _STILL_SECONDS)))
        # The belief from before this pose is kept, since a sensor may freeze with a last lie.
        self._earlier[-1, robots[moved]] = beliefs[0, moved]
        self._place[robots[moved]] = position[moved]
        self._still_noise[robots[moved]] = leeway.noise[robots[moved]]
        self._moved[robots[~known]] = True
        return poses.where(good)

    def doubt(self, x: Array, heard: Array) -> tuple[Array, Array]:
        """The middle and the radius of where each robot can really be, given its estimate ``x``.

        Motion that no command explains may be a gust or a smooth lie, so it counts twice. While
        the model is ``rough`` it is more likely the model's fault, and counts for suspects alone.
        """
        estimator, d = self._estimator, self._setup.dimensions
        centre, radius = x[:, :d].copy(), 2 * self._unexplained * (self._suspect | (not self.rough))
        if len(rows := np.flatnonzero((self._suspect | ~heard) & estimator.known)):
            belief, now = estimator.belief[rows], np.full(len(rows), estimator.now)
            travel = estimator.shadow(rows, now)[:, TRAVELLED] - belief["travelled"]
            radius[rows] += self._leeway.reckoning(rows, travel, now - belief["stamp"])
        for row in self.suspects.rows(Cause.STILL, Cause.STRAYS):  # it may be where its pose says
            way, reach = self._place[row] - centre[row], max(_WIDEST - radius[row], 1e-9)
            if self.suspects.each[row].cause is Cause.STILL:  # and then that place must be covered
                reach = max(reach, lengths(way) - _WIDEST)
            half = limited(way / 2, reach)
            centre[row], radius[row] = centre[row] + half, radius[row] + lengths(half)
        return centre, np.minimum(radius, _WIDEST)

    def _remember(self) -> None:
        belief, now = self._estimator.belief, self._estimator.now
        if now - self._kept_at >= _KEPT_EVERY:
            self._earlier[:-1] = np.concatenate([belief[None], self._earlier[:-2]])
            self._kept_at = now
        outdated = self._earlier["stamp"] < belief["stamp"] - 2 * _KEPT * _KEPT_EVERY
        outdated[-1] = self._moved
        outdated |= self._estimator.response.authority[:, 0] == 0
        if outdated.any():
            self._earlier[:] = np.where(outdated, belief, self._earlier)
        self._still_noise[self._moved] = self._leeway.noise[self._moved]
        self._moved[:] = False

    def _repeated(self, robots: Array, stamps: Array, position: Array) -> Array:
        """Where a position has been the very same for a while."""
        changed = (position != self._latest[robots]).any(1)
        self._latest[robots], self._changed_at[robots[changed]] = position, stamps[changed]
        return stamps - self._changed_at[robots] >= _FROZEN_SECONDS

    def _twisted(self, poses: Readings, beliefs: Array) -> Array:
        """How far each heading is from each belief's. A tilted pose has none to speak of."""
        turned = self._estimator.shadow(poses.agents, poses.stamps, 1)[:, TURNED]
        level = np.abs(poses.values[:, QUATERNION][:, :2]).max(1, initial=0) < _TILTED
        return np.abs(wrapped(poses.values[:, HEADING] - turned - beliefs["heading"])) * level

    def _told_to_move(
        self, poses: Readings, shadow: Array, off: Array, seconds: Array, exactly: Array
    ) -> Array:
        """Whether the commands must have moved a robot, with or without the push on it."""
        setup, estimator, robots = self._setup, self._estimator, poses.agents
        d, authority = setup.dimensions, estimator.response.authority[robots].max(1)
        calm = estimator.carried(self._earlier[-1, robots], robots, poses.stamps, pushed=False)
        off = np.minimum(off, lengths(poses.values[:, :d] - (shadow[:, :d] + calm[:, :d])))
        room = np.where(exactly, _UNMOVED, CORRECTION) + SIGMAS * self._still_noise[robots]
        held = WIDEST_DEAD_BAND * setup.limit * seconds  # a living pose may honestly stay put
        if not setup.by_velocity:
            held = _FRICTION * setup.limit * authority * seconds**2 / 2
            held += SIGMAS * self._leeway.speed_noise[robots] * seconds
        long_held = (self._unexplained[robots] > _HELD) & (seconds > BRIDGED)
        return ((off > room + ~exactly * held) | long_held) & (authority > 0)

    def _last_sound(self, row: int, wrong: Array, excess: Array, stuck: bool) -> int:
        """Which belief dates from before the fault: 0 is the latest, −1 that of the last move."""
        if self._unexplained[row]:
            return _KEPT
        if not wrong[0]:
            return -1 if stuck else int(np.flatnonzero(wrong)[-1])
        best = int(excess.argmin())  # if it explains this pose, the poses since were the lie
        return best if excess[0] > 0 >= excess[best] and not wrong[best] else 0

    def _described(
        self, row: int, position: Array, since: int, seen: tuple[float, float, float], others: Array
    ) -> tuple[Cause, str]:
        off, twisted, seconds = seen
        if since < 0:
            still = f"its pose has not changed for {seconds:.1f} s, though it was told to move"
            return Cause.STILL, still
        if since > 0:
            what = f"turned {np.degrees(twisted):.0f}°" if twisted else f"moved {off:.2f} m"
            return Cause.STRAYS, f"within {seconds:.1f} s it {what} from where its commands put it"
        distances = lengths(others - position)
        distances[self._members[row]] = np.inf
        if twisted and off < CORRECTION + SIGMAS * self._leeway.noise[row]:
            return Cause.JUMPED, f"its heading jumped by {np.degrees(twisted):.0f}°"
        if lengths(position - self._origins[row]) < _UNMOVED:
            return Cause.JUMPED, f"its pose jumped by {off:.2f} m to zero, the origin of its frame"
        if distances.min() < 2 * CORRECTION:
            return Cause.JUMPED, f"it jumped onto {self._setup.names[distances.argmin()]}'s place"
        return Cause.JUMPED, f"its pose jumped by {off:.2f} m"

    def _suspect_of(self, row: int, beliefs: Array, since: int, suspicion: Suspicion) -> None:
        belief = np.array(beliefs[since])
        # Cancelled blindly, a push that is only noise or a lie would carry a robot off.
        belief["push"] = beliefs["push"][lengths(beliefs["push"]).argmin()]
        belief["push"] *= lengths(belief["push"]) > _NO_PUSH * self._setup.limit
        if not self._estimator.response.authority[row].any():  # its pulses end where they began
            belief["x"][self._setup.dimensions :], self._unexplained[row] = 0, _BLIND / 2
        self._estimator.restore(np.array([row]), belief[None])
        self._earlier[:, row], self.suspects.each[row] = belief, suspicion

    def _clear(self, rows: list[int]) -> None:
        for row in rows:
            del self.suspects.each[row]
            self.suspects.findings.pop(row, None)
            self._moved[row], self._unexplained[row] = True, 0
