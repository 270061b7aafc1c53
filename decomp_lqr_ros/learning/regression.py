"""Estimate A and B by least squares on the windows' sums, with their uncertainty.

Followed by a Riccati solution, this is system identification and then LQR. Every agent or mode
has an intercept of its own, so neither the origin nor a steady disturbance biases the estimate.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import ConstantSignalError, DataError, ExcitationError
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals, symmetrised, traces, transposed
from decomp_lqr_ros.lqr.model import Model

USABLE = 0.2
"""The largest relative uncertainty from which a gain is made."""

_ROUNDING = 1e-15  # share of a sum of squares below which a residual cannot be known
_NOISE_SHARE = 0.5
_COLLINEAR = 1e-13
_REMEDY = "Add an independent probing signal to every input, or record for longer"


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients ``theta = [A B]`` of the trapezoid rule, ``(..., n, n + m)``.

    ``covariance`` is that of each row of theta. ``spread`` is each regressor's standard
    deviation, which makes errors comparable whatever the units. ``scatter`` is the variance of
    one window's residual for each state.
    """

    theta: Array
    covariance: Array
    spread: Array
    scatter: Array
    step: float

    @property
    def uncertainty(self) -> Array:
        """The standard error of the worst row of theta, relative to that row's size."""
        error = diagonals(self.covariance) @ self.spread**2
        size = self.theta**2 @ self.spread**2
        # Rounding makes a variance negative only where the data say nothing, so its size counts.
        return np.sqrt(np.abs(error / np.maximum(size, 1e-300)).max(-1))

    def model(self) -> Model:
        """The continuous model.

        For held inputs the trapezoid rule sees exactly (2/h)·tanh(Ah/2) in place of A. The
        series of artanh undoes that.
        """
        n = self.theta.shape[-2]
        half = self.theta[..., :n] * (self.step / 2)
        square, term, total = half @ half, self.theta, self.theta
        negligible = 1e-12 * np.abs(self.theta).max(-1, keepdims=True)
        for order in range(3, 200, 2):
            term = square @ term
            total = total + term / order
            if (np.abs(term) <= negligible).all():
                return Model(total[..., :n], total[..., n:])
        raise DataError(
            f"The plant is too fast for samples {self.step:.3g} s apart. Sample more often"
        )


class Regression:
    """Fits to what ``windows`` holds now: one for all channels, or one for each.

    ``freedom`` is each channel's number of windows, less one for its intercept.
    """

    def __init__(self, windows: Windows) -> None:
        self._n, self._p = windows.n, windows.n + windows.m
        p = self._p
        self._windows, self.freedom = windows, (windows.count - 1).clip(0)
        if self.freedom.sum() < p + 4:
            raise ExcitationError(
                f"Too little data: {windows.seconds:.3g} s of usable samples cannot determine "
                f"{p} coefficients for each state",
                "Record for longer",
            )
        self._gram, self._lagged = windows.gram.copy(), windows.lagged.copy()
        self._means = self._gram[:, -1, :-1] / np.maximum(self._gram[:, -1, -1:], 1e-300)
        self._total = self._centred_sum(self._gram)
        self._check_excited()
        self._ridge = _COLLINEAR * np.diag(self._total.diagonal()[:p]) / len(self._gram)
        self._noise = self._sensor_noise()

    def pooled(self) -> Estimate:
        """One model for all. Raises ``DataError`` if the data leave it too uncertain."""
        p, noise = self._p, self._noise * self._windows.integral_gain.sum()
        if (shares := np.linalg.inv(self._total[:p, :p]).diagonal() * noise).max() > _NOISE_SHARE:
            raise ExcitationError(
                "Too little excitation: the motion is no larger than the sensor noise in state "
                f"{shares.argmax()}, beyond what the other states and the inputs explain",
                _REMEDY,
            )
        freedom = self.freedom.sum(keepdims=True)
        theta, covariance, scatter = self._fit(
            self._total[None], self._centred_sum(self._lagged)[None], noise[None], freedom
        )
        estimate = self._estimate(theta[0], covariance[0], scatter[0])
        if not estimate.uncertainty <= USABLE:
            raise ExcitationError(
                f"Too little excitation: the model is uncertain by {estimate.uncertainty:.0%}",
                _REMEDY,
            )
        return estimate

    def each(self) -> Estimate:
        """A model for each channel from its own data alone, however uncertain."""
        p, noise = self._p, np.outer(self._windows.integral_gain, self._noise)
        gram, lagged = self._centred(self._gram), self._centred(self._lagged)
        share = (diagonals(np.linalg.inv(gram[:, :p, :p] + self._ridge)) * noise).sum(1)
        noise /= np.maximum(share / _NOISE_SHARE, 1)[:, None]
        theta, covariance, scatter = self._fit(gram, lagged, noise, self.freedom)
        estimate = self._estimate(theta, covariance, scatter)
        # A channel with few windows, or one that hardly moved, fits anything.
        own = gram[:, :p, :p] / np.outer(estimate.spread, estimate.spread)
        blind = (self.freedom < p + 3) | (np.linalg.eigvalsh(own)[:, 0] < 1e3 * _COLLINEAR)
        size = self._total.diagonal()[p:, None] / self._total.diagonal()[:p]
        covariance[blind] = 1e6 * size[..., None] * np.eye(p)
        theta[blind] = 0
        return estimate

    def _centred(self, sums: Array, channels: Array | slice = slice(None)) -> Array:
        """The sums of these channels, with each one's own mean taken out of its rows."""
        means = self._means[channels, :, None]
        half = sums[channels, :-1] - means * sums[channels, -1:]
        return half[:, :, :-1] - half[:, :, -1:] * transposed(means)

    def _centred_sum(self, sums: Array) -> Array:
        """``_centred(sums).sum(0)``, without the stack in between."""
        means = self._means
        last = sums[:, :-1, -1] - means * sums[:, -1, -1:]
        return sums.sum(0)[:-1, :-1] - means.T @ sums[:, -1, :-1] - last.T @ means

    def _estimate(self, theta: Array, covariance: Array, scatter: Array) -> Estimate:
        spread = np.sqrt(self._total.diagonal()[: self._p] / self.freedom.sum())
        return Estimate(theta, covariance, spread, scatter, self._windows.step)

    def _fit(
        self, gram: Array, lagged: Array, noise: Array, freedom: Array
    ) -> tuple[Array, Array, Array]:
        p = self._p
        # Noise in the regressors would shrink the coefficients, so its share is taken out.
        inverse = np.linalg.inv(gram[:, :p, :p] + self._ridge - noise[:, None] * np.eye(p))
        theta = gram[:, p:, :p] @ inverse
        residual = np.concatenate([-theta, np.tile(np.eye(self._n), (len(gram), 1, 1))], axis=2)
        squares, products = (((residual @ G) * residual).sum(2) for G in (gram, lagged))
        squares = np.maximum(squares, _ROUNDING * diagonals(gram)[:, p:])
        # Windows overlap, so their residuals are correlated, and the covariance is a sandwich.
        # The fit has absorbed the smoothest part of them, which is allowed for here.
        neighbours = symmetrised(lagged[:, :p, :p])
        smooth, intercepts = inverse @ neighbours, len(self._gram) // len(gram)
        left = np.maximum(freedom - p, 1)
        absorbed = np.clip(traces(smooth) + intercepts, 0, left / 2)
        pairs = np.maximum(freedom - 2 * (traces(smooth @ smooth) + intercepts), left / 2)
        seen = (products.sum(0) / squares.sum(0)).clip(-0.9, 0.9)
        correlation = (seen * left.sum() + absorbed.sum()) / np.maximum(
            pairs.sum() + 2 * seen * absorbed.sum(), 1
        )
        correlation = correlation.clip(-0.45, 0.5)
        scatter = squares / (left[:, None] - 2 * correlation * absorbed[:, None])
        filling = gram[:, None, :p, :p] + 2 * correlation[:, None, None] * neighbours[:, None]
        covariance = scatter[..., None, None] * (inverse[:, None] @ filling @ inverse[:, None])
        return theta, covariance, scatter

    def _sensor_noise(self) -> Array:
        """Each regressor's noise variance, from a fit to each channel alone.

        A fit to all channels would take unequal robots for noise. Inputs have none.
        """
        p, own = self._p, self.freedom >= self._p + 3
        if not own.any():
            return np.zeros(p)
        some = np.flatnonzero(own)[:: own.sum() // 16 + 1]  # plenty for a variance
        gram, gain = self._centred(self._gram, some), self._windows.change_gain[some]
        theta = np.linalg.solve(gram[:, :p, :p] + self._ridge, gram[:, :p, p:])
        squares = diagonals(gram)[:, p:].sum(0) - (theta * gram[:, :p, p:]).sum((0, 1))
        variance = squares.clip(0) / (gain * (1 - (p + 1) / (self.freedom[some] + 1))).sum()
        return np.concatenate([variance, np.zeros(p - self._n)])

    def _check_excited(self) -> None:
        n, p = self._n, self._p
        raw = diagonals(self._windows.gram).sum(0)[:p]
        still = np.flatnonzero(self._total.diagonal()[:p] <= _COLLINEAR * raw)
        if len(still):
            which = f"input {still[-1] - n}" if still[-1] >= n else f"state {still[0]}"
            cause = "" if still[-1] >= n else " (the agents never moved that way)"
            raise ConstantSignalError(
                f"Too little excitation: {which} never varies{cause}", _REMEDY
            )
        # Feedback alone makes u a function of the state at the start of each step.
        at_start = np.eye(p, p + n)
        at_start[:n, p:] = -self._windows.step / 2 * np.eye(n)
        grams = np.array([self._total[:p, :p], at_start @ self._total @ at_start.T])
        scale = np.sqrt(np.abs(diagonals(grams))) + 1e-300
        if np.linalg.eigvalsh(grams / scale[:, None] / scale[..., None]).min() < 10 * _COLLINEAR:
            raise ExcitationError(
                "Too little excitation: states and inputs move in lockstep, as they do "
                "under feedback alone",
                _REMEDY,
            )
