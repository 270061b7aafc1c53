"""Estimate A and B by least squares on the windows' sums, with their uncertainty.

The plant ẋ = Ax + Bu + c has n states and m inputs. Integrated over a Hann window, it gives

    Δx = A∫x + B∫u + c∫1,

where Δx is the weighted sum of the state's changes. So each window is one row of a regression:

    columns    ∫x (n)   ∫u (m)   Δx (n)    ∫1 (1)
    role       p regressors      targets   intercept

The coefficients are theta = [A B], ``(n, p)`` with p = n + m. Only sums of the rows are kept:
``gram`` sums each row times itself, and ``lagged`` each row times the one before. *Centred* sums
have the intercept taken out, so ``[:p]`` selects their regressors and ``[p:]`` their targets.

A *channel* is one agent or one mode. Each has an intercept c of its own, so neither the origin
nor a steady disturbance biases the estimate.
"""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.errors import ConstantSignalError, ExcitationError
from decomp_lqr_ros.learning.estimate import REMEDY, Estimate, correlation_of, square_root
from decomp_lqr_ros.learning.least_squares import (
    COLLINEAR,
    centred,
    centred_total,
    least_squares,
    residual_map,
    residual_products,
)
from decomp_lqr_ros.learning.misfit import misfit_in
from decomp_lqr_ros.learning.windows import INDEPENDENT, Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals, symmetrised, traces, transposed

ROUNDING = 1e-15
"""The share of a sum of squares below which a residual cannot be known."""

_NOISE_SHARE = 0.5  # of a regressor's own variance, beyond which noise is not subtracted
_BIAS_MARGIN = 2.0  # times the estimated bias, which a fast feedback loop makes too small
_LARGEST_MEASURED_CORRELATION = 0.9  # of neighbouring residuals, before it is corrected
_CORRELATION_RANGE = (-0.45, 0.5)  # after that; beyond ±½ no covariance would be positive
_LEAST_SPARE_FREEDOM = 4  # degrees beyond the p coefficients, in all channels, to show the noise
_LEAST_OWN_SPARE_FREEDOM = 3  # the same in one channel, for a model of its own


class Regression:
    """Fits one model for all channels, or one for each, to ``windows`` that get no more data.

    ``freedom`` is each channel's number of windows, less one for its intercept.
    """

    def __init__(self, windows: Windows) -> None:
        self._n = windows.n
        self._p = windows.n + windows.m
        self._windows = windows
        self.freedom = (windows.count - 1).clip(0)
        check_enough(self.freedom, self._p, windows.seconds)
        self._gram = windows.gram
        self._lagged = windows.lagged
        self._total = centred_total(self._gram)
        self._check_excited()
        self._ridge = COLLINEAR * self._total.diagonal()[: self._p] / len(self._gram)
        self._noise = self._sensor_noise()

    def pooled(self) -> Estimate:
        """Return one model for all. Raises ``DataError`` if the data leave it too uncertain."""
        shares = np.linalg.inv(self._total[: self._p, : self._p]).diagonal() * self._pooled_noise
        if shares.max() > _NOISE_SHARE:
            raise ExcitationError(
                "Too little excitation: the motion is no larger than the sensor noise in state "
                f"{shares.argmax()}, beyond what the other states and the inputs explain",
                REMEDY,
            )
        estimate = self.likeliest()
        estimate.check_usable()
        return estimate

    def likeliest(self) -> Estimate:
        """Return one model for all, however uncertain."""
        lagged = centred_total(self._lagged, self._gram)
        freedom = self.freedom.sum(keepdims=True)
        return self._fit(self._total[None], lagged[None], self._pooled_noise[None], freedom).first()

    def each(self) -> Estimate:
        """Return a model for each channel from its own data alone, however uncertain."""
        p = self._p
        gram = centred(self._gram)
        noise = np.outer(self._windows.integral_variance, self._noise)
        share = (diagonals(np.linalg.inv(gram[:, :p, :p] + np.diag(self._ridge))) * noise).sum(1)
        noise /= np.maximum(share / _NOISE_SHARE, 1)[:, None]
        estimate = self._fit(gram, centred(self._lagged, self._gram), noise, self.freedom)
        return without_undetermined(estimate, gram, self.freedom)

    def diagnosed(self, estimate: Estimate) -> Estimate:
        """Return the ``estimate`` with the ``bias`` and the ``misfit`` that the residuals show."""
        misfit = misfit_in(self._windows)
        bias = [_BIAS_MARGIN * self._noise_bias(estimate.theta), *self._misfit_bias(misfit.shares)]
        return replace(estimate, bias=np.array(bias), misfit=str(misfit))

    @property
    def _pooled_noise(self) -> Array:
        """What sensor noise adds to each regressor's sum of squares, over all channels."""
        return self._noise * self._windows.integral_variance.sum()

    def _fit(self, gram: Array, lagged: Array, noise: Array, freedom: Array) -> Estimate:
        """Return a stack of models, from centred sums whose regressors hold this much ``noise``."""
        p = self._p
        # Noise in the regressors would shrink the coefficients, so its share is taken out.
        fit = least_squares(gram, p, self._ridge - noise)
        squares = np.maximum(fit.squares, ROUNDING * diagonals(gram)[:, p:])
        products = diagonals(residual_products(fit.theta, lagged))
        # Windows overlap, so their residuals are correlated, and the covariance is a sandwich.
        neighbours = symmetrised(lagged[:, :p, :p])
        scatter, correlation = _noise_of_windows(
            squares,
            products,
            hat_lag=fit.inverse @ neighbours,
            freedom=freedom,
            intercepts=len(self._gram) // len(gram),
        )
        freedom_left = np.maximum(freedom - p, 1)
        middle = gram[:, None, :p, :p] + 2 * correlation[:, None, None] * neighbours[:, None]
        inverse = fit.inverse[:, None]
        return Estimate(
            theta=fit.theta,
            covariance=scatter[..., None, None] * (inverse @ middle @ inverse),
            spread=np.sqrt(self._total.diagonal()[:p] / self.freedom.sum()),
            scatter=scatter,
            correlation=correlation_of(fit.products.sum(0)),
            freedom=INDEPENDENT * float(freedom_left.mean()),
            step=self._windows.step,
        )

    def _noise_bias(self, theta: Array) -> Array:
        """Return how far process noise has moved theta, as ``(n, p)``.

        Noise in a window drives the states and the feedback after it, but not those before. So
        residuals correlate with the next window's regressors, and half as much with their own.

        With regressors z and the fit's residuals e, in sums over the windows k, let

            G = Σ z[k] z[k]ᵀ,   D = Σ e[k] (z[k+1] − z[k−1])ᵀ,   S = Σ z[k] (z[k+1] − z[k−1])ᵀ.

        For a bias b the true noise is e + bz. Its products with its own regressors sum to bG,
        which is half of D + bS. Hence b = D (2G − S)⁻¹.
        """
        p = self._p
        lagged = centred(self._lagged, self._gram)
        asymmetry = transposed(lagged) - lagged
        moments = (residual_map(theta) @ asymmetry).sum(0)[:, :p]
        return moments @ np.linalg.inv(2 * self._total[:p, :p] - asymmetry.sum(0)[:p, :p])

    def _misfit_bias(self, shares: Array) -> list[Array]:
        """Return theta's possible errors, if a misfit with these ``shares`` did not average out.

        The list holds p matrices ``(n, p)`` for each state that has a misfit, each zero but for
        that state's row. Those rows span the ellipsoid of errors that would change the fitted Δx
        by as much as the misfit.
        """
        p = self._p
        scale = np.sqrt(self._total.diagonal())
        normal = self._total[:p, :p] / np.outer(scale[:p], scale[:p])
        directions = square_root(np.linalg.inv(normal)) / scale[:p]
        sizes = np.diag(np.sqrt(shares) * scale[p:])
        return [np.outer(size, each) for size in sizes[shares > 0] for each in directions]

    def _sensor_noise(self) -> Array:
        """Return the variance ``(p,)`` of each regressor's sensor noise. Inputs have none."""
        p = self._p
        own = self._windows.own_fits()
        if not len(own.channels):
            return np.zeros(p)
        # Sensor noise gives neighbouring residuals a correlation of −½, and process noise a
        # positive one. Where the measured one lies between them gives the sensors' share.
        by_process = self._windows.process_noise_correlation
        of_sensors = ((by_process - own.correlation) / (by_process + 0.5)).clip(0, 1)
        unfitted = 1 - (p + 1) / self._windows.count[own.channels]
        variance = (
            of_sensors * own.squares / (self._windows.change_variance[own.channels] @ unfitted)
        )
        return np.concatenate([variance, np.zeros(p - self._n)])

    def _check_excited(self) -> None:
        """Refuse data in which a regressor is constant, or follows from the others."""
        n = self._n
        p = self._p
        check_varying(self._total[:p, :p], diagonals(self._gram).sum(0)[:p], n)
        # Feedback alone makes u a function of the state at the start of each step. That
        # state's integral is ∫x − Δx·step/2, and ``to_step_start`` maps a row to it and to ∫u.
        to_step_start = np.eye(p, p + n)
        to_step_start[:n, p:] = -self._windows.step / 2 * np.eye(n)
        check_independent(
            np.array([self._total[:p, :p], to_step_start @ self._total @ to_step_start.T])
        )


def _noise_of_windows(
    squares: Array, products: Array, hat_lag: Array, freedom: Array, intercepts: int
) -> tuple[Array, Array]:
    """Return the noise's variance σ² ``(fits, n)`` and lag-one correlation ρ ``(n,)``.

    The noise of successive windows has the covariance σ²(I + 2ρL), where the lag operator L has ½
    on either side of its diagonal. A fit with the hat matrix H leaves the residuals e = M·noise,
    with M = I − H. It absorbs the smoothest part of the noise, so e looks smaller and less
    correlated than that is:

        E[eᵀe]  = σ² (freedom_left − 2ρ·absorbed),   freedom_left = trace(M)
        E[eᵀLe] = σ² (ρ·pairs − absorbed),           absorbed = trace(HL),  pairs = 2 trace(MLML)

    The ratio of these two equations gives ρ, which all fits share. The first then gives σ².

    Args:
        squares: eᵀe, ``(fits, n)``.
        products: eᵀLe, which sums each residual times the one before, ``(fits, n)``.
        hat_lag: (ZᵀZ)⁻¹ZᵀLZ for the centred regressors Z, ``(fits, p, p)``. Its powers have the
            traces of the powers of HL, but for the intercepts, each of which adds about 1.
        freedom: The number of windows less the intercepts, ``(fits,)``.
        intercepts: The number of intercepts in each fit.
    """
    p = hat_lag.shape[-1]
    freedom_left = np.maximum(freedom - p, 1)
    # The bounds keep both equations solvable for a very short record.
    absorbed = np.clip(traces(hat_lag) + intercepts, 0, freedom_left / 2)
    # 2 trace(L²) is about the number of windows, and trace(HL²) is taken for trace(HLHL).
    pairs = np.maximum(freedom - 2 * (traces(hat_lag @ hat_lag) + intercepts), freedom_left / 2)
    measured = products.sum(0) / squares.sum(0)
    measured = measured.clip(-_LARGEST_MEASURED_CORRELATION, _LARGEST_MEASURED_CORRELATION)
    effective_pairs = np.maximum(pairs.sum() + 2 * measured * absorbed.sum(), 1)
    correlation = (measured * freedom_left.sum() + absorbed.sum()) / effective_pairs
    correlation = correlation.clip(*_CORRELATION_RANGE)
    variance = squares / (freedom_left[:, None] - 2 * correlation * absorbed[:, None])
    return variance, correlation


def check_enough(freedom: Array, regressors: int, seconds: float) -> None:
    """Refuse channels that together have too few degrees of ``freedom``."""
    if freedom.sum() < regressors + _LEAST_SPARE_FREEDOM:
        raise ExcitationError(
            f"Too little data: {seconds:.3g} s of usable samples cannot determine "
            f"{regressors} coefficients for each state",
            "Record for longer",
        )


def check_varying(normal: Array, raw_squares: Array, n: int) -> None:
    """Refuse a centred ``normal`` matrix in which one of n states, or an input, is constant."""
    constant = np.flatnonzero(normal.diagonal() <= COLLINEAR * raw_squares)
    if not len(constant):
        return
    if constant[-1] >= n:
        cause = f"input {constant[-1] - n} never varies"
    else:
        cause = f"state {constant[0]} never varies (the agents never moved that way)"
    raise ConstantSignalError(f"Too little excitation: {cause}", REMEDY)


def check_independent(normals: Array) -> None:
    """Refuse a stack of normal matrices in which one regressor follows from the others."""
    scale = np.sqrt(np.abs(diagonals(normals))) + 1e-300
    if np.linalg.eigvalsh(normals / scale[:, None] / scale[..., None]).min() < 10 * COLLINEAR:
        raise ExcitationError(
            "Too little excitation: states and inputs move in lockstep, as they do "
            "under feedback alone",
            REMEDY,
        )


def without_undetermined(each: Estimate, gram: Array, freedom: Array) -> Estimate:
    """Return the models of ``each`` channel, with a huge covariance where any model would fit.

    Such a channel has few rows in its centred ``gram``, or has hardly moved.
    """
    p = len(each.spread)
    own = gram[:, :p, :p] / np.outer(each.spread, each.spread)
    too_few_rows = freedom < p + _LEAST_OWN_SPARE_FREEDOM
    hardly_moved = np.linalg.eigvalsh(own)[:, 0] < 1e3 * COLLINEAR
    undetermined = too_few_rows | hardly_moved
    squares = diagonals(gram).sum(0)
    unknown = 1e6 * (squares[p:, None] / squares[:p])[..., None] * np.eye(p)
    return replace(
        each,
        theta=np.where(undetermined[:, None, None], 0, each.theta),
        covariance=np.where(undetermined[:, None, None, None], unknown, each.covariance),
    )
