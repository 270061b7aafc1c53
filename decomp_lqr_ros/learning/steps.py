"""From samples to steps that can be trusted: gaps are bridged or dropped, and outliers dropped."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array

_OUTLIER = 8.0  # times the median size in the fleet, from which a value may be an outlier
_LOCAL_OUTLIER = 4.0  # times the median size around it, from which it then is one
_NEARBY = 6  # steps on each side that count as around a value
_HUGE = 1e100  # from which a value counts as missing, before its square overflows
_LONGEST_BRIDGE = 5  # missing samples in a row
_NOISY = 2.2  # roughness of the states' changes; only noise makes them alternate so
_SMOOTH = 1.0  # roughness of the inputs, below which they may be interpolated
_SAMPLED_SIZES = 300  # about, from which the fleet's median size is taken


@dataclass(frozen=True, eq=False)
class Steps:
    """Each step's ``duration (S,)``, and its ``start``, ``change`` and ``u``, ``(S, N, ·)``.

    ``valid (S, N)`` is None if every step is. A dropped step is all zeros, which satisfies
    any linear model.
    """

    duration: Array
    start: Array
    change: Array
    u: Array
    valid: Array | None = None

    def last(self, count: int) -> "Steps":
        """Return a copy of the last ``count`` steps."""
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return Steps(**{name: array[-count:].copy() for name, array in arrays.items()})

    def followed_by(self, later: "Steps") -> "Steps":
        """Return these steps and the ``later`` ones together."""
        valid = np.concatenate([self._mask(), later._mask()])
        return Steps(
            duration=np.concatenate([self.duration, later.duration]),
            start=np.concatenate([self.start, later.start]),
            change=np.concatenate([self.change, later.change]),
            u=np.concatenate([self.u, later.u]),
            valid=None if valid.all() else valid,
        )

    def _mask(self) -> Array:
        return np.ones(self.u.shape[:2], bool) if self.valid is None else self.valid


def trusted_steps(data: Trajectory, bridge: bool = True) -> Steps:
    """Return the steps between samples, without those that are missing or are outliers.

    Dropping a step is exact, but exposes the noise at both its ends. So with ``bridge``, short
    gaps in noisy data are interpolated instead.
    """
    x = data.x
    u = data.u[:-1]
    duration = data.t[1:] - data.t[:-1]
    with np.errstate(invalid="ignore", over="ignore"):
        change = x[1:] - x[:-1]
        if is_clean(change) and is_clean(u):
            return Steps(duration, x[:-1], change, u)
        complete = np.isfinite(np.vdot(change, change) + np.vdot(u, u))
        dropped = np.zeros(change.shape[:2], bool)
        if not complete:
            x = np.where(np.abs(x) < _HUGE, x, np.nan)
            u = np.where(np.abs(u) < _HUGE, u, np.nan)
            change = x[1:] - x[:-1]
            if bridge and _roughness(change).max() > _NOISY:
                x = _bridged(data.t, x)
                change = x[1:] - x[:-1]
                if _roughness(u).max() < _SMOOTH:
                    u = _bridged(data.t[:-1], u)
            dropped = np.isnan(change).any(2) | np.isnan(u).any(2)
        for values in (change, u):
            dropped[_outliers(values)] = True
    if not dropped.any():
        return Steps(duration, x[:-1], change, u)
    is_dropped = dropped[..., None]
    return Steps(
        duration,
        start=np.where(is_dropped, 0.0, x[:-1]),
        change=np.where(is_dropped, 0.0, change),
        u=np.where(is_dropped, 0.0, u),
        valid=~dropped,
    )


def _medians(sizes: Array) -> Array:
    """Return the median of each row, leaving out NaN. A row of nothing else gives NaN."""
    ordered = np.sort(sizes)
    return ordered[np.arange(len(sizes)), np.isfinite(ordered).sum(1) // 2]


def _roughness(values: Array) -> Array:
    """Return each component's typical squared change from step to step, relative to its size.

    It is near 0 for a smooth signal, 2 for white noise and 3 for differences of white noise.
    """
    if len(values) < 2:
        return np.zeros(1)
    components = values.shape[2]
    change = _medians(np.abs(values[1:] - values[:-1]).reshape(-1, components).T)
    size = _medians(np.abs(values).reshape(-1, components).T)
    return np.nan_to_num((change / np.maximum(size, 1e-100)) ** 2)


def _bridged(t: Array, values: Array) -> Array:
    """Fill short runs of NaN by linear interpolation in time."""
    known = np.isfinite(values)
    index = np.arange(len(t))[:, None, None]
    before = np.maximum.accumulate(np.where(known, index, 0))
    after = np.minimum.accumulate(np.where(known, index, len(t) - 1)[::-1])[::-1]
    first = np.take_along_axis(values, before, 0)
    last = np.take_along_axis(values, after, 0)
    share = (t[:, None, None] - t[before]) / np.maximum(t[after] - t[before], 1e-300)
    return np.where(after - before <= _LONGEST_BRIDGE + 1, first + share * (last - first), np.nan)


def _sampled_sizes(values: Array) -> Array:
    """Return some absolute values ``(components, ·)``, spread over steps and agents."""
    flat = values.reshape(-1, values.shape[2])
    stride = len(flat) // _SAMPLED_SIZES | 1  # an odd one seldom meets the same agents again
    return np.abs(flat[::stride].T, order="C")


def is_clean(values: Array) -> bool:
    """Return True if a quick test proves that no value is missing or an outlier.

    That is so if each component's median size is near enough to its largest.
    """
    peaks = np.maximum(values.max(0).T, -values.min(0).T, order="C").max(1, keepdims=True)
    sizes = _sampled_sizes(values)
    near_peak = (sizes > peaks / _OUTLIER).sum(1)
    return bool(2 * near_peak.min() > sizes.shape[1] and peaks.max() < _HUGE)


def _outliers(values: Array) -> tuple[Array, Array]:
    """Return the steps and agents whose values stand far out from the fleet's and their own."""
    count = len(values)
    sizes = _sampled_sizes(values)
    limits = _OUTLIER * _medians(np.where(sizes > 0, sizes, np.nan))
    peaks = np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values))
    agents, components = np.nonzero(peaks > limits)
    if not len(agents):
        return agents, agents
    steps, signals = np.nonzero(np.abs(values[:, agents, components]) > limits[components])
    agents = agents[signals]
    components = components[signals]
    centres = steps.clip(_NEARBY, max(count - 1 - _NEARBY, _NEARBY))
    nearby = centres[:, None] + np.arange(-_NEARBY, _NEARBY + 1)
    around = np.abs(values[nearby % count, agents[:, None], components[:, None]])
    stands_out = np.abs(values[steps, agents, components]) > _LOCAL_OUTLIER * _medians(around)
    return steps[stands_out], agents[stands_out]
