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

_LONGEST_DELAY = 1.0  # s that is looked for
_DELAY_STEP = 0.04  # s between the delays that are tried first
_DELAY_ACCURACY = 2e-4  # s
_SEARCHED_AGENTS = 12  # which are plenty for two numbers
_SEARCHED_SAMPLES = 1500  # of each of those agents
_SIGNIFICANT_CORRELATION = 0.25  # of a residual with the inputs before it; noise stays below
_BETTER = 0.7  # of the squared residual, which a delay or a filter must leave at most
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
        found = []
        if self.delay:
            found.append(f"inputs act {1e3 * self.delay:.0f} ms late")
        if self.low_pass:
            found.append(f"velocities are low-passed over {1e3 * self.low_pass:.0f} ms")
        return f"The {' and the '.join(found)}, which is allowed for"

    def undone(self, pieces: Iterable[Trajectory]) -> Iterator[Trajectory]:
        """Yield the samples with the inputs that acted, and all else smoothed as velocities are."""
        past: Trajectory | None = None
        for piece in pieces:
            first_new = 0
            if past:
                piece = Trajectory.joined(past, piece)
                first_new = len(past.t) - 1
            if len(piece.t) <= 2:
                continue
            # The last sample waits for the next, which ends its step.
            yield self._undone(piece).part(slice(first_new, -1))
            needed_since = piece.t[-1] - self.delay - 3 * _SETTLED * self.low_pass
            first_needed = max(int(np.searchsorted(piece.t, needed_since)) - 2, 0)
            past = piece.part(slice(first_needed, None))

    def _undone(self, data: Trajectory) -> Trajectory:
        x = data.x
        u = _shifted(data, self.delay) if self.delay else data.u
        dimensions = data.u.shape[2]
        if self.low_pass:
            smooth = _smoothed(np.dstack([x[..., :dimensions], u]), data.period, self.low_pass)
            x = np.dstack([smooth[..., :dimensions], x[..., dimensions:]])
            u = smooth[..., dimensions:]
        return Trajectory(data.t, x, u)


def is_suspect(windows: Windows) -> bool:
    """Return whether the sums show a sign of a delay or a low-pass, with no pass over the data."""
    n = windows.n
    p = n + windows.m
    own = windows.own_fits()
    totals = diagonals(windows.gram[own.channels]).sum(0)
    if not len(own.channels) or (own.squares <= EXACT * totals[p:-1]).all():
        return False
    with_earlier_inputs = (residual_map(own.theta) @ own.lagged)[..., n:p].sum(0)
    size = np.outer(own.squares, totals[n:p])
    return bool(
        (with_earlier_inputs**2 > _SIGNIFICANT_CORRELATION**2 * size).any() or low_pass_in(windows)
    )


def find_timing(pieces: Iterable[Trajectory], windows: Windows, allowed: float = 0.0) -> Timing:
    """Return the timing that leaves the least residual where the inputs vary most.

    If the samples' inputs were put off by ``allowed`` seconds, they may act that much early.
    """
    parts = (
        piece.part(slice(start, start + _SEARCHED_SAMPLES)).of(_searched_agents(windows))
        for piece in pieces
        for start in range(0, len(piece.t), _SEARCHED_SAMPLES)
    )
    data = max(parts, key=lambda part: np.nansum(np.abs(np.diff(part.u, axis=0))))
    timing = Timing(low_pass=low_pass_in(windows))
    latest = min(_LONGEST_DELAY, np.ptp(data.t) / 4)
    allowed = min(allowed, latest)
    ends = (data.t[0] + latest + _SETTLED * timing.low_pass, data.t[-1] - allowed)
    usable = slice(*np.searchsorted(data.t, ends))  # at every delay that is tried
    if len(data.t[usable]) < 3:
        return Timing()

    def misfit(delay: float) -> float:
        sums = windows_for(data.x.shape[1], windows.n, windows.m, data.period, len(data.t))
        sums.add(replace(timing, delay=delay)._undone(data).part(usable))
        # By rows, so that units do not matter. A position's row knows nothing of the inputs.
        squares = least_squares(centred(sums.gram), sums.n + sums.m).squares
        return float(np.log(squares.sum(0).clip(1e-300)).sum())

    near = min(np.arange(-allowed, latest, _DELAY_STEP), key=misfit)
    bounds = max(near - _DELAY_STEP, -allowed), near + _DELAY_STEP
    best = minimize_scalar(
        misfit, bounds=bounds, method="bounded", options={"xatol": _DELAY_ACCURACY}
    )
    is_clear = best.fun < misfit(0) + windows.m * np.log(_BETTER) and abs(best.x) > _SHORTEST
    return replace(timing, delay=float(best.x)) if is_clear else timing


def _searched_agents(windows: Windows) -> slice:
    return slice(None, None, len(windows.gram) // _SEARCHED_AGENTS + 1)


def low_pass_in(windows: Windows) -> float:
    """Return the time constant in seconds of a filter on the velocities, or 0 if there is none.

    Behind a filter, Δposition = ∫v + low_pass·Δv. States that are not positions and velocities
    give 0.
    """
    dimensions = windows.m
    if windows.n != 2 * dimensions:
        return 0.0
    axes = np.arange(dimensions)
    velocity_integrals = dimensions + axes
    position_changes = windows.n + windows.m + axes
    velocity_changes = position_changes + dimensions
    columns = np.column_stack([velocity_integrals, velocity_changes, position_changes])
    total = centred_total(windows.gram[_searched_agents(windows)])
    gram = total[columns[:, :, None], columns[:, None]].sum(0)
    fit = least_squares(gram, 2)
    rate, seconds = fit.theta[0]
    unfiltered = gram[2, 2] - 2 * gram[0, 2] + gram[0, 0]  # the squares of Δposition − ∫v
    is_clear = abs(rate - 1) < 0.1 and fit.squares[0] < _BETTER * unfiltered
    return float(seconds) if is_clear and seconds > _SHORTEST else 0.0


def _shifted(data: Trajectory, delay: float) -> Array:
    """Return the mean over each step of the inputs that were given ``delay`` earlier."""
    t = np.append(data.t, data.t[-1] + data.period)
    row = (np.searchsorted(t, t - delay, "right") - 1).clip(0, len(data.t) - 1)
    steps = np.diff(t)[:, None, None]
    into = (t - delay - t[row])[:, None, None]

    def means(values: Array) -> Array:
        before = np.cumsum(values * steps, axis=0) - values * steps
        return np.diff(before[row] + into * values[row], axis=0) / steps

    known = np.isfinite(data.u)
    missing_share = means(np.where(known, 0.0, 1.0))
    complete = (missing_share < 1e-6) & (into[:-1] > -1e-9)
    return np.where(complete, means(np.where(known, data.u, 0)), np.nan)


def _smoothed(values: Array, period: float, seconds: float) -> Array:
    """Return the values through a first-order filter with a time constant of ``seconds``.

    They are NaN until the filter has run in, at the start and after each gap.
    """
    share = period / (period + seconds)
    result = np.empty_like(values)
    state = values[0]
    time_constants_run = np.zeros(values.shape[1:])
    for k, value in enumerate(values):
        state = np.where(np.isnan(state), value, state + share * (value - state))
        time_constants_run = np.where(np.isnan(state), 0, time_constants_run + share)
        result[k] = np.where(time_constants_run > _SETTLED, state, np.nan)
    return result
