"""What a jump is. No other file decides it.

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
_AT_ZERO_RADIANS = 0.25


def outside_gate(innovation: Array, variance: Array) -> Array:
    """Which single innovations are more than noise."""
    return innovation**2 > GATE**2 * variance


def is_step(offsets: Array, variance: Array | float = 0.0, scatter: Array | float = 0.0) -> Array:
    """Which offsets are steps, for poses whose own errors have this standard deviation."""
    return _exceeds(offsets, variance, _step_width(scatter))


def is_jump(offsets: Array, variance: Array | float = 0.0, stated: Array | float = 0.0) -> Array:
    """Which offsets are jumps, for poses whose covariance has ``stated`` a standard deviation."""
    return _exceeds(offsets, variance, _jump_width(stated))


def reads_zero(odometry: Array) -> Array:
    """Whether poses in odometry's own frame are those of a driver that has just begun."""
    near = lengths(odometry[..., :-1]) < _AT_ZERO_METRES
    return near & (np.abs(odometry[..., -1]) < _AT_ZERO_RADIANS)


def variance_within(bound: Array) -> Array:
    """The variance with which an offset up to this ``bound`` is no jump."""
    return (bound / _BOUND) ** 2


def driven_variance(seconds: Array, axes: int) -> Array:
    """That ``(k, axes)`` of a robot which somebody else has driven for ``seconds (k,)``."""
    metres = np.minimum(_DRIVEN_ACCELERATION * seconds / 2, _DRIVEN_SPEED) * seconds
    bounds = np.column_stack([*[metres] * (axes - 1), _DRIVEN_TURN * seconds])
    return (bounds / GATE) ** 2


def is_off_course(moved: Array, run_on: RunOn, noise: Array, stated: Array) -> Array:
    """Whether robots that got no commands have ``moved`` by a jump from anywhere they can be."""
    way = run_on.way
    along = way[:, :-1]
    share = (dots(moved[:, :-1], along) / np.maximum(dots(along, along), 1e-12)).clip(0, 1)
    half_turn = way[:, -1] / 2
    beyond_turn = (np.abs(wrapped(moved[:, -1] - half_turn)) - np.abs(half_turn)).clip(0)
    offsets = np.column_stack([moved[:, :-1] - share[:, None] * along, beyond_turn])
    variance = noise.copy()
    variance[:, :-1] += (run_on.off_line(moved)[:, None] / GATE) ** 2
    variance[:, -1] += (half_turn / GATE) ** 2
    return is_jump(np.where(np.isnan(offsets), 0, offsets), variance, stated)


@dataclass(frozen=True, eq=False)
class Expectation:
    """Where some robots should be, each ``(k, axes)``.

    The filter had them at ``last``, and has ``predicted`` them from there. Dead reckoning has
    ``reckoned`` them from an earlier pose. ``variance`` is that of a pose less the prediction.
    ``noise`` is the sensor's own, and ``reckoning_variance`` dead reckoning's.
    """

    last: Array
    predicted: Array
    reckoned: Array
    variance: Array
    noise: Array
    reckoning_variance: Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """What the gate makes of some poses, which lie ``apart (k, axes)`` from dead reckoning.

    Each has ``jumped`` or ``stepped`` from the one before, or neither. It is ``near`` dead
    reckoning if less than a step parts them. It has ``returned`` if it stepped towards there, to
    within dead reckoning's own error.
    """

    apart: Array
    jumped: Array
    stepped: Array
    near: Array
    returned: Array


def compare(poses: Array, expected: Expectation, scatter: Array, stated: Array) -> Comparison:
    """Set ``poses (k, axes)`` beside what was expected. NaN stands for an axis with no reading.

    A pose must be far from both the prediction and the last pose: a robot that was stopped dead
    has not jumped. To agree it must be near, however vague the prediction has become.
    """
    offsets = poses - np.array([expected.predicted, expected.last, expected.reckoned])
    offsets[..., -1] = wrapped(offsets[..., -1])
    offsets = np.where(np.isnan(offsets), 0, offsets)
    from_predicted, _, apart = offsets
    both = offsets[:2]
    if lengths(offsets).max() <= GATE * _SMALL_CORRECTION:  # which is a step by no variance
        stepped = np.zeros(len(poses), bool)
        near = ~stepped
    else:
        stepped = np.asarray(is_step(both, expected.variance, scatter).all(0))
        near = ~is_step(apart, expected.noise, scatter)
    if not stepped.any():
        return Comparison(apart, jumped=stepped, stepped=stepped, near=near, returned=stepped)
    jumped = stepped & is_jump(both, expected.variance, stated).all(0)
    plausible = ~is_step(apart, expected.noise + expected.reckoning_variance, scatter)
    apart_before = apart - from_predicted
    nearer = lengths(apart) < lengths(apart_before) / 2
    return Comparison(apart, jumped, stepped, near, returned=stepped & plausible & nearer)


def _step_width(scatter: Array | float) -> Array:
    return np.hypot(_SMALL_CORRECTION, scatter)


def _jump_width(stated: Array | float) -> Array:
    return np.maximum(_LARGE_CORRECTION, _STATED * stated)


def _exceeds(offsets: Array, variance: Array | float, correction: Array) -> Array:
    """Whether offsets are more than a ``correction`` with this standard deviation explains."""
    allowed = np.empty(offsets.shape)
    allowed[...] = np.asarray(correction)[..., None]
    allowed[..., -1] = _TURN_CORRECTION
    return dots(offsets, offsets / (variance + allowed**2)) > GATE**2
