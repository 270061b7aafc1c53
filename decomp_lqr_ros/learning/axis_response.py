"""How one axis of a robot follows its commands, and a fit of that to a short record.

A command passes a delay, a dead band and a rate limit, and then v̇ = input_gain·r − damping·v.
The fit needs positions alone, and serves many robots at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed

LONGEST_DELAY = 2.5
"""Seconds up to which a delay is looked for."""

_DELAY_STEP = 0.04  # s between the delays that are scanned; a pulse lasts several times that
# The lags and the ramps, in s to the largest command, from which a fit sets out.
_FORCE_STARTS = ((0.02, 1.0), (0.15, 1.0), (0.7, 1.0), (30.0, 1.0))
_SPEED_STARTS = ((0.02, 0.03), (0.3, 0.03), (0.02, 0.25), (0.3, 0.25), (0.02, 0.8), (0.3, 0.8))
_USUAL_START = (0.15, 0.2)
_USUAL_SPREAD = np.array([0.7, 0.25])  # of the log lag and the ramp around those
_PATTERN_STARTS = ((0.15, 0.25),)
# A pattern for the fit alone: like 1, but braking is only so many times as fast as speeding up.
_BRISK = 4
_BRAKING = 2.3
_RIVALS = np.array([[0, -1.0, 0.2], [0, 1.0, -0.2]])  # steps from a fit to those tried against it
_SHORTEST_RAMP = 0.05  # s; a shorter one is as good as none
_RAMP_DOUBT = 0.15  # s, at most, that an uncertain ramp is taken to be longer
_MISFIT = 0.005  # of the motion, by which no robot that takes velocities matches the model
_UNITS = np.eye(2)  # a velocity alone, and an acceleration alone
_LOWEST = (-LONGEST_DELAY, np.log(2e-3), 1e-3)
_HIGHEST = (LONGEST_DELAY, np.log(300), 5.0)
_NUDGES = np.array([2e-3, 0.02, 4e-3])  # of the delay, log lag and ramp, for their slopes
_PRIOR = np.array([1.0, 3.0, 1.0])  # their spread before any data, which keeps steps finite
_DAMPINGS = np.array([0, 1e-4, 1e-2, 1.0])  # Levenberg-Marquardt's, tried side by side
_STEPS = 6
_QUIETEST = 3e-5  # m or rad of noise; below it, errors of the model itself would count
_SCALE_SPREAD = 0.3  # of a velocity command's effect around 1, where a slow ramp hides it
_RUN = 8  # samples in a row that an error of the model, such as a late command, spoils alike
_WILD = 6.0  # median residuals, beyond which a sample is left out
_EVIDENT = 9.0  # variances by which a fit must be better, which is three standard errors


def lagged(
    v: Array, acceleration: Array | float, damping: Array, seconds: float | Array
) -> tuple[Array, Array]:
    """The travel and the last velocity under v̇ = acceleration − damping·v."""
    z = damping * seconds
    small = np.abs(z) < 1e-4  # there the series is exact to rounding, and the ratio is not
    safe = np.where(small, 1.0, z)
    second = np.where(small, 1 / 2 - z / 6, (np.expm1(-safe) + safe) / safe**2)
    first = 1 - z * second
    kick = acceleration * seconds
    return seconds * (first * v + second * kick), (1 - z * first) * v + first * kick


def reach_of(parameters: Array, squares: Array) -> Array:
    """Standard errors from rival fits ``parameters (..., P, k)``, of which the first was chosen.

    A rival that is worse by z² in its ``squares (..., P)``, counted in variances, lies z errors
    away, and at least one.
    """
    sigmas = np.sqrt((squares - squares[..., :1]).clip(1))[..., None]
    return (np.abs(parameters - parameters[..., :1, :]) / sigmas).max(-2)


def ramped(
    r: Array, command: Array, most: Array, pattern: Array | float = 0
) -> tuple[Array, Array]:
    """A rate limiter's mean and last output over a step in which it can change by ``most``.

    The ``pattern`` says which changes are limited, and the others are instant. 0: all of them.
    1: speeding up, either way. 2: increases of the signed value. 3: speeding up forwards.
    """
    if np.count_nonzero(pattern):
        r = _clipped(r, *_jump_range(command, pattern))
    change = _clipped(command - r, -most, most)
    return r + change * (1 - np.abs(change) / (2 * most)), r + change


def _clipped(x: Array, low: Array, high: Array) -> Array:
    return np.minimum(np.maximum(x, low), high)  # np.clip is slower on small arrays


def _jump_range(command: Array, pattern: Array | float) -> tuple[Array, Array]:
    """The range into which a rate limiter's output jumps, before it ramps to the ``command``."""
    floor = np.where((pattern == 0) | (pattern == 2), -np.inf, np.minimum(command, 0))
    ceiling = np.where((pattern == 2) | (pattern == 3), command, np.maximum(command, 0))
    return floor, np.where(pattern == 0, np.inf, ceiling)


@dataclass(frozen=True, eq=False)
class Record:
    """``commands (R, K, k)`` held for a ``period`` each, and ``positions (R, S, j)``.

    ``times (R, S)`` count from the first command, and a sample's ``weights`` is 0 if it is missing.
    Robots that are ``adrift`` may have had a velocity, and a steady disturbance on them. Where the
    positions' errors are not white, each robot's matrix in ``whitening (R, S, S)`` makes them so.
    ``coarse`` positions show too little for the finer points of a model.
    """

    period: float
    commands: Array
    times: Array
    positions: Array
    weights: Array
    adrift: bool
    whitening: Array | None = None
    coarse: bool = False

    def of(self, robots: Array | slice) -> "Record":
        """The record of some robots."""
        return replace(
            self, **{name: each[robots] for name, each in vars(self).items() if np.ndim(each)}
        )


@dataclass(frozen=True, eq=False)
class AxisFit:
    """Each robot's fit. ``input_gain (R, j, k)`` maps the commands to the positions' axes.

    ``clarity (R, k)`` is each command's effect in standard errors, and ``reach`` is the farthest
    that it moved the robot. ``dead_band`` is the smallest command that was seen to act.
    ``tilting`` is for drones, whose loop is of second order. ``errors (R, 4)`` are standard errors,
    or 0 where there is none: of the delay, and relative ones of the scale, the lag, and the rate
    limit or the time to tilt. ``pattern`` is that of ``ramped``, and 0 for forces and drones.
    ``residuals (R, S, j)`` are the positions less the fit, with no weights.
    """

    input_gain: Array
    damping: Array
    delay: Array
    rate: Array
    dead_band: Array
    clarity: Array
    reach: Array
    noise: Array
    tilting: Array
    errors: Array
    pattern: Array
    residuals: Array


def fit_axes(record: Record, earliest: Array, levels: Array | None) -> AxisFit:
    """Fit delays from ``earliest (R,)`` on. Velocity commands give falling ``levels (R, l)``.

    Without levels the commands are forces, which have no rate limit and no dead band. Whatever
    the data leave open is settled on the safe side: no delay, a slow ramp that limits every
    change, and a wide dead band. A coarse record is not searched for those at all, and its lag
    and ramp set out from those of a usual robot.
    """
    speed_starts = (_USUAL_START,) if record.coarse else _SPEED_STARTS
    starts = _FORCE_STARTS if levels is None else speed_starts
    fit = _Fit(record, levels is not None, earliest)
    dead = least = np.zeros(len(earliest)) if levels is None else levels[:, 2]
    values = fit.scan(dead, starts)
    if levels is not None:  # a ramp passes for a lag, so several starts are followed up
        rows = np.repeat(np.arange(len(dead)), len(starts))
        wide = fit.of(rows)
        values = wide.refine(values.reshape(-1, 3), dead[rows], _STEPS)[0].reshape(values.shape)
        fit.doubt = wide.doubt.reshape(len(dead), -1).min(1)
    values = values[np.arange(len(dead)), fit.squares(values, dead[:, None]).argmin(1)]
    if levels is None:
        values, _ = fit.refine(values, dead, _STEPS // 2)
        fit.drop_wild(values, dead)
    elif record.coarse:
        least = levels[:, 1]
    else:
        fit, values, dead, least = _choose_limits(fit, values, dead, levels)
    values, covariance = fit.refine(values, dead, _STEPS)
    errors = np.sqrt(diagonals(covariance))
    if levels is None:
        values[np.abs(values[:, 0]) < np.maximum(3 * errors[:, 0], record.period / 4), 0] = 0
    columns = fit.columns(values[:, None], dead[:, None])[:, 0]
    theta, _, inverse = (part[:, 0] for part in fit.solve(columns[:, None]))
    count = record.commands.shape[2]
    size = np.sqrt((theta[:, :count] ** 2).sum(2))
    ramp = values[:, 2] + np.minimum(errors[:, 2], _RAMP_DOUBT)
    clarity = size / np.sqrt(diagonals(inverse)[:, :count] * fit.variance[:, None])
    scale = 1 / np.maximum(clarity[:, 0], 1e-9)
    if levels is None:
        errors = np.column_stack([errors[:, 0], scale, errors[:, 1], errors[:, 2] / ramp])
    else:  # the scale was solved for at given values, and the acceleration is in proportion to it
        errors = np.hypot(fit.propagated(values, dead, covariance), np.outer(scale, [0, 1, 0, 1]))
        errors *= np.sqrt(fit.doubt / fit.variance)[:, None]
        if not record.coarse:
            errors = np.hypot(errors, fit.ambiguity(values, dead))
    return AxisFit(
        transposed(theta[:, :count]),
        np.exp(-values[:, 1]),
        values[:, 0],
        fit.largest / ramp,
        least,
        clarity,
        (size * np.abs(columns[..., :count]).max(1)).max(1),
        np.sqrt(fit.variance),
        0 * ramp,
        errors,
        np.where(fit.pattern == _BRISK, 0, fit.pattern),  # to count on less braking is safe
        record.positions - columns @ theta,
    )


def _choose_limits(
    fit: "_Fit", values: Array, dead: Array, levels: Array
) -> tuple["_Fit", Array, Array, Array]:
    """The fit with each robot's best pattern, its values, its dead band and its least command.

    Every pattern gets a dead band of its own, since one can pass for the other.
    """
    count = len(values)
    tries = _BRISK + 1
    rows = np.repeat(np.arange(count), tries)
    wide = fit.of(rows)
    values = values[rows]
    dead = dead[rows]
    levels = levels[rows]
    wide.pattern = np.tile(np.arange(tries), count)
    wide.doubt = fit.doubt[rows]
    # The symmetric fit of a robot that is not symmetric may be far off, even in its delay.
    values = np.where(wide.pattern[:, None] > 0, wide.scan(dead, _PATTERN_STARTS)[:, 0], values)
    for _ in range(2):
        values, _ = wide.refine(values, dead, _STEPS // 2)
        wide.drop_wild(values, dead)
        squares = wide.squares(np.repeat(values[:, None], levels.shape[1], 1), levels)
        squares[:, 0] += 2 * _EVIDENT * wide.doubt  # so wide a dead band is rare
        allowed = squares <= squares.min(1, keepdims=True) + _EVIDENT * wide.variance[:, None]
        allowed[:, 0] &= ~allowed[:, 1:].any(1)
        dead = levels[np.arange(len(dead)), squares.argmin(1)]
        least = (allowed * levels).max(1)
    judge = wide.of(rows * tries)  # all are judged on the samples that the symmetric fit kept
    judge.pattern = wide.pattern
    judge.doubt = wide.doubt.reshape(count, tries).min(1)[rows]
    squares = judge.squares(values[:, None], dead[:, None])[:, 0]
    squares += _EVIDENT * judge.doubt * (wide.pattern > 0)
    # Shifted by a pulse, a one-sided limit can pass for a robot that is wired backwards.
    effect = judge.solve(judge.columns(values[:, None], dead[:, None]))[0][:, 0, 0, 0]
    squares[(effect < 0) & (wide.pattern > 0)] = np.inf
    best = tries * np.arange(count) + squares.reshape(count, tries).argmin(1)
    fit = wide.of(best)
    fit.doubt = wide.doubt[best]
    return fit, values[best], dead[best], least[best]


class _Fit:
    """Least squares in (delay, log lag, ramp time), with the linear part solved for outright.

    What is expected of a robot weighs by ``doubt``: the residuals' variance, or that of their
    runs where they are smooth, since those are not as many pieces of evidence as samples.
    """

    def __init__(self, record: Record, by_velocity: bool, earliest: Array) -> None:
        self._record = record
        self._by_velocity = by_velocity
        self._weights = record.weights.astype(float)
        self.largest = np.maximum(np.abs(record.commands).max((1, 2)), 1e-12)
        motion = np.ptp(record.positions, axis=1).max(1) * by_velocity
        self._earliest = earliest
        self._floor = np.maximum(_QUIETEST, _MISFIT * motion) ** 2
        self.variance = self.doubt = self._floor
        self.pattern = np.zeros(len(earliest), int)

    def of(self, rows: Array) -> "_Fit":
        """A new fit of some robots, with their patterns and without their wild samples."""
        record = replace(self._record, weights=self._weights).of(rows)
        fit = _Fit(record, self._by_velocity, self._earliest[rows])
        fit.pattern = self.pattern[rows]
        return fit

    def scan(self, dead: Array, starts: tuple[tuple[float, float], ...]) -> Array:
        """For each lag and ramp, the values with the best delay on a grid: ``(R, starts, 3)``."""
        span = np.minimum(self._record.times.max() - self._earliest, LONGEST_DELAY).max()
        delays = self._earliest[:, None] + np.arange(0, max(span, _DELAY_STEP), _DELAY_STEP)
        best = []
        for lag, ramp in starts:
            values = np.stack(np.broadcast_arrays(delays, np.log(lag), ramp), axis=2)
            residuals = self.solve(self.columns(values, dead[:, None], alike=True))[1]
            best.append(values[np.arange(len(dead)), (residuals**2).sum((2, 3)).argmin(1)])
        return np.stack(best, axis=1)

    def refine(self, values: Array, dead: Array, steps: int) -> tuple[Array, Array]:
        """Better values and their covariance, which is 0 for one that is held at its bound."""
        rows = np.arange(len(values))
        free = 3 if self._by_velocity else 2
        nudges = np.eye(free + 1, 3, -1) * _NUDGES
        eye = np.eye(3)
        lowest = np.column_stack([self._earliest, np.tile(_LOWEST[1:], (len(values), 1))])
        for _ in range(steps):
            residuals = self._residuals(values[:, None] + nudges, dead[:, None])
            self._note_variance((residuals[:, 0] ** 2).sum(1))
            slopes = np.zeros((len(values), 3, residuals.shape[2]))
            slopes[:, :free] = (residuals[:, 1:] - residuals[:, :1]) / _NUDGES[:free, None]
            uphill = (slopes @ residuals[:, 0, :, None])[..., 0] > 0
            slopes[(values <= lowest) & uphill] = 0  # held at its bound
            normal = slopes @ transposed(slopes) + self.variance[:, None, None] * eye / _PRIOR**2
            damped = normal[:, None] * (1 + _DAMPINGS[:, None, None] * eye)
            moves = np.linalg.solve(damped, (slopes @ residuals[:, 0, :, None])[:, None])[..., 0]
            tried = (values[:, None] - moves.clip(-_PRIOR / 2, _PRIOR / 2)).clip(
                lowest[:, None], _HIGHEST
            )
            squares = np.column_stack(
                [(residuals[:, 0] ** 2).sum(1), self.squares(tried, dead[:, None])]
            )
            values = np.concatenate([values[:, None], tried], axis=1)[rows, squares.argmin(1)]
            self._note_variance(squares.min(1))
            self._note_doubt(residuals[:, 0])
        free_to_move = slopes @ transposed(slopes) != 0
        return values, np.linalg.inv(normal) * self.variance[:, None, None] * free_to_move

    def propagated(self, values: Array, dead: Array, covariance: Array) -> Array:
        """The standard errors that the values' ``covariance`` gives the parameters."""
        parameters = self._parameters(values[:, None] + np.eye(4, 3, -1) * _NUDGES, dead)
        slopes = (parameters[:, 1:] - parameters[:, :1]) / _NUDGES[:, None]
        return np.sqrt(diagonals(transposed(slopes) @ covariance @ slopes).clip(0))

    def ambiguity(self, values: Array, dead: Array) -> Array:
        """The errors that slopes do not show: another lag may fit as well, with another ramp."""
        count = len(values)
        tries = len(_RIVALS)
        rows = np.repeat(np.arange(count), tries)
        starts = values[rows] + np.tile(_RIVALS, (count, 1))
        rivals = self.of(rows).refine(starts.clip(_LOWEST, _HIGHEST), dead[rows], _STEPS)[0]
        rivals = np.concatenate([values[:, None], rivals.reshape(count, tries, 3)], axis=1)
        squares = self.squares(rivals, dead[:, None]) / self.doubt[:, None]
        return reach_of(self._parameters(rivals, dead), squares)

    def drop_wild(self, values: Array, dead: Array) -> None:
        """Leave out the samples that stand far out from the fit."""
        sizes = np.abs(self.solve(self.columns(values[:, None], dead[:, None]))[1][:, 0]).max(2)
        ordered = np.sort(sizes)
        kept = (self._weights > 0).sum(1)
        typical = ordered[np.arange(len(sizes)), -(kept // 4) - 1]  # the upper quartile
        self._weights = self._weights * (
            sizes < _WILD * np.maximum(typical, 15 * _QUIETEST)[:, None]
        )

    def squares(self, values: Array, dead: Array) -> Array:
        """The sum of squared residuals of each candidate ``values (R, P, 3)``."""
        return (self._residuals(values, dead) ** 2).sum(2)

    def columns(self, values: Array, dead: Array, alike: bool = False) -> Array:
        """``(R, P, S, ·)``: each command's effect, an offset, and any drift and disturbance.

        Candidates that are ``alike`` but for their delay share one simulation.
        """
        record = self._record
        shapes = values[:, :1] if alike else values
        period = record.period
        damping = np.exp(-shapes[..., 1:2])
        commands = np.moveaxis(record.commands, 1, 0)[:, :, None]
        commands = commands * (np.abs(commands) >= 0.999 * dead[..., None])
        most = self.largest[:, None, None] * period / shapes[..., 2:]
        (coast, decay), (forced, gained) = (lagged(v, a, damping, period) for v, a in _UNITS)
        r: Array = np.zeros(np.broadcast(most, commands[0]).shape)
        v = r
        (speeds, inputs) = np.zeros((2, len(commands), *r.shape))
        pattern = self.pattern[:, None, None]
        floor, ceiling = _jump_range(commands, pattern)
        jump = np.where(pattern == _BRISK, (_BRAKING - 1) * most, np.inf)
        uneven = pattern.any()
        for k, command in enumerate(commands):
            if uneven:
                r = _clipped(_clipped(r, floor[k], ceiling[k]), r - jump, r + jump)
            inputs[k], r = ramped(r, command, most) if self._by_velocity else (command, r)
            speeds[k] = v
            v = decay * v + gained * inputs[k]
        steps = coast * speeds + forced * inputs
        since = (record.times[:, None] - values[..., :1]).clip(0, len(commands) * period - 1e-9)
        tick = (since / period).astype(int)
        at = (tick, np.arange(len(r))[:, None, None], np.arange(r.shape[1])[:, None])
        within = lagged(
            speeds[at], inputs[at], damping[..., None], (since - tick * period)[..., None]
        )[0]
        effect = (np.cumsum(steps, axis=0) - steps)[at] + within
        time = (record.times - record.times.min())[:, None]
        drifts = [lagged(v, a, damping, time)[0] for v, a in _UNITS if record.adrift]
        workload.count(workload.Work.RESPONSE, len(commands))
        workload.count(workload.Work.RESPONSE_SAMPLE, speeds.size + effect.size)
        others = np.broadcast_arrays(np.ones(1), *drifts, since)[:-1]
        return np.concatenate([effect, np.stack(others, axis=3)], axis=3)

    def solve(self, columns: Array) -> tuple[Array, Array, Array]:
        """The linear coefficients, the residuals, and the inverse of the normal matrix."""
        roots = np.sqrt(self._weights)[:, None, :, None]
        positions = self._record.positions[:, None]
        whitening = self._record.whitening
        if whitening is not None:
            columns = whitening[:, None] @ columns
            positions = whitening[:, None] @ positions
        columns = columns * roots
        positions = positions * roots
        gram = transposed(columns) @ columns
        inverse = np.linalg.inv(gram + (1e-9 * gram + 1e-30) * np.eye(gram.shape[-1]))
        theta = inverse @ (transposed(columns) @ positions)
        return theta, positions - columns @ theta, inverse

    def _parameters(self, values: Array, dead: Array) -> Array:
        """Each candidate's delay, and the logarithms of its scale, lag and acceleration."""
        theta = self.solve(self.columns(values, dead[:, None]))[0]
        delay, lag, ramp = np.moveaxis(values, 2, 0)
        scale = np.log(np.sqrt((theta[:, :, 0] ** 2).sum(2)) + 1e-9) + lag
        return np.stack([delay, scale, lag, scale - np.log(ramp + _SHORTEST_RAMP)], axis=2)

    def _residuals(self, values: Array, dead: Array) -> Array:
        theta, residuals, _ = self.solve(self.columns(values, dead))
        residuals = residuals.reshape(*residuals.shape[:2], -1)
        if not self._by_velocity:
            return residuals
        size = np.sqrt((theta[:, :, : self._record.commands.shape[2]] ** 2).sum(3))
        surprise = (np.log(size + 1e-9) + values[..., 1:2]) / _SCALE_SPREAD
        if self._record.coarse:
            usual = [np.log(_USUAL_START[0]), _USUAL_START[1]]
            surprise = np.concatenate([surprise, (values[..., 1:] - usual) / _USUAL_SPREAD], axis=2)
        return np.concatenate([residuals, surprise * np.sqrt(self.doubt)[:, None, None]], axis=2)

    def _note_variance(self, squares: Array) -> None:
        self.variance = np.maximum(squares / self._freedom, self._floor)

    def _note_doubt(self, residuals: Array) -> None:
        positions = self._record.positions
        total = residuals[:, : positions[0].size].reshape(positions.shape).cumsum(1)
        runs = ((total[:, _RUN:] - total[:, :-_RUN]) ** 2).sum((1, 2)) / _RUN
        self.doubt = np.maximum(self.variance, runs / self._freedom)

    @property
    def _freedom(self) -> Array:
        moving = max(self._record.positions.shape[2] - 1, 1)  # on a floor, z shows no noise
        return moving * np.maximum((self._weights > 0).sum(1) - 8, 1)
