"""Inputs that act late, and velocities that a driver has low-passed: finding and undoing both."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from decomp_lqr_ros.learning.least_squares import (
    centred,
    centred_total,
    least_squares,
    residual_map,
)
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals

EXACT = 1e-7
"""The share of the squared motion below which a residual leaves nothing to find."""

_LATEST, _STEP = 1.0, 0.04  # s up to which a delay is looked for, and between the first tries
_AGENTS, _SAMPLES = 12, 1500  # that are searched, which is plenty for two numbers
_ECHO = 0.25  # correlation of a residual with the inputs before it, which noise stays below
_BETTER = 0.7  # of the squared residual, which a shift must leave at most
_SHORTEST = 0.005  # s of a delay or a filter that matter
_SETTLED = 6  # time constants until a filter has run in


@dataclass(frozen=True)
class Timing:
    """Inputs act ``delay`` seconds late, and velocities are smoothed over ``low_pass`` seconds."""

    delay: float = 0.0
    low_pass: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.delay or self.low_pass)

    def __str__(self) -> str:
        found = [f"inputs act {1e3 * self.delay:.0f} ms late"] * bool(self.delay)
        found += [f"velocities are low-passed over {1e3 * self.low_pass:.0f} ms"] * bool(
            self.low_pass
        )
        return f"The {' and the '.join(found)}, which is allowed for"

    def undone(self, pieces: Iterable[Trajectory]) -> Iterator[Trajectory]:
        """The samples with the inputs that acted, and with all else smoothed as velocities are."""
        past: Trajectory | None = None
        for piece in pieces:
            if past:
                piece = Trajectory.joined(past, piece)
            if len(piece.t) > 2:  # the last sample waits for the next, which ends its step
                yield self._undone(piece).part(slice(len(past.t) - 1 if past else 0, -1))
                kept = piece.t[-1] - self.delay - 3 * _SETTLED * self.low_pass
                past = piece.part(slice(max(int(np.searchsorted(piece.t, kept)) - 2, 0), None))

    def _undone(self, data: Trajectory) -> Trajectory:
        x = data.x
        u = _shifted(data, self.delay) if self.delay else data.u
        d = data.u.shape[2]
        if self.low_pass:
            smooth = _smoothed(np.dstack([x[..., :d], u]), data.period, self.low_pass)
            x = np.dstack([smooth[..., :d], x[..., d:]])
            u = smooth[..., d:]
        return Trajectory(data.t, x, u)


def is_suspect(windows: Windows) -> bool:
    """Whether the sums show a sign of either. This takes no new pass over the data."""
    n = windows.n
    p = n + windows.m
    own = windows.own_fits()
    totals = diagonals(windows.gram[own.channels]).sum(0)
    if not len(own.channels) or (own.squares <= EXACT * totals[p:-1]).all():
        return False
    echo = (residual_map(own.theta) @ own.lagged)[..., n:p].sum(0)
    size = np.outer(own.squares, totals[n:p])
    return bool((echo**2 > _ECHO**2 * size).any() or low_pass_in(windows))


def find_timing(pieces: Iterable[Trajectory], windows: Windows, allowed: float = 0.0) -> Timing:
    """The timing that leaves the least residual where the inputs vary most.

    If the samples' inputs were put off by ``allowed`` seconds, they may act that much early.
    """
    parts = (
        piece.part(slice(start, start + _SAMPLES)).of(_some(windows))
        for piece in pieces
        for start in range(0, len(piece.t), _SAMPLES)
    )
    data = max(parts, key=lambda part: np.nansum(np.abs(np.diff(part.u, axis=0))))
    timing = Timing(low_pass=low_pass_in(windows))
    latest = min(_LATEST, np.ptp(data.t) / 4)
    allowed = min(allowed, latest)
    ends = data.t[0] + latest + _SETTLED * timing.low_pass, data.t[-1] - allowed
    begun = slice(*np.searchsorted(data.t, ends))
    if len(data.t[begun]) < 3:
        return Timing()

    def misfit(delay: float) -> float:
        sums = windows_for(data.x.shape[1], windows.n, windows.m, data.period, len(data.t))
        sums.add(replace(timing, delay=delay)._undone(data).part(begun))
        # By rows, so that units do not matter. A position's row knows nothing of the inputs.
        squares = least_squares(centred(sums.gram), sums.n + sums.m).squares
        return float(np.log(squares.sum(0).clip(1e-300)).sum())

    near = min(np.arange(-allowed, latest, _STEP), key=misfit)
    bounds = max(near - _STEP, -allowed), near + _STEP
    best = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 2e-4})
    clear = best.fun < misfit(0) + windows.m * np.log(_BETTER) and abs(best.x) > _SHORTEST
    return replace(timing, delay=float(best.x)) if clear else timing


def _some(windows: Windows) -> slice:
    return slice(None, None, len(windows.gram) // _AGENTS + 1)


def low_pass_in(windows: Windows) -> float:
    """Behind a filter, Δposition = ∫v + low_pass·Δv. Where the states are no such pair, 0."""
    d = windows.m
    if windows.n != 2 * d:
        return 0.0
    columns = np.arange(d)[:, None] + np.array([d, 4 * d, 3 * d])
    total = centred_total(windows.gram[_some(windows)])
    gram = total[columns[:, :, None], columns[:, None]].sum(0)
    fit = least_squares(gram, 2)
    rate, seconds = fit.theta[0]
    unfiltered = gram[2, 2] - 2 * gram[0, 2] + gram[0, 0]  # the squares of Δposition − ∫v
    is_clear = abs(rate - 1) < 0.1 and fit.squares[0] < _BETTER * unfiltered
    return float(seconds) if is_clear and seconds > _SHORTEST else 0.0


def _shifted(data: Trajectory, delay: float) -> Array:
    """The mean over each step of the inputs that were given ``delay`` earlier."""
    t = np.append(data.t, data.t[-1] + data.period)
    row = (np.searchsorted(t, t - delay, "right") - 1).clip(0, len(data.t) - 1)
    steps = np.diff(t)[:, None, None]
    into = (t - delay - t[row])[:, None, None]

    def means(values: Array) -> Array:
        before = np.cumsum(values * steps, axis=0) - values * steps
        return np.diff(before[row] + into * values[row], axis=0) / steps

    known = np.isfinite(data.u)
    whole = (means(1.0 * ~known) < 1e-6) & (into[:-1] > -1e-9)
    return np.where(whole, means(np.where(known, data.u, 0)), np.nan)


def _smoothed(values: Array, period: float, seconds: float) -> Array:
    """Through a first-order filter. They are unknown until it has run in, also after a gap."""
    share = period / (period + seconds)
    result = np.empty_like(values)
    state = values[0]
    ran = np.zeros(values.shape[1:])
    for k, value in enumerate(values):
        state = np.where(np.isnan(state), value, state + share * (value - state))
        ran = np.where(np.isnan(state), 0, ran + share)
        result[k] = np.where(ran > _SETTLED, state, np.nan)
    return result
