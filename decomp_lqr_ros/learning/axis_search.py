"""Separable least squares for the model of ``axis_response``, on many robots at once.

Three parameters enter the model nonlinearly: the delay, the logarithm of the lag, and the ramp
time, which the rate limiter takes to reach the largest command. A *candidate* is a row of these
three. For each candidate the input gain and the offsets follow by linear least squares, and the
candidates are improved by the Levenberg-Marquardt method.

``scipy.optimize.least_squares`` finds the same fits, but takes one robot and one start at a time,
while the fleet stands and waits. With it a fit took 0.8 s in place of 0.1 s for 4 robots, and
3.8 s in place of 0.24 s for 20.

Shapes are written with R robots and P candidates for each. A robot's record has K ticks of k
commands each, and S samples of j positions each.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.learning.axis_record import (
    FITTED_NUMBERS,
    LONGEST_DELAY,
    Record,
    errors_from_rivals,
)
from decomp_lqr_ros.learning.axis_response import RatePattern, clipped, jump_range, lagged, ramped
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed

# The columns of a candidate.
DELAY = 0
LOG_LAG = 1
RAMP = 2

STEPS = 6
"""The Levenberg-Marquardt steps of a full refinement."""

USUAL_LAG = 0.15
"""The lag of a usual robot, in seconds."""

USUAL_RAMP = 0.2
"""The ramp time of a usual robot, in seconds."""

_USUAL_SPREAD = np.array([0.7, 0.25])  # of the log lag and the ramp time around the usual ones
_SCALE_SPREAD = 0.3  # of a velocity command's effect around 1, where a slow ramp hides it
_PRIOR_SPREAD = np.array([1.0, 3.0, 1.0])  # of a candidate before any data; it keeps steps finite
_LOWEST = (-LONGEST_DELAY, np.log(2e-3), 1e-3)  # candidate
_HIGHEST = (LONGEST_DELAY, np.log(300), 5.0)  # candidate
_DIFFERENCES = np.array([2e-3, 0.02, 4e-3])  # of a candidate's columns, for finite differences
_MARQUARDT_DAMPINGS = np.array([0, 1e-4, 1e-2, 1.0])  # which are tried side by side
_RIVAL_OFFSETS = np.array([[0, -1.0, 0.2], [0, 1.0, -0.2]])  # from a fit to its rivals' starts
_DELAY_STEP = 0.04  # s between the delays that are scanned; a pulse lasts several times that
_SHORTEST_RAMP = 0.05  # s; a shorter one is as good as none
_BRAKING_RATIO = 2.3  # of the rate limits for braking and for speeding up, in HARDER_BRAKING
_MODEL_ERROR = 0.005  # of the motion, by which no robot that takes velocities matches the model
_LEAST_NOISE = 3e-5  # m or rad; below it, errors of the model itself would count
_CORRELATED_SAMPLES = 8  # in a row, which an error of the model such as a late command spoils alike
_OUTLIER = 6.0  # times the residuals' upper quartile, beyond which a sample is left out
_LEAST_QUARTILE = 15 * _LEAST_NOISE  # so that exact data have no outliers


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The linear part of the fit, for each robot and candidate.

    Attributes:
        regressors: The c columns that are fitted to the positions, ``(R, P, S, c)``. The first k
            are the commands' effects. An offset follows, and then any drift and disturbance.
        theta: Their coefficients for each position, ``(R, P, c, j)``.
        residuals: The weighted residuals, ``(R, P, S, j)``.
        inverse: The inverse of the normal matrix, ``(R, P, c, c)``.
    """

    regressors: Array
    theta: Array
    residuals: Array
    inverse: Array


class AxisSearch:
    """The search for each robot's best candidate, which learns the noise and outliers as it goes.

    ``shortest_delay (R,)`` is the lower bound of each robot's delay, in seconds.

    Attributes:
        patterns: The ``RatePattern`` that is assumed for each robot, ``(R,)``.
        largest_command: Each robot's largest command, ``(R,)``.
        variance: The variance of each robot's residuals, ``(R,)``.
        long_run_variance: The same, but larger where neighbouring residuals are correlated, since
            those are fewer pieces of evidence than samples. Priors are weighed against this one.
    """

    def __init__(
        self,
        record: Record,
        shortest_delay: Array,
        *,
        by_velocity: bool,
        patterns: Array | None = None,
        long_run_variance: Array | None = None,
    ) -> None:
        self._record = record
        self._shortest_delay = shortest_delay
        self._by_velocity = by_velocity
        self._weights = record.weights.astype(float)
        least_noise = np.full(len(shortest_delay), _LEAST_NOISE)
        if by_velocity:
            motion = np.ptp(record.positions, axis=1).max(1)
            least_noise = np.maximum(least_noise, _MODEL_ERROR * motion)
        self._least_variance = least_noise**2
        if patterns is None:
            patterns = np.full(len(shortest_delay), RatePattern.SYMMETRIC)
        if long_run_variance is None:
            long_run_variance = self._least_variance
        self.patterns = patterns
        self.largest_command = np.maximum(np.abs(record.commands).max((1, 2)), 1e-12)
        self.variance = self._least_variance
        self.long_run_variance = long_run_variance

    def of(
        self,
        rows: Array | slice,
        *,
        patterns: Array | None = None,
        long_run_variance: Array | None = None,
    ) -> "AxisSearch":
        """Return a new search for the robots in ``rows``, which may repeat.

        It keeps their outliers out, and keeps their patterns unless others are given. Both
        variances start afresh from the least noise, unless a ``long_run_variance`` is given.
        """
        return AxisSearch(
            replace(self._record, weights=self._weights).of(rows),
            self._shortest_delay[rows],
            by_velocity=self._by_velocity,
            patterns=self.patterns[rows] if patterns is None else patterns,
            long_run_variance=long_run_variance,
        )

    def scan_delays(self, dead_band: Array, starts: tuple[tuple[float, float], ...]) -> Array:
        """Return a candidate ``(R, starts, 3)`` for each lag and ramp time, with its best delay."""
        span = np.minimum(self._record.times.max() - self._shortest_delay, LONGEST_DELAY).max()
        delays = self._shortest_delay[:, None] + np.arange(0, max(span, _DELAY_STEP), _DELAY_STEP)
        robots = np.arange(len(dead_band))
        best = []
        for lag, ramp in starts:
            candidates = np.stack(np.broadcast_arrays(delays, np.log(lag), ramp), axis=2)
            fit = self.linear_fit(candidates, dead_band[:, None], only_delays_differ=True)
            best.append(candidates[robots, (fit.residuals**2).sum((2, 3)).argmin(1)])
        return np.stack(best, axis=1)

    def refine(self, values: Array, dead_band: Array, steps: int) -> tuple[Array, Array]:
        """Improve one candidate ``(R, 3)`` for each robot by Levenberg-Marquardt ``steps``.

        Returns:
            The better candidates, and their covariances ``(R, 3, 3)``. A parameter that rests on
            its lower bound has a variance of 0.
        """
        robots = np.arange(len(values))
        eye = np.eye(3)
        lowest = np.tile(_LOWEST, (len(values), 1))
        lowest[:, DELAY] = self._shortest_delay
        for _ in range(steps):
            residuals, slopes = self._linearised(values, dead_band)
            squares = (residuals**2).sum(1)
            self._update_variance(squares)
            pushed_down = (slopes @ residuals[..., None])[..., 0] > 0
            slopes[(values <= lowest) & pushed_down] = 0
            gradient = slopes @ residuals[..., None]
            prior = self.variance[:, None, None] * eye / _PRIOR_SPREAD**2
            normal = slopes @ transposed(slopes) + prior

            damped = normal[:, None] * (1 + _MARQUARDT_DAMPINGS[:, None, None] * eye)
            moves = np.linalg.solve(damped, gradient[:, None])[..., 0]
            moves = moves.clip(-_PRIOR_SPREAD / 2, _PRIOR_SPREAD / 2)
            tried = (values[:, None] - moves).clip(lowest[:, None], _HIGHEST)

            choices = np.concatenate([values[:, None], tried], axis=1)
            their_squares = np.column_stack([squares, self.squares(tried, dead_band[:, None])])
            values = choices[robots, their_squares.argmin(1)]
            self._update_variance(their_squares.min(1))
            self._update_long_run_variance(residuals)
        covariance = np.linalg.inv(normal) * self.variance[:, None, None]
        # The slopes are zero for a parameter that rests on its bound, or that has no effect.
        both_are_fitted = slopes @ transposed(slopes) != 0
        return values, np.where(both_are_fitted, covariance, 0)

    def propagated_errors(self, values: Array, dead_band: Array, covariance: Array) -> Array:
        """Return the ``AxisFit.errors`` that follow from a candidate's ``covariance``."""
        parameters = self._reported_parameters(_with_differences(values, 3), dead_band)
        slopes = (parameters[:, 1:] - parameters[:, :1]) / _DIFFERENCES[:, None]
        return np.sqrt(diagonals(transposed(slopes) @ covariance @ slopes).clip(0))

    def rival_errors(self, values: Array, dead_band: Array) -> Array:
        """Return the ``AxisFit.errors`` that follow from other local minima.

        Slopes do not show these: another lag may fit as well, together with another ramp time.
        """
        count = len(values)
        rows = np.repeat(np.arange(count), len(_RIVAL_OFFSETS))
        starts = (values[rows] + np.tile(_RIVAL_OFFSETS, (count, 1))).clip(_LOWEST, _HIGHEST)
        rivals, _ = self.of(rows).refine(starts, dead_band[rows], STEPS)
        candidates = np.concatenate([values[:, None], rivals.reshape(count, -1, 3)], axis=1)
        squares = self.squares(candidates, dead_band[:, None]) / self.long_run_variance[:, None]
        return errors_from_rivals(self._reported_parameters(candidates, dead_band), squares)

    def drop_outliers(self, values: Array, dead_band: Array) -> None:
        """Leave out the samples that stand far out from each robot's candidate ``(R, 3)``."""
        residuals = self.linear_fit(values[:, None], dead_band[:, None]).residuals[:, 0]
        sizes = np.abs(residuals).max(2)
        kept = (self._weights > 0).sum(1)
        upper_quartile = np.sort(sizes)[np.arange(len(sizes)), -(kept // 4) - 1]
        limit = _OUTLIER * np.maximum(upper_quartile, _LEAST_QUARTILE)
        self._weights = np.where(sizes < limit[:, None], self._weights, 0)

    def squares(self, candidates: Array, dead_bands: Array) -> Array:
        """Return each candidate's sum of squared residuals ``(R, P)``, with those of the priors."""
        return (self._residuals(candidates, dead_bands) ** 2).sum(2)

    def linear_fit(
        self, candidates: Array, dead_bands: Array, only_delays_differ: bool = False
    ) -> LinearFit:
        """Fit the linear part for ``candidates (R, P, 3)``, with ``dead_bands (R, P or 1)``.

        If ``only_delays_differ`` between a robot's candidates, they share one simulation.
        """
        regressors = self._regressors(candidates, dead_bands, only_delays_differ)
        columns = regressors
        positions = self._record.positions[:, None]
        whitening = self._record.whitening
        if whitening is not None:
            columns = whitening[:, None] @ columns
            positions = whitening[:, None] @ positions
        root_weights = np.sqrt(self._weights)[:, None, :, None]
        columns = columns * root_weights
        positions = positions * root_weights
        normal = transposed(columns) @ columns
        ridge = (1e-9 * normal + 1e-30) * np.eye(normal.shape[-1])  # a column may be all zeros
        inverse = np.linalg.inv(normal + ridge)
        theta = inverse @ (transposed(columns) @ positions)
        return LinearFit(regressors, theta, positions - columns @ theta, inverse)

    def _regressors(self, candidates: Array, dead_bands: Array, only_delays_differ: bool) -> Array:
        """Return ``LinearFit.regressors``."""
        record = self._record
        period = record.period
        simulated = candidates[:, :1] if only_delays_differ else candidates
        damping = np.exp(-simulated[..., LOG_LAG, None])
        inputs = self._limited_commands(simulated[..., RAMP, None], dead_bands)
        travels, speeds = _lag_response(inputs, damping, period)

        # A sample shows the state at the start of its tick, carried on for the rest of its time.
        ticks, robots, simulations, _ = inputs.shape
        elapsed = record.times[:, None] - candidates[..., DELAY, None]
        elapsed = elapsed.clip(0, ticks * period - 1e-9)
        tick = (elapsed / period).astype(int)
        at = (tick, np.arange(robots)[:, None, None], np.arange(simulations)[:, None])
        into_tick = (elapsed - tick * period)[..., None]
        further, _ = lagged(speeds[at], inputs[at], damping[..., None], into_tick)
        effects = travels[at] + further
        workload.count(workload.Work.RESPONSE, ticks)
        workload.count(workload.Work.RESPONSE_SAMPLE, speeds.size + effects.size)

        unforced = [np.ones(elapsed.shape)]
        if record.may_drift:
            time = (record.times - record.times.min())[:, None]
            coasting, _ = lagged(np.ones(1), 0.0, damping, time)
            pushed, _ = lagged(np.zeros(1), 1.0, damping, time)
            unforced += [np.broadcast_to(travel, elapsed.shape) for travel in (coasting, pushed)]
        return np.concatenate([effects, np.stack(unforced, axis=3)], axis=3)

    def _limited_commands(self, ramp_times: Array, dead_bands: Array) -> Array:
        """Return each tick's mean command after the dead band and the limiter, ``(K, R, P, k)``."""
        commands = np.moveaxis(self._record.commands, 1, 0)[:, :, None]
        # A command as large as the dead band acts, whatever the rounding.
        commands = np.where(np.abs(commands) >= 0.999 * dead_bands[..., None], commands, 0)
        most = self.largest_command[:, None, None] * self._record.period / ramp_times
        output = np.zeros(np.broadcast(most, commands[0]).shape)
        means = np.zeros((len(commands), *output.shape))
        if not self._by_velocity:  # a force has no rate limit
            means[:] = commands
            return means
        patterns = self.patterns[:, None, None]
        any_asymmetric = (patterns != RatePattern.SYMMETRIC).any()
        # An asymmetric limiter lets some changes through at once, such as braking. So in each
        # tick its output first jumps by that part, and then ramps by at most ``most``. A limiter
        # that only brakes harder jumps by what its braking limit allows beyond the ramp.
        floors, ceilings = jump_range(commands, patterns)
        brakes_harder = patterns == RatePattern.HARDER_BRAKING
        longest_jump = np.where(brakes_harder, (_BRAKING_RATIO - 1) * most, np.inf)
        for tick, command in enumerate(commands):
            if any_asymmetric:
                jumped = clipped(output, floors[tick], ceilings[tick])
                output = clipped(jumped, output - longest_jump, output + longest_jump)
            means[tick], output = ramped(output, command, most)
        return means

    def _linearised(self, values: Array, dead_band: Array) -> tuple[Array, Array]:
        """Return the residuals ``(R, ·)`` of one candidate each, and their slopes ``(R, 3, ·)``."""
        free = 3 if self._by_velocity else 2  # a force has no ramp time
        residuals = self._residuals(_with_differences(values, free), dead_band[:, None])
        slopes = np.zeros((len(values), 3, residuals.shape[2]))
        slopes[:, :free] = (residuals[:, 1:] - residuals[:, :1]) / _DIFFERENCES[:free, None]
        return residuals[:, 0], slopes

    def _residuals(self, candidates: Array, dead_bands: Array) -> Array:
        """Return the samples' residuals in a row, followed by the priors': ``(R, P, ·)``."""
        fit = self.linear_fit(candidates, dead_bands)
        residuals = fit.residuals.reshape(*fit.residuals.shape[:2], -1)
        if not self._by_velocity:
            return residuals
        priors = self._log_scales(fit, candidates) / _SCALE_SPREAD
        if self._record.coarse:
            # Few or noisy positions cannot tell the lag from the ramp, so usual values are priors.
            unusual = candidates[..., [LOG_LAG, RAMP]] - [np.log(USUAL_LAG), USUAL_RAMP]
            priors = np.concatenate([priors, unusual / _USUAL_SPREAD], axis=2)
        priors = priors * np.sqrt(self.long_run_variance)[:, None, None]
        return np.concatenate([residuals, priors], axis=2)

    def _log_scales(self, fit: LinearFit, candidates: Array) -> Array:
        """Return the logarithm of the steady speed for a unit of each command, ``(R, P, k)``."""
        command_count = self._record.commands.shape[2]
        input_gains = np.sqrt((fit.theta[:, :, :command_count] ** 2).sum(3))
        return np.log(input_gains + 1e-9) + candidates[..., LOG_LAG, None]

    def _reported_parameters(self, candidates: Array, dead_band: Array) -> Array:
        """Return the delay and the logarithms of the scale, lag and acceleration, ``(R, P, 4)``."""
        fit = self.linear_fit(candidates, dead_band[:, None])
        log_scale = self._log_scales(fit, candidates)[..., 0]
        # Near a ramp time of 0, a change of no consequence would be a huge relative error.
        # Adding _SHORTEST_RAMP bounds it.
        log_acceleration = log_scale - np.log(candidates[..., RAMP] + _SHORTEST_RAMP)
        parameters = [candidates[..., DELAY], log_scale, candidates[..., LOG_LAG], log_acceleration]
        return np.stack(parameters, axis=2)

    def _update_variance(self, squares: Array) -> None:
        self.variance = np.maximum(squares / self._freedom, self._least_variance)

    def _update_long_run_variance(self, residuals: Array) -> None:
        """Estimate it from the sums of the residuals over runs of neighbouring samples."""
        positions = self._record.positions
        of_samples = residuals[:, : positions[0].size].reshape(positions.shape)
        running = of_samples.cumsum(1)
        run_sums = running[:, _CORRELATED_SAMPLES:] - running[:, :-_CORRELATED_SAMPLES]
        squares = (run_sums**2).sum((1, 2)) / _CORRELATED_SAMPLES
        self.long_run_variance = np.maximum(self.variance, squares / self._freedom)

    @property
    def _freedom(self) -> Array:
        """The degrees of freedom of each robot's residuals."""
        # One position is not counted, unless it is the only one. That is meant for z, which is
        # constant on a floor and shows no noise. Elsewhere it overstates the variance.
        noisy_axes = max(self._record.positions.shape[2] - 1, 1)
        return noisy_axes * np.maximum((self._weights > 0).sum(1) - FITTED_NUMBERS, 1)


def _with_differences(values: Array, count: int) -> Array:
    """Return each candidate, followed by a small step in each of its first ``count`` columns."""
    return values[:, None] + np.eye(count + 1, 3, -1) * _DIFFERENCES


def _lag_response(inputs: Array, damping: Array, period: float) -> tuple[Array, Array]:
    """Return the travel and the speed at the start of each tick, for v̇ = input − damping·v."""
    travel_by_speed, speed_by_speed = lagged(np.ones(1), 0.0, damping, period)
    travel_by_input, speed_by_input = lagged(np.zeros(1), 1.0, damping, period)
    speeds = np.zeros(inputs.shape)
    for tick in range(len(inputs) - 1):
        speeds[tick + 1] = speed_by_speed * speeds[tick] + speed_by_input * inputs[tick]
    steps = travel_by_speed * speeds + travel_by_input * inputs
    return np.cumsum(steps, axis=0) - steps, speeds
