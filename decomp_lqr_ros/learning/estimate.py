"""A plant's estimated coefficients, and the confidence set that their errors leave."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from decomp_lqr_ros.errors import DataError, ExcitationError
from decomp_lqr_ros.lqr.confidence.confidence_set import (
    MAX_SET_ENTRIES,
    ConfidenceSet,
    Evidence,
    NoSet,
)
from decomp_lqr_ros.lqr.matrices import Array, diagonals, symmetrised, transposed
from decomp_lqr_ros.lqr.model import Model

USABLE = 0.2
"""The largest relative uncertainty from which a gain is made."""

REMEDY = "Add an independent probing signal to every input, or record for longer"

_MOST_ORDER = 200  # of the series of artanh


@dataclass(frozen=True, eq=False)
class Estimate:
    """The coefficients that give a state's change from x and u, with their uncertainty.

    Attributes:
        theta: The coefficients, ``(..., n, n + m)``, for one model or for one of each agent.
        covariance: The covariance within each row of theta, ``(..., n, n + m, n + m)``.
        spread: Each regressor's standard deviation, which makes errors comparable in any units.
        scatter: The variance of each state's residual, ``(..., n)``.
        correlation: The correlation between the rows of theta, ``(n, n)``.
        freedom: The degrees of freedom to which ``scatter`` is known.
        step: The seconds of the trapezoid rule's step, to which theta belongs.
        discrete: Whether theta is instead the change over one step of a discrete plant.
        differences: Each row's covariance between agents that the data could hide.
        bias: Errors of theta that more data would not remove, ``(·, n, n + m)``.
        misfit: Why no such model describes the data, if none does.
    """

    theta: Array
    covariance: Array
    spread: Array
    scatter: Array
    correlation: Array
    freedom: float
    step: float = 0.0
    discrete: bool = False
    differences: Array | None = None
    bias: Array | None = None
    misfit: str = ""

    @property
    def uncertainty(self) -> Array:
        """The standard error of the worst row of theta, relative to that row's size."""
        error = diagonals(self.covariance) @ self.spread**2
        size = self.theta**2 @ self.spread**2
        # Rounding makes a variance negative only where the data say nothing, so its size counts.
        return np.sqrt(np.abs(error / np.maximum(size, 1e-300)).max(-1))

    def first(self) -> "Estimate":
        """Return the estimate of the first model of a stack."""
        return replace(
            self, theta=self.theta[0], covariance=self.covariance[0], scatter=self.scatter[0]
        )

    def check_usable(self) -> None:
        """Raise ``ExcitationError`` if one model for all is too uncertain to make a gain from."""
        if not self.uncertainty <= USABLE:
            raise ExcitationError(
                f"Too little excitation: the model is uncertain by {self.uncertainty:.0%}", REMEDY
            )

    def model(self) -> Model:
        """Return the estimated A and B.

        For held inputs the trapezoid rule sees exactly (2/h)·tanh(Ah/2) in place of A. The
        series of artanh undoes that.
        """
        n = self.theta.shape[-2]
        if self.discrete:
            return Model(self.theta[..., :n] + np.eye(n), self.theta[..., n:])
        square = self._half_step_squared()
        term = self.theta
        total = self.theta
        negligible = 1e-12 * np.abs(self.theta).max(-1, keepdims=True)
        for order in range(3, _MOST_ORDER, 2):
            term = square @ term
            total = total + term / order
            if (np.abs(term) <= negligible).all():
                return Model(total[..., :n], total[..., n:])
        raise DataError(
            f"The plant is too fast for samples {self.step:.3g} s apart. Sample more often"
        )

    def plants(self) -> ConfidenceSet | NoSet:
        """Return the plants that the data cannot rule out, or the reason that there is no set."""
        if self.misfit:
            return NoSet(self.misfit)
        n, width = self.theta.shape[-2:]
        if self.theta.size * n * width > MAX_SET_ENTRIES:
            return NoSet("The models have too many coefficients for a confidence set")
        return self.confidence_set()

    def confidence_set(self) -> ConfidenceSet:
        """Return the set of the models of this form, whether or not one of them fits."""
        n, width = self.theta.shape[-2:]
        none = np.zeros((0, n, width))
        differences = none if self.differences is None else self._directions(self.differences)
        slope = np.linalg.inv(np.eye(n) - self._half_step_squared())  # of artanh
        slope = slope.reshape(-1, 1, n, n)
        return ConfidenceSet(
            centre=self.model(),
            errors=slope @ self._directions(self.covariance),
            differences=slope @ differences,
            bias=slope @ (none if self.bias is None else self.bias),
            freedom=self.freedom,
        )

    def _half_step_squared(self) -> Array:
        half = self.theta[..., : self.theta.shape[-2]] * (self.step / 2)
        return half @ half

    def _directions(self, covariance: Array) -> Array:
        """Return changes of theta ``(..., n·(n + m), n, n + m)`` that have this ``covariance``."""
        n, width = self.theta.shape[-2:]
        within_rows = square_root(covariance * np.outer(self.spread, self.spread))
        within_rows = within_rows / self.spread[:, None]
        directions = np.einsum("ia,...ijb->...abij", square_root(self.correlation), within_rows)
        return directions.reshape(*covariance.shape[:-3], n * width, n, width)


class Estimator(Protocol):
    """A regression on the data of some agents, each with so many degrees of ``freedom``."""

    freedom: Array

    def pooled(self) -> Estimate:
        """Return one model for all. Raises ``DataError`` if the data leave it too uncertain."""

    def each(self) -> Estimate:
        """Return a model for each agent from its own data alone, however uncertain."""

    def diagnosed(self, estimate: Estimate) -> Estimate:
        """Return the ``estimate`` with the ``bias`` and the ``misfit`` that the residuals show."""


class LazyEvidence:
    """A confidence set that is worked out only on demand, which keeps ``learn`` quick."""

    def __init__(self, estimate: Callable[[], Evidence]) -> None:
        self._estimate = estimate
        self._plants: ConfidenceSet | NoSet | None = None

    def plants(self) -> ConfidenceSet | NoSet:
        """Return the confidence set, or the reason that there is none."""
        if self._plants is None:
            try:
                self._plants = self._estimate().plants()
            except DataError as error:
                self._plants = NoSet(error.cause)
        return self._plants


def square_root(covariance: Array) -> Array:
    """Return the symmetric root of each matrix. Eigenvalues that rounding made negative are 0."""
    values, vectors = np.linalg.eigh(symmetrised(covariance))
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ transposed(vectors)


def correlation_of(products: Array) -> Array:
    """Return the correlation matrix of residuals with these summed ``products``."""
    size = np.sqrt(np.abs(products.diagonal())) + 1e-150
    return np.where(np.eye(len(size)), 1, products / size / size[:, None]).clip(-1, 1)
