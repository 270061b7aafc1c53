"""Tests a lidar's mount against what is known, by comparing it with the mounts that it might have.

Each trial carries the features of an earlier scan on to the present one. The world stands still,
and teammates move as their poses say. A mount scores for each feature that is found where it
predicts, and loses for each whose place is seen to be empty. Walls that lie on the map score too,
and so do teammates that are where they must be, if this lidar is known to show them.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from decomp_lqr_ros.estimation.scan import View, distances_to, planar
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import PERSON, Known

_YAW_STEP = math.radians(15)
_YAWS = _YAW_STEP * np.arange(-11, 13)
# The true motion over odometry's, for wheels that miscount.
_DISTANCE_SCALES = (0.5, 0.75, 1.0, 1.3)
_TURN_SCALES = (0.5, 0.7, 0.85, 1.0, 1.2)

_EVERY = 0.1  # m of motion between trials
_IDLE = 1.0  # s between trials with no motion
_BASELINE = 0.5  # m, after which a later scan becomes the earlier one
_BASELINE_TURN = 0.6  # rad, likewise
_BASELINE_SECONDS = 3.0
_LEVER = 0.4  # m of motion that a radian counts as

_RANGE = 3.0  # m within which features are taken
_BLOBS = 12  # nearest ones that are taken, each with a weight of 1
_SAMPLES = 40  # points of surfaces
_SAMPLE_WEIGHT = 0.25
_NOISE = 0.03  # m within which a feature is found, at least
_SLIP = 0.08  # of the motion, beyond that
_ON_TEAMMATE = (0.1, 0.15)  # m and rad beyond its radius, within which a feature is a teammate
_ON_MAP = (0.1, 0.13)  # likewise, for a wall

_NOT_STILL = "the world in it does not stand still while the robot moves"
_MOST = 0.6  # of the features, since blobs may be people
_STILL, _NOT_STILL_BELOW = 0.85, 0.7  # shares of the surfaces that are found, of those in view
_SOME_SURFACES = 2.0  # their weight
_CHANCE = (0.75, 0.1)  # a lead, and one for each unit of weight, that a wrong mount may get by luck
_ENOUGH = 4.0  # weight of the features, for one trial alone to condemn a lidar
_FADING = 0.1  # of a CUSUM, in a trial that cannot tell
_PROOFS = 2  # trials that each rival must have lost
_ALARM = 2.5  # of a CUSUM to which a trial adds 1 at most
_MISFIT_TRIALS = 5  # in a row, in motion


@dataclass(frozen=True, eq=False)
class _Hypotheses:
    """Lidars that are ``mirrored`` or not, and then turned by ``yaw``, on wheels that miscount."""

    mirrored: Array
    yaw: Array
    distance_scale: Array
    turn_scale: Array

    @classmethod
    def of(cls, rows: list[tuple[bool, float, float, float]]) -> "_Hypotheses":
        """From a row of those four for each."""
        mirrored, yaw, distance_scale, turn_scale = np.array(rows).T[..., None]
        return cls(mirrored > 0, yaw, distance_scale, turn_scale)

    def true(self, seen: Array) -> Array:
        """Where things truly are, from the sensor, that are ``seen`` there."""
        return np.where(self.mirrored, seen.conj(), seen) * np.exp(1j * self.yaw)

    def seen(self, true: Array) -> Array:
        """The inverse."""
        turned = true * np.exp(-1j * self.yaw)
        return np.where(self.mirrored, turned.conj(), turned)


_NEARLY_STRAIGHT = np.abs(_YAWS) < math.radians(20)  # which the fleet's filter can allow for
_EXACT = _Hypotheses.of([(False, 0.0, 1.0, 1.0)])
_RIGHT = _Hypotheses.of(
    [(False, yaw, 1.0, 1.0) for yaw in _YAWS[_NEARLY_STRAIGHT]]
    + [(False, 0.0, distance, turn) for distance in _DISTANCE_SCALES for turn in _TURN_SCALES]
)
_WRONG = _Hypotheses.of(
    [(False, yaw, 1.0, 1.0) for yaw in _YAWS[~_NEARLY_STRAIGHT]]
    + [(True, yaw, 1.0, 1.0) for yaw in _YAWS]
    + [(False, 0.0, 0.0, 0.0)]  # a scan that does not move with the robot
)
_SLIGHT = (~_WRONG.mirrored & (_WRONG.yaw != 0) & (np.abs(_WRONG.yaw) < math.radians(40)))[:, 0]
# The mounts that a proof must rule out. Of the mirrors those are a sensor's that hangs upside
# down, since one teammate straight ahead cannot rule out all others.
_RIVALS = np.where(_WRONG.mirrored, np.abs(np.sin(_WRONG.yaw)) < 0.1, _WRONG.yaw != 0)[:, 0]
_RIVALS &= ~_SLIGHT


class Trust(Enum):
    """What a lidar's scans are good for."""

    UNPROVEN = auto()  # its own robot keeps clear of what they show
    PROVEN = auto()  # they also correct frames, and mark obstacles for the fleet
    SET_ASIDE = auto()  # they show nothing, until the lidar is tested anew


@dataclass(frozen=True, eq=False)
class _Anchor:
    """An earlier ``view``, and its ``features`` from the sensor with their ``weights``."""

    view: View
    known: Known
    features: Array
    weights: Array

    @classmethod
    def of(cls, view: View, known: Known) -> "_Anchor":
        """A blob's middle point stands for it, and a surface is sampled."""
        returns = view.scan.returns
        labels = view.blobs.label
        near = np.abs(returns) < _RANGE
        on_surface = (view.blobs.width[labels] > PERSON) & ~known.teammates.explain(view.points)
        samples = returns[near & on_surface]
        samples = samples[:: max(math.ceil(len(samples) / _SAMPLES), 1)]
        rays = np.flatnonzero(near & ~on_surface)
        rays = rays[np.argsort(np.abs(view.points - view.blobs.centre[labels])[rays])]
        blobs = returns[rays[np.unique(labels[rays], return_index=True)[1]]]
        blobs = blobs[np.argsort(np.abs(blobs))[:_BLOBS]]
        weights = np.repeat([1, _SAMPLE_WEIGHT], [len(blobs), len(samples)])
        return cls(view, known, np.append(blobs, samples), weights)


class _Trial:
    """From an ``anchor`` to a later ``view``, the robot has made a ``step`` and a ``turn``."""

    def __init__(self, anchor: _Anchor, view: View, known: Known) -> None:
        earlier = anchor.view
        self.step = view.position - earlier.position - (known.shift - anchor.known.shift)
        turn = view.heading - earlier.heading - (known.turn - anchor.known.turn)
        self.turn = float(wrapped(np.array(turn)))
        self._anchor = anchor
        self._view = view
        self._known = known
        then = anchor.known.teammates
        now = known.teammates
        _, before, after = np.intersect1d(then.robots, now.robots, return_indices=True)
        near = np.abs(then.places[before] - earlier.origin) < _RANGE + then.sizes[before]
        self._robots = then.robots[before[near]]
        self._places = then.places[before[near]]
        self._sizes = then.sizes[before[near]]
        self._their_steps = now.places[after[near]] - self._places

    @property
    def own_motion(self) -> float:
        """The metres that the robot has moved."""
        return max(abs(self.step), _LEVER * abs(self.turn))

    @property
    def motion(self) -> float:
        """The most that it or a teammate has."""
        return float(np.abs(self._their_steps).max(initial=self.own_motion))

    def outcomes(self, mounts: _Hypotheses, knocked: bool = False) -> Array:
        """For each mount and feature: 1 if it is found, −1 if its place is empty, and else 0.

        A lidar that was ``knocked`` has had these mounts only since the earlier scan.
        """
        earlier = self._anchor.view
        view = self._view
        ranges = np.abs(self._anchor.features)
        expected = self._expected(_EXACT if knocked else mounts, mounts)
        angle = view.scan.step + view.blur + earlier.blur + _SLIP / 2 * abs(self.turn)
        angle += _YAW_STEP / 2 if knocked else 0
        metres = _NOISE + _SLIP * abs(self.step) + self._known.error + view.smear + earlier.smear
        allowed = metres + angle * ranges
        found = distances_to(expected, view.scan.returns) < allowed
        outcomes = found.astype(float)
        lost = view.origin + view.turn * expected[~found]
        outcomes[~found] = np.where(view.sees_through(lost, _NOISE), -1, 0)
        return outcomes

    def in_view(self) -> Array:
        """Which features should still be watched, by the mount as it is given."""
        view = self._view
        return view.covers(view.origin + view.turn * self._expected(_EXACT, _EXACT)[0])

    def _expected(self, before: _Hypotheses, mounts: _Hypotheses) -> Array:
        """Where the features should now be seen, from the sensor. Its mount was ``before``."""
        earlier = self._anchor.view
        points = self._in_world(before)
        points = points + mounts.distance_scale * self._carried(points, before)
        position = earlier.position + mounts.distance_scale * self.step
        turn = earlier.turn * np.exp(1j * mounts.turn_scale * self.turn)
        return mounts.seen((points - position) / turn - self._view.scan.mount)

    def shares_on_map(self, mounts: _Hypotheses) -> Array:
        """For each mount, the share of the surfaces' samples that lie on a wall of the map."""
        samples = self._anchor.weights < 1
        if not (len(self._known.walls.points) and samples.any()):
            return np.zeros(len(mounts.yaw))
        off = np.abs(self._known.walls.clearance(planar(self._in_world(mounts)[:, samples])))
        metres, radians = _ON_MAP
        allowed = metres + 2 * self._known.error + radians * np.abs(self._anchor.features[samples])
        return (off < allowed).mean(1)

    def teammates_found(self, mounts: _Hypotheses, robots: set[int]) -> Array:
        """For each mount, how many of those ``robots`` have a blob where they must be."""
        return self._on_teammates(mounts)[..., np.isin(self._robots, [*robots])].any(1).sum(1)

    def refuted_by_teammates(self, mounts: _Hypotheses) -> Array:
        """The ``mounts`` that find fewer teammates than the given one, if that finds the most."""
        everyone = set(self._robots.tolist())
        given = self.teammates_found(_EXACT, everyone)[0]
        theirs = self.teammates_found(mounts, everyone)
        return (theirs < given) & (given >= max(theirs.max(), 2))

    def teammates_unseen(self) -> set[int]:
        """The robots whose places the rays pass through, by the mount as it is given."""
        teammates = self._anchor.known.teammates
        return set(teammates.robots[teammates.unseen_in(self._anchor.view)].tolist())

    def teammates_seen(self) -> set[int]:
        """The robots that have a blob where they must be, by the mount as it is given."""
        return set(self._robots[self._on_teammates(_EXACT)[0].any(0)].tolist())

    def _on_teammates(self, mounts: _Hypotheses) -> Array:
        """For each mount, feature and teammate, whether the one lies on the other."""
        metres, radians = _ON_TEAMMATE
        allowed = metres + radians * np.abs(self._anchor.features)[:, None] + self._sizes
        on_one = np.abs(self._in_world(mounts)[..., None] - self._places) < allowed
        return on_one & (self._anchor.weights == 1)[:, None]

    def _in_world(self, mounts: _Hypotheses) -> Array:
        earlier = self._anchor.view
        return earlier.origin + earlier.turn * mounts.true(self._anchor.features)

    def _carried(self, points: Array, mounts: _Hypotheses) -> Array:
        """The step of the teammate that each point lies on, or zero."""
        if not len(self._places):
            return np.zeros_like(points)
        nearest = (np.abs(points[..., None] - self._places) - self._sizes).argmin(-1)
        return np.where(self._on_teammates(mounts).any(-1), self._their_steps[nearest], 0)


class MountCheck:
    """The ``trust`` that a lidar has earned, and the ``evidence`` for which it is set aside."""

    def __init__(self) -> None:
        self.trust = Trust.UNPROVEN
        self.evidence = ""
        self._anchor: _Anchor | None = None
        self._tried = (0.0, 0.0)  # the stamp and the motion of the last trial
        self._suspicion = np.zeros(len(_WRONG.yaw))  # a CUSUM for each wrong mount
        self._defeats = np.zeros(len(_WRONG.yaw), int)
        self._misfits = 0
        self._familiar: set[int] = set()  # the teammates that it has shown while it was believed

    @property
    def believed(self) -> bool:
        """Whether it is proven, and no trial speaks against it at present."""
        return self.trust is Trust.PROVEN and not (self._suspicion.any() or self._misfits)

    def update(self, view: View, known: Known) -> None:
        """Make a trial with this ``view``, if one is due."""
        anchor = self._anchor
        if not known.located or self.trust is Trust.SET_ASIDE:
            self._anchor = None
            return
        if anchor is None or not 0 < view.stamp - anchor.view.stamp < 2 * _BASELINE_SECONDS:
            self._begin_at(view, known)
            return
        trial = _Trial(anchor, view, known)
        stamp, motion = self._tried
        if abs(trial.motion - motion) < _EVERY and view.stamp - stamp < _IDLE:
            return
        self._tried = (view.stamp, trial.motion)
        fits = self._judge(trial, np.where(trial.in_view(), anchor.weights, 0))
        is_far = trial.motion > _BASELINE or abs(trial.turn) > _BASELINE_TURN
        if is_far or not fits or view.stamp - anchor.view.stamp > _BASELINE_SECONDS:
            self._begin_at(view, known)

    def _begin_at(self, view: View, known: Known) -> None:
        self._anchor = _Anchor.of(view, known)
        self._tried = (view.stamp, 0.0)

    def _judge(self, trial: _Trial, weights: Array) -> bool:
        """Weigh one trial. Return whether the earlier scan can serve for another."""
        if not weights.any():
            return False
        if self.believed:  # which spares the rivals' work in most trials
            exact = trial.outcomes(_EXACT)[0]
            if weights[exact < 0].sum() < 1 and _share_found(exact, weights) > _MOST:
                self._familiar |= trial.teammates_seen()
                return True
        right = trial.outcomes(_RIGHT)
        wrong = trial.outcomes(_WRONG)
        best = right[(right @ weights).argmax()]
        leads = (wrong - best) @ weights + self._leads_on_map(trial, weights)
        still = _share_of_surfaces(best, weights)
        fits = _share_found(best, weights) > _MOST and (math.isnan(still) or still >= _STILL)

        slack = _CHANCE[0] + _CHANCE[1] * weights.sum()
        # One teammate is no evidence, as it may itself be misplaced. Nor is one that is hidden.
        found = trial.teammates_found(_RIGHT, self._familiar).max()
        more = trial.teammates_found(_WRONG, self._familiar) - found
        more = np.minimum(more, len(trial.teammates_unseen() & self._familiar))
        leads = leads + np.where(more > 1, more * slack, 0)
        if math.isnan(still):  # only surfaces tell a slight yaw from a heading that has drifted
            leads = np.where(_SLIGHT, leads.clip(max=0), leads)
        evidence = np.where(leads <= -1, -1, (leads / slack - 1).clip(-_FADING, 1))
        self._suspicion = np.maximum(self._suspicion + evidence, 0)
        if fits:
            self._defeats += (leads <= -1) | trial.refuted_by_teammates(_WRONG)
        elif self.trust is Trust.PROVEN:
            self._explain_misfit(trial, weights, best, slack)
        if still < _NOT_STILL_BELOW:
            self._misfits += trial.own_motion >= _EVERY / 2
        elif fits and trial.own_motion >= _EVERY / 2:
            self._misfits = 0
        self._decide()
        return fits

    def _leads_on_map(self, trial: _Trial, weights: Array) -> Array | float:
        """A map counts only if it holds most of what is seen, by some mount."""
        right = trial.shares_on_map(_RIGHT).max()
        wrong = trial.shares_on_map(_WRONG)
        if max(right, wrong.max()) < _MOST:
            return 0.0
        return (wrong - right) * weights[weights < 1].sum()

    def _decide(self) -> None:
        if self.trust is Trust.SET_ASIDE:
            return
        if self._suspicion.max() > _ALARM:
            self._set_aside(_as_if(self._suspicion))
        elif self._misfits >= _MISFIT_TRIALS:
            self._set_aside(_NOT_STILL)
        elif (self._defeats[_RIVALS] >= _PROOFS).all() and not self._suspicion.any():
            self.trust = Trust.PROVEN

    def _explain_misfit(self, trial: _Trial, weights: Array, best: Array, slack: float) -> None:
        """The scene no longer fits a proven lidar, which may just have been knocked.

        One trial decides that, so a blob that may have walked off is not held against it.
        """
        outcomes = trial.outcomes(_RIGHT, knocked=True)
        right = (np.where(weights < 1, outcomes, outcomes.clip(0)) @ weights).max()
        wrong = trial.outcomes(_WRONG, knocked=True)
        found = wrong[(wrong @ weights).argmax()]
        is_clear = _share_found(found, weights) > _MOST and found @ weights > right + 2 * slack
        if is_clear and weights.sum() >= _ENOUGH:
            self._set_aside(_as_if(wrong @ weights))
        elif weights[best < 0].sum() > max(weights[best > 0].sum(), 1):
            self.trust = Trust.UNPROVEN
            self._defeats[:] = 0

    def _set_aside(self, evidence: str) -> None:
        self.trust = Trust.SET_ASIDE
        self.evidence = evidence


def _share_found(outcomes: Array, weights: Array) -> float:
    return float(weights[outcomes > 0].sum() / weights.sum())


def _share_of_surfaces(outcomes: Array, weights: Array) -> float:
    """The share found of the surfaces that are in view, or NaN if those are too few."""
    judged = np.where((weights < 1) & (outcomes != 0), weights, 0)
    return _share_found(outcomes, judged) if judged.sum() >= _SOME_SURFACES else math.nan


def _as_if(scores: Array) -> str:
    """Words for the wrong mount with the best score. Of several alike, it is the middle one."""
    if not _WRONG.distance_scale[scores.argmax(), 0]:
        return _NOT_STILL
    if _WRONG.mirrored[scores.argmax(), 0]:
        return "it fits what is known only if it is mirrored, as from a lidar upside down"
    yaws = _WRONG.yaw[(scores >= 0.9 * scores.max()) & ~_WRONG.mirrored[:, 0]]
    degrees = 15 * round(math.degrees(np.angle(np.exp(1j * yaws).sum())) / 15)
    side = "round" if abs(degrees) == 180 else "to the left" if degrees > 0 else "to the right"
    return f"it fits what is known only if it is turned about {abs(degrees)}° {side}"
