"""An autopilot's velocity loop, lag·tilting·v̈ + lag·v̇ + v = command, and its fit to a record.

``tilting`` is the time that the attitude takes to give an acceleration. Since the loop reaches
the velocity that it is given, a short record is enough even for a slow one.
"""

import numpy as np
from scipy.linalg import expm

from decomp_lqr_ros.learning.axis_response import LONGEST_DELAY, AxisFit, Record, reach_of
from decomp_lqr_ros.lqr.matrices import Array, diagonals, lengths, transposed

_LAGS, _SHARES = (
    np.geomspace(0.06, 2.5, 12),
    np.array([0.05, 0.25, 0.45, 0.8]),
)  # s, and tilting/lag
_DELAY_STEP = 0.08  # s, on the first grid
_FINER, _ZOOMS = np.linspace(-1, 1, 5), 3  # steps of the last grid, and how often it is halved
_AROUND = np.array([0, -0.08, 0.08, -0.2, 0.2, -0.35, 0.35])  # log steps to the rivals of a fit
_LATER = np.append(0, np.linspace(-0.12, 0.12, 24))  # s, likewise
_QUIETEST = 3e-4  # m of noise; below it, errors of the model itself would count


def stepped(lag: Array, tilting: Array, period: float) -> Array:
    """The matrices ``(..., 4, 4)`` that take (travel, v, v̇, command) on by a period."""
    A = np.zeros((*np.shape(lag), 4, 4))
    A[..., 0, 1] = A[..., 1, 2] = 1
    A[..., 2, 1] = -1 / lag / tilting
    A[..., 2, 2] = -1 / tilting
    A[..., 2, 3] = 1 / lag / tilting
    # Older SciPy takes one matrix at a time.
    return np.reshape([expm(each * period) for each in A.reshape(-1, 4, 4)], A.shape)


def fit_loops(record: Record, earliest: Array) -> AxisFit:
    """Each robot's loop, with a delay from ``earliest (R,)`` on."""
    fits = [_fit(record.of(slice(k, k + 1)), first) for k, first in enumerate(earliest)]
    return AxisFit(*(np.array(column) for column in zip(*fits, strict=True)))


def _fit(record: Record, earliest: float) -> tuple[Array | float, ...]:
    lags = _LAGS
    shares = _SHARES
    delays = earliest + np.arange(0, min(LONGEST_DELAY, record.times.max() - earliest), _DELAY_STEP)
    steps = np.array([np.log(_LAGS[1] / _LAGS[0]), _SHARES[1] - _SHARES[0], _DELAY_STEP])
    for _ in range(_ZOOMS + 1):
        lag, share = (each.ravel() for each in np.meshgrid(lags, shares))
        theta, squares, errors, reach, effects, rest = _solved(record, lag, lag * share, delays)
        best = np.unravel_index(squares.argmin(), squares.shape)
        found = lag[best[0]], share[best[0]], delays[best[1]]
        lags = found[0] * np.exp(steps[0] * _FINER)
        shares = (found[1] + steps[1] * _FINER).clip(0.02)
        delays = (found[2] + steps[2] * _FINER).clip(earliest)
        steps = steps / 2
    freedom = record.positions.shape[2] * max((record.weights > 0).sum() - 8, 1)
    noise = max(np.sqrt(squares[best] / freedom), _QUIETEST)
    size = lengths(theta[best])
    input_gain = transposed(theta[best]) / np.maximum(size, 1e-9) / found[0]
    clarity = size / errors[best] / noise
    farthest = (size * reach[best]).max()
    return (
        input_gain,
        1 / found[0],
        found[2],
        np.inf,
        0,
        clarity,
        farthest,
        noise,
        found[0] * found[1],
        _errors(record, np.array(found), earliest, noise),
        0,
        _residuals(record.positions[0] - effects[best] @ theta[best], rest[best[0]]),
    )


def _residuals(positions: Array, columns: Array) -> Array:
    return positions - columns @ np.linalg.lstsq(columns, positions, rcond=None)[0]


def _errors(record: Record, found: Array, earliest: float, noise: float) -> Array:
    """Those of ``AxisFit``, from the loops around the one ``found``: lag, share and delay."""
    grid = np.meshgrid(found[0] * np.exp(_AROUND), found[1] * np.exp(2.5 * _AROUND))
    lag, share = (each.ravel() for each in grid)
    delays = (found[2] + _LATER).clip(earliest)
    squares = _solved(record, lag, lag * share, delays)[1]
    parameters = np.broadcast_arrays(delays, 0, np.log(lag)[:, None], np.log(lag * share)[:, None])
    return reach_of(np.stack(parameters, axis=2).reshape(-1, 4), squares.ravel() / noise**2)


def _solved(record: Record, lag: Array, tilting: Array, delays: Array) -> tuple[Array, ...]:
    """For each loop and delay: the commands' effects, the residual if each effect has size 1, their
    standard errors at a noise of 1, their reach, and their courses. Last come the motions that need
    no command."""
    commands = record.commands[0]
    times = record.times[0]
    step = stepped(lag, tilting, record.period)
    count = commands.shape[1]
    state = np.zeros((len(lag), 4, count + 2))  # the last two are what an earlier motion leaves
    state[:, 1, -2] = state[:, 2, -1] = 1
    travel = [state[:, 0]]
    for command in commands:
        state[:, 3, :count] = command
        travel.append((state := step @ state)[:, 0])
    table = np.stack(travel, axis=1)

    def at(seconds: Array) -> Array:
        ticks = (seconds / record.period).clip(0, len(commands) - 1e-9)
        whole = ticks.astype(int)
        return table[:, whole] + (ticks - whole)[..., None] * (
            table[:, whole + 1] - table[:, whole]
        )

    def weighed(values: Array) -> Array:
        white = values if record.whitening is None else record.whitening[0] @ values
        return np.sqrt(record.weights[0])[:, None] * white

    since = times - times.min()
    drift = np.broadcast_to(np.column_stack([1 + 0 * since, since]), (len(lag), len(since), 2))
    unforced = np.dstack([drift, at(since)[..., count:]])
    basis = np.linalg.svd(weighed(unforced), False)[0][:, None]
    effects = at(times - delays[:, None])[..., :count]
    columns, positions = (
        each - basis @ (transposed(basis) @ each)
        for each in (weighed(effects), weighed(record.positions[0]))
    )
    inverse = np.linalg.inv(transposed(columns) @ columns + 1e-12 * np.eye(count))
    theta = inverse @ (transposed(columns) @ positions)
    residuals = positions - columns @ (theta / np.maximum(lengths(theta), 1e-9)[..., None])
    errors = np.sqrt(diagonals(inverse))
    return theta, (residuals**2).sum((2, 3)), errors, np.abs(effects).max(2), effects, unforced
