"""Fit the model of ``axis_response`` to a short record of positions, for many robots at once.

This file says which starts, patterns and dead bands are tried, and ``axis_search`` does the least
squares. Whatever the data leave open is settled on the safe side: no delay, a slow ramp that
limits every change, and a wide dead band.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.axis_response import RatePattern
from decomp_lqr_ros.learning.axis_search import (
    DELAY,
    LOG_LAG,
    RAMP,
    STEPS,
    USUAL_LAG,
    USUAL_RAMP,
    AxisSearch,
)
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed

# A search sets out from pairs of a lag and a ramp time, both in seconds.
_FORCE_STARTS = ((0.02, 1.0), (0.15, 1.0), (0.7, 1.0), (30.0, 1.0))
_VELOCITY_STARTS = ((0.02, 0.03), (0.3, 0.03), (0.02, 0.25), (0.3, 0.25), (0.02, 0.8), (0.3, 0.8))
_COARSE_STARTS = ((USUAL_LAG, USUAL_RAMP),)
_ASYMMETRIC_STARTS = ((0.15, 0.25),)

# The columns of ``levels``.
_PULSE = 0
_FIRST_STAIR = 1
_SECOND_STAIR = 2

_RAMP_MARGIN = 0.15  # s, at most, that an uncertain ramp is taken to be longer
_SIGMAS = 3.0  # standard errors from which a difference is significant
_SIGNIFICANT = _SIGMAS**2  # the same, as variances by which a sum of squares must be smaller


@dataclass(frozen=True, eq=False)
class _Choice:
    """Each robot's best candidate ``values (R, 3)`` so far, in its ``search``.

    ``dead_band (R,)`` fits the data best, and ``safe_dead_band (R,)`` is the widest they allow.
    """

    search: AxisSearch
    values: Array
    dead_band: Array
    safe_dead_band: Array


def fit_axes(record: Record, earliest: Array, levels: Array | None) -> AxisFit:
    """Return each robot's fitted response to its commands.

    Args:
        record: The commands and the positions. A coarse record is not searched for a pattern or a
            dead band, and its lag and ramp time are drawn towards those of a usual robot.
        earliest: Each robot's shortest possible delay in seconds, ``(R,)``.
        levels: The sizes of the velocity commands, ``(R, ·)``: the pulses' first, and then the
            falling stairs'. It is None for forces, which have no rate limit and no dead band.
    """
    if levels is None:
        return _fit_forces(record, earliest)
    return _fit_velocities(record, earliest, levels)


def _fit_forces(record: Record, earliest: Array) -> AxisFit:
    search = AxisSearch(record, earliest, by_velocity=False)
    no_dead_band = np.zeros(len(earliest))
    values = _best(search, search.scan_delays(no_dead_band, _FORCE_STARTS), no_dead_band)
    values, _ = search.refine(values, no_dead_band, STEPS // 2)
    search.drop_outliers(values, no_dead_band)
    values, covariance = search.refine(values, no_dead_band, STEPS)

    errors = np.sqrt(diagonals(covariance))
    least_delay = np.maximum(_SIGMAS * errors[:, DELAY], record.period / 4)
    values[np.abs(values[:, DELAY]) < least_delay, DELAY] = 0
    ramp = _safe_ramp(values, covariance)
    fit = _result(record, _Choice(search, values, no_dead_band, no_dead_band), ramp)
    reported = [errors[:, DELAY], _scale_error(fit), errors[:, LOG_LAG], errors[:, RAMP] / ramp]
    return replace(fit, errors=np.column_stack(reported))


def _fit_velocities(record: Record, earliest: Array, levels: Array) -> AxisFit:
    search = AxisSearch(record, earliest, by_velocity=True)
    dead_band = levels[:, _SECOND_STAIR]
    starts = _COARSE_STARTS if record.coarse else _VELOCITY_STARTS
    search, values = _best_start(search, dead_band, starts)
    if record.coarse:
        choice = _Choice(search, values, dead_band, safe_dead_band=levels[:, _FIRST_STAIR])
    else:
        choice = _best_pattern(search, values, dead_band, levels)
    search = choice.search
    values, covariance = search.refine(choice.values, choice.dead_band, STEPS)
    fit = _result(record, replace(choice, values=values), _safe_ramp(values, covariance))

    # The scale was solved for at given values, so its own error adds to theirs. The acceleration
    # is in proportion to the scale, and shares that error.
    from_scale = np.outer(_scale_error(fit), [0, 1, 0, 1])
    errors = np.hypot(search.propagated_errors(values, choice.dead_band, covariance), from_scale)
    errors *= np.sqrt(search.long_run_variance / search.variance)[:, None]
    if not record.coarse:
        errors = np.hypot(errors, search.rival_errors(values, choice.dead_band))
    return replace(fit, errors=errors)


def _best(search: AxisSearch, candidates: Array, dead_band: Array) -> Array:
    """Return the best ``(R, 3)`` of each robot's ``candidates (R, P, 3)``."""
    squares = search.squares(candidates, dead_band[:, None])
    return candidates[np.arange(len(candidates)), squares.argmin(1)]


def _best_start(
    search: AxisSearch, dead_band: Array, starts: tuple[tuple[float, float], ...]
) -> tuple[AxisSearch, Array]:
    """Refine every start, since a ramp can pass for a lag.

    Returns a search that knows the noise, and each robot's best candidate ``(R, 3)``.
    """
    count = len(dead_band)
    candidates = search.scan_delays(dead_band, starts)
    rows = np.repeat(np.arange(count), len(starts))
    each_start = search.of(rows)
    refined, _ = each_start.refine(candidates.reshape(-1, 3), dead_band[rows], STEPS)
    variance = each_start.long_run_variance.reshape(count, -1).min(1)
    search = search.of(slice(None), long_run_variance=variance)
    return search, _best(search, refined.reshape(candidates.shape), dead_band)


def _best_pattern(search: AxisSearch, values: Array, dead_band: Array, levels: Array) -> _Choice:
    """Fit every ``RatePattern`` to every robot, and return each robot's best.

    Each pattern gets a dead band of its own, since one can pass for the other.
    """
    count = len(values)
    pattern_count = len(RatePattern)
    rows = np.repeat(np.arange(count), pattern_count)
    patterns = np.tile(np.arange(pattern_count), count)
    asymmetric = patterns != RatePattern.SYMMETRIC
    trials = search.of(rows, patterns=patterns, long_run_variance=search.long_run_variance[rows])
    dead_band = dead_band[rows]
    # The symmetric fit of a robot that is not symmetric may be far off, even in its delay.
    fresh_starts = trials.scan_delays(dead_band, _ASYMMETRIC_STARTS)[:, 0]
    values = np.where(asymmetric[:, None], fresh_starts, values[rows])
    for _ in range(2):
        values, _ = trials.refine(values, dead_band, STEPS // 2)
        trials.drop_outliers(values, dead_band)
        dead_band, safe_dead_band = _dead_bands(trials, values, levels[rows])

    # All patterns are compared on the samples that the symmetric fit kept.
    variance = trials.long_run_variance.reshape(count, pattern_count).min(1)[rows]
    comparison = trials.of(rows * pattern_count, patterns=patterns, long_run_variance=variance)
    squares = comparison.squares(values[:, None], dead_band[:, None])[:, 0]
    squares += np.where(asymmetric, _SIGNIFICANT * variance, 0)
    # Shifted by a pulse, a one-sided limit can pass for a robot that is wired backwards.
    forward_gain = comparison.linear_fit(values[:, None], dead_band[:, None]).theta[:, 0, 0, 0]
    squares[asymmetric & (forward_gain < 0)] = np.inf

    best = pattern_count * np.arange(count) + squares.reshape(count, pattern_count).argmin(1)
    search = trials.of(best, long_run_variance=trials.long_run_variance[best])
    return _Choice(search, values[best], dead_band[best], safe_dead_band[best])


def _dead_bands(search: AxisSearch, values: Array, levels: Array) -> tuple[Array, Array]:
    """Return the level ``(R,)`` that fits best as a dead band, and the widest one that may."""
    squares = search.squares(np.repeat(values[:, None], levels.shape[1], 1), levels)
    # A dead band that swallows every stair is rare, so it needs more evidence.
    squares[:, _PULSE] += 2 * _SIGNIFICANT * search.long_run_variance
    possible = squares <= squares.min(1, keepdims=True) + _SIGNIFICANT * search.variance[:, None]
    possible[:, _PULSE] &= ~possible[:, _FIRST_STAIR:].any(1)
    best = levels[np.arange(len(levels)), squares.argmin(1)]
    return best, np.where(possible, levels, 0).max(1)


def _safe_ramp(values: Array, covariance: Array) -> Array:
    """Return each robot's ramp time in seconds, lengthened by its standard error."""
    return values[:, RAMP] + np.minimum(np.sqrt(covariance[:, RAMP, RAMP]), _RAMP_MARGIN)


def _scale_error(fit: AxisFit) -> Array:
    """Return the relative standard error of the first command's effect."""
    return 1 / np.maximum(fit.signal_to_noise[:, 0], 1e-9)


def _result(record: Record, choice: _Choice, ramp: Array) -> AxisFit:
    """Return the fit that a choice stands for, with its ``errors`` still at zero."""
    search = choice.search
    count, _, command_count = record.commands.shape
    linear = search.linear_fit(choice.values[:, None], choice.dead_band[:, None])
    regressors = linear.regressors[:, 0]
    theta = linear.theta[:, 0]
    gains = theta[:, :command_count]
    gain_sizes = np.sqrt((gains**2).sum(2))
    gain_variances = diagonals(linear.inverse[:, 0])[:, :command_count] * search.variance[:, None]
    # To count on less braking than a robot has is safe.
    brakes_harder = search.patterns == RatePattern.HARDER_BRAKING
    return AxisFit(
        input_gain=transposed(gains),
        damping=np.exp(-choice.values[:, LOG_LAG]),
        delay=choice.values[:, DELAY],
        rate=search.largest_command / ramp,
        dead_band=choice.safe_dead_band,
        signal_to_noise=gain_sizes / np.sqrt(gain_variances),
        reach=(gain_sizes * np.abs(regressors[..., :command_count]).max(1)).max(1),
        noise=np.sqrt(search.variance),
        tilting=np.zeros(count),
        errors=np.zeros((count, 4)),
        pattern=np.where(brakes_harder, RatePattern.SYMMETRIC, search.patterns),
        residuals=record.positions - regressors @ theta,
    )
