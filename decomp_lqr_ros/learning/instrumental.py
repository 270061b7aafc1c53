"""Estimate x⁺ = Ax + Bu + w from states with sensor noise e, by instrumental variables.

A step's residual is w + e⁺ − Ae. Least squares is biased by e, which is in the measured state
too, and through any feedback in the input. So the regressors are first predicted from what is
free of it: the samples before, and the part of the input that the states do not explain.
"""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.learning.estimate import Estimate, correlation_of
from decomp_lqr_ros.learning.least_squares import (
    centred,
    least_squares,
    residual_map,
    residual_products,
)
from decomp_lqr_ros.learning.misfit import Misfit, is_significant
from decomp_lqr_ros.learning.regression import (
    ROUNDING,
    check_enough,
    check_independent,
    check_varying,
    without_undetermined,
)
from decomp_lqr_ros.learning.steps import trusted_steps
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array, diagonals, symmetrised, transposed

_PAST = 2  # samples before a step that serve as instruments
_JITTER = 0.25  # of dt, by which a step's stamps may be off
_CORRELATION_MARGIN = 2.0  # standard errors that are added to the residuals' correlation
_LAGS = 3  # a row is multiplied by itself, and by those one and two steps before


class InstrumentalRegression:
    """Fits to a trajectory with samples ``dt`` apart: one for all agents, or one for each.

    A step's row is ``[earlier x and u, x, u, Δx, 1]``, and ``freedom`` is each agent's number of
    rows, less one for its intercept.
    """

    def __init__(self, data: Trajectory, dt: float) -> None:
        if abs(data.period / dt - 1) > _JITTER:
            raise InputError(
                f"dt is {dt:g}, but the trajectory's samples are {data.period:.3g} apart. "
                "In discrete time, give one sample for each step"
            )
        _, agents, n = data.x.shape
        self._n = n
        self._regressors = n + data.u.shape[2]
        self._past = _PAST * self._regressors  # the columns of earlier samples
        sums = np.stack([_sums(data.of([agent]), dt) for agent in range(agents)], axis=1)
        gram = sums[0]
        row_counts = gram[:, -1, -1]
        self.freedom = (row_counts - 1).clip(0)
        check_enough(self.freedom, self._past + self._regressors, dt * self.freedom.max())
        self._sums = np.array([centred(at_lag, gram) for at_lag in sums])
        present = slice(self._past, self._past + self._regressors)
        normal = self._sums[0].sum(0)[present, present]
        check_varying(normal, diagonals(gram).sum(0)[present], n)
        check_independent(normal[None])
        self._spread = np.sqrt(normal.diagonal() / self.freedom.sum())

    def pooled(self) -> Estimate:
        """Return one model for all. Raises ``DataError`` if the data leave it too uncertain."""
        sums = self._sums.sum(1, keepdims=True)
        estimate = self._fit(sums, self.freedom.sum(keepdims=True)).first()
        estimate.check_usable()
        return estimate

    def each(self) -> Estimate:
        """Return a model for each agent from its own data alone, however uncertain."""
        estimate = self._fit(self._sums, self.freedom)
        return without_undetermined(
            estimate, self._present(self._sums[0]), self.freedom - self._past
        )

    def diagnosed(self, estimate: Estimate) -> Estimate:
        """Return the ``estimate`` with its ``misfit``. Noise leaves no trace two steps later."""
        gram, _, two_apart = self._present(self._sums)
        squares = diagonals(residual_products(estimate.theta, gram)).sum(0).clip(1e-300)
        products = diagonals(residual_products(estimate.theta, two_apart)).sum(0)
        shares = squares / diagonals(gram)[:, self._regressors :].sum(0).clip(1e-200)
        # Neighbouring residuals are correlated, which takes up to a third of their freedom.
        is_misfit = is_significant(np.abs(products / squares), self.freedom.sum() / 1.5)
        return replace(estimate, misfit=str(Misfit(np.where(is_misfit, shares, 0.0))))

    def _present(self, sums: Array) -> Array:
        """Return the part of the ``sums`` that has ``[x, u, Δx]``."""
        return sums[..., self._past :, self._past :]

    def _fit(self, sums: Array, freedom: Array) -> Estimate:
        """Two-stage least squares on ``sums (lag, count, ·, ·)``, with a sandwich covariance."""
        regressors = self._regressors
        gram, lagged, _ = sums
        predict = self._predictor(gram)
        targets = np.eye(gram.shape[-1])[-self._n :]
        stage_two = np.concatenate([predict, np.tile(targets, (len(gram), 1, 1))], axis=1)
        predicted = stage_two @ gram @ transposed(stage_two)
        fit = least_squares(predicted, regressors)
        products = residual_products(fit.theta, self._present(gram))
        squares = np.maximum(diagonals(products), ROUNDING * diagonals(gram)[:, -self._n :])
        neighbours = diagonals(residual_products(fit.theta, self._present(lagged)))
        correlation = (neighbours.sum(0) / squares.sum(0)).clip(-0.5, 0.5)
        # Under sensor noise the sandwich's two terms nearly cancel, so the error of one counts.
        margin = 2 * _CORRELATION_MARGIN * np.sqrt(0.5 / self.freedom.sum())
        own = (1 + margin) * predicted[:, None, :regressors, :regressors]
        of_neighbours = symmetrised(predict @ lagged @ transposed(predict))[:, None]
        middle = own + 2 * correlation[:, None, None] * of_neighbours
        freedom_left = np.maximum(freedom - regressors, 1)
        scatter = squares / freedom_left[:, None]
        inverse = fit.inverse[:, None]
        return Estimate(
            theta=fit.theta,
            covariance=scatter[..., None, None] * (inverse @ middle @ inverse),
            spread=self._spread,
            scatter=scatter,
            correlation=correlation_of(products.sum(0)),
            freedom=float(freedom_left.mean()),
            discrete=True,
        )

    def _predictor(self, gram: Array) -> Array:
        """Return the first stage: matrices that predict a row's x and u from its instruments."""
        known = self._past + self._n
        end = self._past + self._regressors
        feedback = least_squares(gram[:, :end, :end], known).theta
        rows = np.tile(np.eye(gram.shape[-1])[:end], (len(gram), 1, 1))
        probing = residual_map(feedback) @ rows
        instruments = np.concatenate([rows[:, : self._past], probing], axis=1)
        both = np.concatenate([instruments, rows[:, self._past :]], axis=1)
        first_stage = least_squares(both @ gram @ transposed(both), instruments.shape[1])
        return first_stage.theta @ instruments


def _sums(agent: Trajectory, dt: float) -> Array:
    """Return the sums of one agent's rows times earlier ones, as ``(lag, width, width)``.

    A row that has a missing sample, an outlier, or a gap in time, is zero.
    """
    steps = trusted_steps(agent, bridge=False)
    valid = np.abs(steps.duration / dt - 1) <= 2 * _JITTER
    if steps.valid is not None:
        valid &= steps.valid[:, 0]
    # Counted from where it was first seen, a far agent loses no digits.
    samples = np.hstack([steps.start[:, 0] - steps.start[valid.argmax(), 0], steps.u[:, 0]])
    count = max(len(samples) - _PAST, 0)
    spans = [slice(first, first + count) for first in range(_PAST + 1)]
    columns = [*(samples[span] for span in spans), steps.change[spans[-1], 0], np.ones((count, 1))]
    complete = np.all([valid[span] for span in spans], axis=0)
    rows = np.where(complete[:, None], np.hstack(columns), 0)
    return np.array([rows[lag:].T @ rows[: max(count - lag, 0)] for lag in range(_LAGS)])
