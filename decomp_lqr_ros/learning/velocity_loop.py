"""An autopilot's velocity loop, lag·tilting·v̈ + lag·v̇ + v = command, and its fit to a record.

``tilting`` is the time that the attitude takes to give an acceleration. Since the loop reaches
the velocity that it is given, a short record is enough even for a slow one.

Shapes are those of ``axis_record``, with L loops and D delays that are tried.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from decomp_lqr_ros.learning.axis_record import (
    FITTED_NUMBERS,
    LONGEST_DELAY,
    AxisFit,
    Record,
    errors_from_rivals,
)
from decomp_lqr_ros.learning.axis_response import RatePattern
from decomp_lqr_ros.lqr.matrices import Array, diagonals, lengths, transposed

# The rows of the loop's state.
_TRAVEL = 0
_VELOCITY = 1
_ACCELERATION = 2
_COMMAND = 3

_LAGS = np.geomspace(0.06, 2.5, 12)  # s, on the grid
_TILT_RATIOS = np.array([0.05, 0.25, 0.45, 0.8])  # tilting/lag, on the grid
_DELAY_STEP = 0.08  # s, on the grid
_GRID_STEPS = np.array(
    [np.log(_LAGS[1] / _LAGS[0]), _TILT_RATIOS[1] - _TILT_RATIOS[0], _DELAY_STEP]
)
_LEAST_TILT_RATIO = 0.02
_SEARCH_RADIUS = 1.75  # grid steps; without this bound, noisy records give far-off tilt times
_START_OFFSET = 0.1  # grid steps, which keep the start off its bounds and size the first step
_STEP_TOLERANCE = 1e-2  # relative, at which the search ends
_COST_TOLERANCE = 1e-3  # relative, at which the search ends
_RIVAL_LOG_LAGS = np.array([0, -0.08, 0.08, -0.2, 0.2, -0.35, 0.35])  # from a fit to its rivals
_RIVAL_LOG_RATIOS = 2.5 * _RIVAL_LOG_LAGS  # from a fit to its rivals
_RIVAL_DELAYS = np.append(0, np.linspace(-0.12, 0.12, 24))  # s from a fit to its rivals
_LEAST_NOISE = 3e-4  # m; below it, errors of the model itself would count


@dataclass(frozen=True)
class _Loop:
    """A loop's ``lag`` and ``delay`` in seconds, and its ``tilt_ratio``, which is tilting/lag."""

    lag: float
    tilt_ratio: float
    delay: float


@dataclass(frozen=True, eq=False)
class _LinearFit:
    """The linear part of one robot's fit, for each loop and delay.

    Attributes:
        effects: The travel that each command causes, ``(L, D, S, k)``.
        unforced: The motions that need no command, ``(L, S, 4)``: an offset, a steady drift, and
            what is left of an initial velocity and of an initial acceleration.
        theta: The direction and size in which each effect shows, ``(L, D, k, j)``.
        unit_errors: The standard errors of those sizes at a noise of 1, ``(L, D, k)``.
        residuals: The weighted residuals if every size is 1, ``(L, D, S, j)``.
    """

    effects: Array
    unforced: Array
    theta: Array
    unit_errors: Array
    residuals: Array

    @property
    def squares(self) -> Array:
        """The sums of the squared residuals, ``(L, D)``."""
        return (self.residuals**2).sum((2, 3))


def stepped(lag: Array, tilting: Array, period: float) -> Array:
    """Return the matrices ``(..., 4, 4)`` that advance (travel, v, v̇, command) by a period."""
    A = np.zeros((*np.shape(lag), 4, 4))
    A[..., _TRAVEL, _VELOCITY] = 1
    A[..., _VELOCITY, _ACCELERATION] = 1
    A[..., _ACCELERATION, _VELOCITY] = -1 / lag / tilting
    A[..., _ACCELERATION, _ACCELERATION] = -1 / tilting
    A[..., _ACCELERATION, _COMMAND] = 1 / lag / tilting
    # Older SciPy takes one matrix at a time.
    return np.reshape([expm(each * period) for each in A.reshape(-1, 4, 4)], A.shape)


def fit_loops(record: Record, earliest: Array) -> AxisFit:
    """Return each robot's fitted loop, with a delay of at least ``earliest (R,)`` seconds."""
    robots = [
        _fit_robot(record.of(slice(row, row + 1)), shortest)
        for row, shortest in enumerate(earliest)
    ]
    names = [field.name for field in fields(AxisFit)]
    return AxisFit(**{name: np.array([robot[name] for robot in robots]) for name in names})


def _fit_robot(record: Record, earliest: float) -> dict[str, Array | float]:
    """Return the fields of ``AxisFit`` for a record of one robot."""
    loop = _best_loop(record, earliest)
    fit = _linear_fit_of(record, loop)
    theta = fit.theta[0, 0]
    effects = fit.effects[0, 0]
    unforced = fit.unforced[0]
    freedom = record.positions.shape[2] * max((record.weights > 0).sum() - FITTED_NUMBERS, 1)
    noise = max(np.sqrt(fit.squares[0, 0] / freedom), _LEAST_NOISE)
    sizes = lengths(theta)
    unexplained = record.positions[0] - effects @ theta
    drift = unforced @ np.linalg.lstsq(unforced, unexplained, rcond=None)[0]
    return {
        "input_gain": transposed(theta) / np.maximum(sizes, 1e-9) / loop.lag,
        "damping": 1 / loop.lag,
        "delay": loop.delay,
        "rate": np.inf,
        "dead_band": 0,
        "signal_to_noise": sizes / fit.unit_errors[0, 0] / noise,
        "reach": (sizes * np.abs(effects).max(0)).max(),
        "noise": noise,
        "tilting": loop.lag * loop.tilt_ratio,
        "errors": _errors(record, loop, earliest, noise),
        "pattern": RatePattern.SYMMETRIC,
        "residuals": unexplained - drift,
    }


def _best_loop(record: Record, earliest: float) -> _Loop:
    """Return the loop that fits best, by least squares from the best point of a grid."""
    longest = min(LONGEST_DELAY, record.times.max() - earliest)
    delays = earliest + np.arange(0, longest, _DELAY_STEP)
    first = _best_on_grid(record, _LAGS, _TILT_RATIOS, delays)

    def loop_at(offset: Array) -> _Loop:
        """Return the loop that is so many grid steps from the first."""
        log_lag, tilt_ratio, delay = offset * _GRID_STEPS
        return _Loop(
            first.lag * np.exp(log_lag), first.tilt_ratio + tilt_ratio, first.delay + delay
        )

    def residuals(offset: Array) -> Array:
        return _linear_fit_of(record, loop_at(offset)).residuals.ravel() / _LEAST_NOISE

    to_limits = np.array([-np.inf, _LEAST_TILT_RATIO - first.tilt_ratio, earliest - first.delay])
    lowest = np.maximum(to_limits / _GRID_STEPS, -_SEARCH_RADIUS)
    solution = least_squares(
        residuals,
        x0=np.full(3, _START_OFFSET),
        bounds=(lowest, _SEARCH_RADIUS),
        xtol=_STEP_TOLERANCE,
        ftol=_COST_TOLERANCE,
    )
    return loop_at(solution.x)


def _best_on_grid(record: Record, lags: Array, tilt_ratios: Array, delays: Array) -> _Loop:
    """Return the combination of a lag, a tilt ratio and a delay that fits best."""
    lags, tilt_ratios = _all_pairs(lags, tilt_ratios)
    squares = _linear_fit(record, lags, lags * tilt_ratios, delays).squares
    pair, delay = np.unravel_index(squares.argmin(), squares.shape)
    return _Loop(lags[pair], tilt_ratios[pair], delays[delay])


def _errors(record: Record, loop: _Loop, earliest: float, noise: float) -> Array:
    """Return ``AxisFit.errors`` for a fitted loop, from how well the loops around it fit."""
    lags, tilt_ratios = _all_pairs(
        loop.lag * np.exp(_RIVAL_LOG_LAGS), loop.tilt_ratio * np.exp(_RIVAL_LOG_RATIOS)
    )
    tiltings = lags * tilt_ratios
    delays = (loop.delay + _RIVAL_DELAYS).clip(earliest)
    squares = _linear_fit(record, lags, tiltings, delays).squares
    log_scale = 0  # the loop reaches the velocity that it is given
    columns = np.broadcast_arrays(
        delays, log_scale, np.log(lags)[:, None], np.log(tiltings)[:, None]
    )
    return errors_from_rivals(np.stack(columns, axis=2).reshape(-1, 4), squares.ravel() / noise**2)


def _all_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two flat arrays that hold every pair of a ``first`` and a ``second`` value."""
    firsts, seconds = np.meshgrid(first, second)
    return firsts.ravel(), seconds.ravel()


def _linear_fit_of(record: Record, loop: _Loop) -> _LinearFit:
    """Fit the linear part for one loop, so that L and D are 1."""
    lags = np.array([loop.lag])
    return _linear_fit(record, lags, lags * loop.tilt_ratio, np.array([loop.delay]))


def _linear_fit(record: Record, lags: Array, tiltings: Array, delays: Array) -> _LinearFit:
    """Fit the linear part for the loops with ``lags (L,)`` and ``tiltings (L,)``, at each delay."""
    times = record.times[0]
    command_count = record.commands.shape[2]
    travels = _simulated_travels(record, lags, tiltings)
    effects = _interpolated(travels, (times - delays[:, None]) / record.period)[..., :command_count]

    elapsed = times - times.min()
    offset_and_drift = np.column_stack([np.ones_like(elapsed), elapsed])
    transients = _interpolated(travels, elapsed / record.period)[..., command_count:]
    unforced = np.dstack([np.broadcast_to(offset_and_drift, transients.shape), transients])

    # With the unforced motions projected out, only the commands' effects are left to fit.
    basis = np.linalg.svd(_weighted(record, unforced), full_matrices=False)[0][:, None]
    columns = _projected_out(basis, _weighted(record, effects))
    positions = _projected_out(basis, _weighted(record, record.positions[0]))
    inverse = np.linalg.inv(transposed(columns) @ columns + 1e-12 * np.eye(command_count))
    theta = inverse @ (transposed(columns) @ positions)
    directions = theta / np.maximum(lengths(theta), 1e-9)[..., None]
    return _LinearFit(
        effects=effects,
        unforced=unforced,
        theta=theta,
        unit_errors=np.sqrt(diagonals(inverse)),
        residuals=positions - columns @ directions,
    )


def _simulated_travels(record: Record, lags: Array, tiltings: Array) -> Array:
    """Return each loop's travel at each tick, ``(L, K + 1, k + 2)``.

    There is a column for each command, one for an initial velocity of 1, and one for an initial
    acceleration of 1.
    """
    command_count = record.commands.shape[2]
    transition = stepped(lags, tiltings, record.period)
    state = np.zeros((len(lags), 4, command_count + 2))
    state[:, _VELOCITY, command_count] = 1
    state[:, _ACCELERATION, command_count + 1] = 1
    travels = [state[:, _TRAVEL]]
    for command in record.commands[0]:
        state[:, _COMMAND, :command_count] = command
        state = transition @ state
        travels.append(state[:, _TRAVEL])
    return np.stack(travels, axis=1)


def _interpolated(travels: Array, ticks: Array) -> Array:
    """Return the ``travels`` at fractional ``ticks``, by linear interpolation."""
    ticks = ticks.clip(0, travels.shape[1] - 1 - 1e-9)
    whole = ticks.astype(int)
    before = travels[:, whole]
    return before + (ticks - whole)[..., None] * (travels[:, whole + 1] - before)


def _weighted(record: Record, columns: Array) -> Array:
    """Return ``columns (..., S, ·)``, whitened and weighted as the record's samples are."""
    if record.whitening is not None:
        columns = record.whitening[0] @ columns
    return np.sqrt(record.weights[0])[:, None] * columns


def _projected_out(basis: Array, columns: Array) -> Array:
    """Return the part of the ``columns`` that is orthogonal to an orthonormal ``basis``."""
    return columns - basis @ (transposed(basis) @ columns)
