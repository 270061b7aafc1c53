"""Decides what a step and a jump of a pose are. No other file does.

One Mahalanobis test judges every change of pose that is not motion. It has two widths:

- A **step** is more than noise and a localiser's usual scatter explain: some 8 cm.
- A **jump** is more than any valid correction: 0.3 m or 17°, or four stated standard deviations.

Offsets are arrays ``(..., axes)`` of x, y, (z) and the heading. A ``variance`` is that of the
offsets, from the filter's prediction and the sensor's noise.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.motion import RunOn
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

GATE = 5.0
"""Standard deviations of an innovation. Noise exceeds them once in a million readings."""

NO_STEP = 0.04
"""A pose is no step if no number of its position and unit quaternion has changed by this much."""

_SMALL_CORRECTION = 0.016  # m: the standard deviation of a correction that is hardly noticed
_LARGE_CORRECTION = 0.06  # m: that of any valid correction
_TURN_CORRECTION = 0.06  # rad: that of a correction of the heading
_STATED = 0.8  # of a stated standard deviation: two poses that keep to it then pass the gate
_DRIVEN_SPEED = 1.5  # m/s by which somebody else may change a robot's speed between two poses
_DRIVEN_ACCELERATION = 1.5  # m/s² at which they do
_DRIVEN_TURN = 4.0  # rad/s by which they may change its turn rate
_BOUND = 3.0  # standard deviations that a bound counts as, so that two axes may reach theirs
_AT_ZERO_METRES = 0.06  # that odometry counts before its first message is seen
_AT_ZERO_RADIANS = 0.25  # that it turns meanwhile


def outside_gate(innovation: Array, variance: Array) -> Array:
    """Return the mask of the single innovations that are more than noise."""
    return innovation**2 > GATE**2 * variance


def is_step(offsets: Array, variance: Array | float = 0.0, scatter: Array | float = 0.0) -> Array:
    """Return the mask of the offsets that are steps, for poses with this ``scatter`` in m."""
    return _exceeds(offsets, variance, np.hypot(_SMALL_CORRECTION, scatter))


def is_jump(offsets: Array, variance: Array | float = 0.0, stated: Array | float = 0.0) -> Array:
    """Return the mask of the offsets that are jumps, for a ``stated`` standard deviation in m."""
    return _exceeds(offsets, variance, np.maximum(_LARGE_CORRECTION, _STATED * stated))


def reads_zero(odometry: Array) -> Array:
    """Return the mask of the ``odometry (..., axes)`` that is that of a newly started driver."""
    near = lengths(odometry[..., :-1]) < _AT_ZERO_METRES
    return near & (np.abs(odometry[..., -1]) < _AT_ZERO_RADIANS)


def variance_within(bound: Array) -> Array:
    """Return the variance with which an offset up to this ``bound`` is no jump."""
    return (bound / _BOUND) ** 2


def driven_variance(seconds: Array, axes: int) -> Array:
    """Return the variance ``(k, axes)`` of robots that others have driven for ``seconds (k,)``."""
    metres = np.minimum(_DRIVEN_ACCELERATION * seconds / 2, _DRIVEN_SPEED) * seconds
    bounds = np.empty((len(seconds), axes))
    bounds[:, :-1] = metres[:, None]
    bounds[:, -1] = _DRIVEN_TURN * seconds
    return (bounds / GATE) ** 2


def is_off_course(moved: Array, run_on: RunOn, noise: Array, stated: Array) -> Array:
    """Return the mask ``(k,)`` of uncommanded robots that are a jump from anywhere they can be.

    They have ``moved (k, axes)`` since their commands ceased, by sensors with the variance
    ``noise (k, axes)``.
    """
    travel = run_on.travel
    along = travel[:, :-1]
    share = (dots(moved[:, :-1], along) / np.maximum(dots(along, along), 1e-12)).clip(0, 1)
    half_turn = travel[:, -1] / 2
    beyond_turn = (np.abs(wrapped(moved[:, -1] - half_turn)) - np.abs(half_turn)).clip(0)
    offsets = np.column_stack([moved[:, :-1] - share[:, None] * along, beyond_turn])
    variance = noise.copy()
    variance[:, :-1] += (run_on.off_line(moved)[:, None] / GATE) ** 2
    variance[:, -1] += (half_turn / GATE) ** 2
    return is_jump(np.where(np.isnan(offsets), 0, offsets), variance, stated)


@dataclass(frozen=True, eq=False)
class Expectation:
    """Where k robots should be. Every array is ``(k, axes)``.

    Attributes:
        last: The filter's poses at the readings before.
        predicted: Its prediction from there.
        reckoned: Dead reckoning's prediction, from an earlier pose.
        variance: The variance of a measured pose less ``predicted``.
        noise: The sensor's own variance.
        reckoning_variance: The variance of ``reckoned``.
    """

    last: Array
    predicted: Array
    reckoned: Array
    variance: Array
    noise: Array
    reckoning_variance: Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """What the gate makes of k poses.

    Attributes:
        apart: ``(k, axes)`` the poses less dead reckoning's.
        jumped: ``(k,)`` mask of the poses that are a jump from the one before.
        stepped: ``(k,)`` mask of those that are at least a step from it.
        near: ``(k,)`` mask of those that are less than a step from dead reckoning.
        returned: ``(k,)`` mask of those that stepped back to within dead reckoning's own error.
    """

    apart: Array
    jumped: Array
    stepped: Array
    near: Array
    returned: Array


def compare(poses: Array, expected: Expectation, scatter: Array, stated: Array) -> Comparison:
    """Compare ``poses (k, axes)`` with what was expected. NaN stands for an axis with no reading.

    A pose must be far from both the prediction and the last pose: a robot that was stopped dead
    has not jumped. To agree it must be near, however vague the prediction has become.
    """
    offsets = poses - np.array([expected.predicted, expected.last, expected.reckoned])
    offsets[..., -1] = wrapped(offsets[..., -1])
    offsets = np.where(np.isnan(offsets), 0, offsets)
    from_predicted, _, apart = offsets
    both = offsets[:2]  # from the prediction, and from the last pose
    if lengths(offsets).max() <= GATE * _SMALL_CORRECTION:  # no step, whatever the variance
        stepped = np.zeros(len(poses), bool)
        near = ~stepped
    else:
        stepped = np.asarray(is_step(both, expected.variance, scatter).all(0))
        near = ~is_step(apart, expected.noise, scatter)
    if not stepped.any():
        none = np.zeros(len(poses), bool)
        return Comparison(apart, jumped=none, stepped=none, near=near, returned=none)
    jumped = stepped & is_jump(both, expected.variance, stated).all(0)
    plausible = ~is_step(apart, expected.noise + expected.reckoning_variance, scatter)
    apart_before = apart - from_predicted
    nearer = lengths(apart) < lengths(apart_before) / 2
    returned = stepped & plausible & nearer
    return Comparison(apart, jumped=jumped, stepped=stepped, near=near, returned=returned)


def _exceeds(offsets: Array, variance: Array | float, correction: Array) -> Array:
    """Return where offsets exceed what a ``correction`` with this standard deviation explains."""
    allowed = np.empty(offsets.shape)
    allowed[...] = np.asarray(correction)[..., None]
    allowed[..., -1] = _TURN_CORRECTION
    return dots(offsets, offsets / (variance + allowed**2)) > GATE**2
