"""From samples to steps that can be trusted: gaps bridged or dropped, wild samples dropped."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array

_WILD = 8.0  # times the median size, both in the fleet and around the step itself
_HUGE = 1e100  # from which a value counts as missing, before its square overflows
_AROUND = np.arange(-6, 7)
_LONGEST_BRIDGE = 5  # missing samples in a row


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
        """A copy of the last few."""
        return Steps(**{k: a[-count:].copy() for k, a in vars(self).items() if a is not None})

    def followed_by(self, later: "Steps") -> "Steps":
        """These and the later ones."""
        both = (self, later)
        arrays = zip(*((s.duration, s.start, s.change, s.u) for s in both), strict=True)
        duration, start, change, u = map(np.concatenate, arrays)
        valid = np.concatenate(
            [np.ones(s.u.shape[:2], bool) if s.valid is None else s.valid for s in both]
        )
        return Steps(duration, start, change, u, None if valid.all() else valid)


def trusted_steps(data: Trajectory, bridge: bool = True) -> Steps:
    """The steps between samples, without those that are missing or wild.

    Dropping a step is exact, but exposes the noise at both its ends. So with ``bridge``, short
    gaps in noisy data are interpolated instead.
    """
    x = data.x
    u = data.u[:-1]
    duration = data.t[1:] - data.t[:-1]
    with np.errstate(invalid="ignore", over="ignore"):
        change = x[1:] - x[:-1]
        if is_tame(change) and is_tame(u):
            return Steps(duration, x[:-1], change, u)
        complete = np.isfinite(np.vdot(change, change) + np.vdot(u, u))
        dropped = np.zeros(change.shape[:2], bool)
        if not complete:
            x, u = (np.where(np.abs(values) < _HUGE, values, np.nan) for values in (x, u))
            change = x[1:] - x[:-1]
            if bridge and _roughness(change).max() > 2.2:  # only noise makes steps alternate
                x = _bridged(data.t, x)
                change = x[1:] - x[:-1]
                u = _bridged(data.t[:-1], u) if _roughness(u).max() < 1 else u
            dropped = np.isnan(change).any(2) | np.isnan(u).any(2)
        for values in (change, u):
            dropped[_wild(values)] = True
    if not dropped.any():
        return Steps(duration, x[:-1], change, u)
    start, change, u = (np.where(dropped[..., None], 0.0, a) for a in (x[:-1], change, u))
    return Steps(duration, start, change, u, ~dropped)


def _medians(sizes: Array) -> Array:
    """The median of each row, leaving out NaN; NaN for a row of nothing else."""
    ordered = np.sort(sizes)
    return ordered[np.arange(len(sizes)), np.isfinite(ordered).sum(1) // 2]


def _roughness(values: Array) -> Array:
    """Each component's typical squared change from step to step, relative to its own size.

    It is near 0 for a smooth signal, 2 for white noise and 3 for differences of white noise.
    """
    if len(values) < 2:
        return np.zeros(1)
    change, size = (
        _medians(np.abs(part).reshape(-1, values.shape[2]).T)
        for part in (values[1:] - values[:-1], values)
    )
    return np.nan_to_num((change / np.maximum(size, 1e-100)) ** 2)


def _bridged(t: Array, values: Array) -> Array:
    """Fill short runs of NaN by linear interpolation in time."""
    known = np.isfinite(values)
    index = np.arange(len(t))[:, None, None]
    before = np.maximum.accumulate(np.where(known, index, 0))
    after = np.minimum.accumulate(np.where(known, index, len(t) - 1)[::-1])[::-1]
    first, last = (np.take_along_axis(values, side, 0) for side in (before, after))
    share = (t[:, None, None] - t[before]) / np.maximum(t[after] - t[before], 1e-300)
    return np.where(after - before <= _LONGEST_BRIDGE + 1, first + share * (last - first), np.nan)


def _sample(values: Array) -> Array:
    """Some sizes of each component, spread over steps and agents."""
    flat = values.reshape(-1, values.shape[2])
    return np.abs(flat[:: len(flat) // 300 | 1].T, order="C")


def is_tame(values: Array) -> bool:
    """A quick proof that no value is missing or wild."""
    peaks = np.maximum(values.max(0).T, -values.min(0).T, order="C").max(1, keepdims=True)
    sample = _sample(values)
    near = (sample > peaks / _WILD).sum(1)
    return bool(2 * near.min() > sample.shape[1] and peaks.max() < _HUGE)


def _wild(values: Array) -> tuple[Array, Array]:
    """The steps and agents whose values stand far out from the fleet's and from their own."""
    count = len(values)
    sample = _sample(values)
    limit = _WILD * _medians(np.where(sample > 0, sample, np.nan))
    agent, component = np.nonzero(np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values)) > limit)
    if not len(agent):
        return agent, agent
    step, column = np.nonzero(np.abs(values[:, agent, component]) > limit[component])
    agent = agent[column]
    component = component[column]
    nearby = step.clip(6, max(count - 7, 6))[:, None] + _AROUND
    around = np.abs(values[nearby % count, agent[:, None], component[:, None]])
    alone = np.abs(values[step, agent, component]) > _WILD / 2 * _medians(around)
    return step[alone], agent[alone]
