"""Tests a lidar's mount against what is known, by comparing it with the mounts that it might have.

In each trial (``mount_trial.py``), a mount scores for each feature that is found where it predicts,
and loses for each whose place is seen to be empty. Walls that lie on the map score too, and so do
teammates that are where they must be, if this lidar is known to show them. A wrong mount's *lead*
is its score less that of the best right one. A CUSUM of the leads sets a lidar aside, and a lidar
is proven once every clearly wrong mount has lost.
"""

import math
from enum import Enum, auto

import numpy as np

from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import Known
from decomp_lqr_ros.perception.mount_trial import (
    AS_GIVEN,
    YAW_STEP,
    Hypotheses,
    Hypothesis,
    Keyframe,
    Outcomes,
    Trial,
)

# When trials are made.
_EVERY = 0.1  # m of motion between trials
_IDLE = 1.0  # s between trials with no motion
_BASELINE = 0.5  # m of motion, after which a later scan becomes the keyframe
_BASELINE_TURN = 0.6  # rad, likewise
_BASELINE_SECONDS = 3.0  # s, likewise

# How one trial is judged. A blob has the weight 1.
_MOST = 0.6  # share of the features that must be found; not all, since blobs may be people
_STILL_ABOVE = 0.85  # share of the visible surfaces that is found in a world that stands still
_MOVING_BELOW = 0.7  # that share, below which the world seems to move
_SOME_SURFACES = 2.0  # weight of surfaces, below which that share says nothing
_LUCKY_LEAD = 0.75  # that a wrong mount may get by chance
_LUCKY_LEAD_BY_WEIGHT = 0.1  # that it may get beyond that, for each unit of weight
_ENOUGH = 4.0  # weight of the features, for one trial alone to set a lidar aside

# How the trials add up.
_FADING = 0.1  # that a CUSUM loses in an undecided trial
_PROOFS = 2  # trials that each rival must have lost
_ALARM = 2.5  # of a CUSUM to which a trial adds 1 at most
_MISFIT_TRIALS = 5  # in a row and in motion, in which the world seems to move
_NEARLY_BEST = 0.9  # share of the best score, from which a yaw counts in the message

_NOT_STILL = "the world in it does not stand still while the robot moves"

_YAWS = YAW_STEP * np.arange(-11, 13)  # once round
_NEARLY_STRAIGHT = np.abs(_YAWS) < math.radians(20)  # which the fleet's filter can allow for
_RIGHT = Hypotheses(
    [Hypothesis(yaw=yaw) for yaw in _YAWS[_NEARLY_STRAIGHT]]
    + [
        Hypothesis(distance_scale=distance, turn_scale=turn)  # wheels that miscount
        for distance in (0.5, 0.75, 1.0, 1.3)
        for turn in (0.5, 0.7, 0.85, 1.0, 1.2)
    ]
)
_WRONG = Hypotheses(
    [Hypothesis(yaw=yaw) for yaw in _YAWS[~_NEARLY_STRAIGHT]]
    + [Hypothesis(mirrored=True, yaw=yaw) for yaw in _YAWS]
    + [Hypothesis(distance_scale=0.0, turn_scale=0.0)]  # a scan that does not move with the robot
)

# Masks of the wrong mounts.
_WRONG_YAWS = _WRONG.yaw[:, 0]
_MIRRORED = _WRONG.mirrored[:, 0]
_MOTIONLESS = _WRONG.distance_scale[:, 0] == 0
_TURNED = ~_MIRRORED & ~_MOTIONLESS
_SLIGHTLY_TURNED = _TURNED & (np.abs(_WRONG_YAWS) < math.radians(40))
_UPSIDE_DOWN = _MIRRORED & (np.abs(np.sin(_WRONG_YAWS)) < 0.1)
# A proof must rule these out. One teammate straight ahead cannot rule out the other mirrors.
_RIVALS = _UPSIDE_DOWN | (_TURNED & ~_SLIGHTLY_TURNED)


class Trust(Enum):
    """What a lidar's scans are good for."""

    UNPROVEN = auto()  # its own robot keeps clear of what they show
    PROVEN = auto()  # they also correct frames, and mark obstacles for the fleet
    SET_ASIDE = auto()  # they show nothing, until the lidar is tested anew


class MountCheck:
    """The running test of one lidar's mount.

    Attributes:
        trust: What the lidar's scans are good for.
        evidence: Why the lidar is set aside, in words for the user.
    """

    def __init__(self) -> None:
        self.trust = Trust.UNPROVEN
        self.evidence = ""
        self._keyframe: Keyframe | None = None
        self._last_trial_stamp = 0.0
        self._last_trial_motion = 0.0  # m since the keyframe
        self._suspicion = np.zeros(len(_WRONG_YAWS))  # a CUSUM for each wrong mount
        self._defeats = np.zeros(len(_WRONG_YAWS), int)  # trials that each has lost
        self._misfits = 0
        self._familiar: set[int] = set()  # the teammates that it has shown while it was believed

    @property
    def believed(self) -> bool:
        """Whether the mount is proven, and no trial speaks against it at present."""
        return self.trust is Trust.PROVEN and not (self._suspicion.any() or self._misfits)

    def update(self, view: View, known: Known) -> None:
        """Make a trial with this ``view``, if one is due."""
        keyframe = self._keyframe
        if not known.located or self.trust is Trust.SET_ASIDE:
            self._keyframe = None
            return
        if keyframe is None or not 0 < view.stamp - keyframe.view.stamp < 2 * _BASELINE_SECONDS:
            self._set_keyframe(view, known)
            return
        trial = Trial(keyframe, view, known)
        has_moved = abs(trial.motion - self._last_trial_motion) >= _EVERY
        has_waited = view.stamp - self._last_trial_stamp >= _IDLE
        if not (has_moved or has_waited):
            return
        self._last_trial_stamp = view.stamp
        self._last_trial_motion = trial.motion
        fits = self._judge(trial)
        is_far = trial.motion > _BASELINE or abs(trial.turn) > _BASELINE_TURN
        is_old = view.stamp - keyframe.view.stamp > _BASELINE_SECONDS
        if is_far or is_old or not fits:
            self._set_keyframe(view, known)

    def _set_keyframe(self, view: View, known: Known) -> None:
        self._keyframe = Keyframe.of(view, known)
        self._last_trial_stamp = view.stamp
        self._last_trial_motion = 0.0

    def _judge(self, trial: Trial) -> bool:
        """Weigh one trial. Return whether the scan fits, so that the keyframe can serve again."""
        weights = trial.weights()
        if not weights.any():
            return False
        if self.believed:  # which spares the rivals' work in most trials
            given = trial.outcomes(AS_GIVEN).best(weights)
            if weights[given.empty].sum() < 1 and _share_found(given, weights) > _MOST:
                self._familiar |= trial.teammates_seen()
                return True

        best = trial.outcomes(_RIGHT).best(weights)
        still = _share_of_surfaces(best, weights, trial.on_surface)
        has_surfaces = not math.isnan(still)
        fits = _share_found(best, weights) > _MOST and (not has_surfaces or still >= _STILL_ABOVE)
        luck = _LUCKY_LEAD + _LUCKY_LEAD_BY_WEIGHT * weights.sum()
        leads = (trial.outcomes(_WRONG).points - best.points) @ weights
        leads += _leads_on_map(trial, weights)
        leads += luck * self._more_teammates(trial)
        if not has_surfaces:  # only surfaces tell a slight yaw from a heading that has drifted
            leads = np.where(_SLIGHTLY_TURNED, leads.clip(max=0), leads)

        defeated = leads <= -1
        increments = np.where(defeated, -1, (leads / luck - 1).clip(-_FADING, 1))
        self._suspicion = np.maximum(self._suspicion + increments, 0)
        if fits:
            self._defeats[defeated | trial.refuted_by_teammates(_WRONG)] += 1
        elif self.trust is Trust.PROVEN:
            self._explain_misfit(trial, weights, best, luck)
        if trial.own_motion >= _EVERY / 2:
            if still < _MOVING_BELOW:
                self._misfits += 1
            elif fits:
                self._misfits = 0
        self._decide()
        return fits

    def _more_teammates(self, trial: Trial) -> Array:
        """Return how many more familiar teammates each wrong mount finds than a right one.

        One teammate counts as none, as it may itself be misplaced. Nor does a hidden one count.
        """
        by_right = trial.teammates_found(_RIGHT, self._familiar).max()
        more = trial.teammates_found(_WRONG, self._familiar) - by_right
        more = np.minimum(more, len(trial.teammates_unseen() & self._familiar))
        return np.where(more > 1, more, 0)

    def _decide(self) -> None:
        if self.trust is Trust.SET_ASIDE:
            return
        if self._suspicion.max() > _ALARM:
            self._set_aside(_describe_best(self._suspicion))
        elif self._misfits >= _MISFIT_TRIALS:
            self._set_aside(_NOT_STILL)
        elif (self._defeats[_RIVALS] >= _PROOFS).all() and not self._suspicion.any():
            self.trust = Trust.PROVEN

    def _explain_misfit(self, trial: Trial, weights: Array, best: Outcomes, luck: float) -> None:
        """Test whether a proven lidar, whose scan no longer fits, has just been knocked.

        One trial decides that, so a blob that may have walked off does not count against it.
        """
        right = trial.outcomes(_RIGHT, knocked=True).points
        right_score = (np.where(trial.on_surface, right, right.clip(0)) @ weights).max()
        wrong = trial.outcomes(_WRONG, knocked=True)
        scores = wrong.points @ weights
        finds_most = _share_found(wrong.best(weights), weights) > _MOST
        if finds_most and scores.max() > right_score + 2 * luck and weights.sum() >= _ENOUGH:
            self._set_aside(_describe_best(scores))
        elif weights[best.empty].sum() > max(weights[best.found].sum(), 1):
            self.trust = Trust.UNPROVEN
            self._defeats[:] = 0

    def _set_aside(self, evidence: str) -> None:
        self.trust = Trust.SET_ASIDE
        self.evidence = evidence


def _leads_on_map(trial: Trial, weights: Array) -> Array | float:
    """Return the wrong mounts' leads by the map, if that has most of what is seen by some mount."""
    right = trial.shares_on_map(_RIGHT).max()
    wrong = trial.shares_on_map(_WRONG)
    if max(right, wrong.max()) < _MOST:
        return 0.0
    return (wrong - right) * weights[trial.on_surface].sum()


def _share_found(outcomes: Outcomes, weights: Array) -> float:
    return float(weights[outcomes.found].sum() / weights.sum())


def _share_of_surfaces(outcomes: Outcomes, weights: Array, on_surface: Array) -> float:
    """Return the share found of the surfaces that are not hidden, or NaN if those are too few."""
    visible = np.where(on_surface & (outcomes.found | outcomes.empty), weights, 0)
    return _share_found(outcomes, visible) if visible.sum() >= _SOME_SURFACES else math.nan


def _describe_best(scores: Array) -> str:
    """Return words for the wrong mount with the best score. Of several alike, it is their mean."""
    if _MOTIONLESS[scores.argmax()]:
        return _NOT_STILL
    if _MIRRORED[scores.argmax()]:
        return "it fits what is known only if it is mirrored, as from a lidar upside down"
    yaws = _WRONG_YAWS[(scores >= _NEARLY_BEST * scores.max()) & ~_MIRRORED]
    mean_yaw = np.angle(np.exp(1j * yaws).sum())
    degrees = round(math.degrees(YAW_STEP * round(mean_yaw / YAW_STEP)))
    if abs(degrees) == 180:
        side = "round"
    elif degrees > 0:
        side = "to the left"
    else:
        side = "to the right"
    return f"it fits what is known only if it is turned about {abs(degrees)}° {side}"
