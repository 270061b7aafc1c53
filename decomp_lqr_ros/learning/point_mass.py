"""Regression for robots whose states are positions and velocities: v̇ = b·u − a·v on each axis.

With two coefficients in place of dozens it needs far less data, and it bears a robot that was
probed along one line only, as a differential drive is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.errors import DataError, ExcitationError
from decomp_lqr_ros.learning.estimate import Estimate
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.refinement import fleet_estimate
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet, NoSet
from decomp_lqr_ros.lqr.matrices import Array, transposed
from decomp_lqr_ros.lqr.model import Model

_PINNED = 0.005  # relative error of the whole model, at which it needs no help from kinematics
_ALIKE = ([0, 1], [2])  # robots face any way, so the two level axes share their coefficients


def point_masses(input_gain: Array, damping: Array) -> Model:
    """The model with these coefficients, each ``(..., dimensions)``."""
    d = input_gain.shape[-1]
    A = np.zeros((*input_gain.shape[:-1], 2 * d, 2 * d))
    B = np.zeros((*input_gain.shape[:-1], 2 * d, d))
    axis = np.arange(d)
    A[..., axis, d + axis] = 1
    A[..., d + axis, d + axis] = -damping
    B[..., d + axis, axis] = input_gain
    return Model(A, B)


@dataclass(frozen=True, eq=False)
class AxisEstimates:
    """An estimate for the level axes, and one for the vertical axis if there is one."""

    parts: tuple[Estimate, ...]

    @property
    def uncertainty(self) -> Array:
        """The largest relative standard error."""
        return np.max(np.broadcast_arrays(*(part.uncertainty for part in self.parts)), axis=0)

    def model(self) -> Model:
        """The continuous model."""
        level, *up = (part.model() for part in self.parts)
        a, b = (
            np.stack(np.broadcast_arrays(*(M[..., 0, 0] for M in stack)), axis=-1)
            for stack in zip(*((each.A, each.B) for each in (level, level, *up)), strict=True)
        )
        return point_masses(b, -a)

    def plants(self) -> ConfidenceSet | NoSet:
        """The point masses that the data cannot rule out, or why there is no such set."""
        misfits = [NoSet(part.misfit) for part in self.parts if part.misfit]
        return misfits[0] if misfits else self.confidence_set()

    def confidence_set(self) -> ConfidenceSet:
        """The set of the point masses, whether or not one of them fits."""
        sets = [part.confidence_set() for part in self.parts]
        models = max(len(each.errors) for each in sets)
        return ConfidenceSet(
            centre=self.model(),
            errors=_on_their_axes([each.errors for each in sets], models),
            differences=_on_their_axes([each.differences for each in sets], models),
            bias=_on_their_axes([each.bias for each in sets], models),
            freedom=min(each.freedom for each in sets),
        )


def _on_their_axes(directions: list[Array], models: int) -> Array:
    """Changes of each part's two coefficients, as changes of the whole [A B]."""
    d = len(directions) + 1
    placed = []
    for axes, changes in zip(_ALIKE, directions, strict=False):
        whole = np.zeros((models, changes.shape[1], 2 * d, 3 * d))
        for axis in axes:
            whole[:, :, d + axis, [d + axis, 2 * d + axis]] = changes[:, :, 0]
        placed.append(whole)
    return np.concatenate(placed, axis=1)


def masses_and_drags(estimate: Estimate | AxisEstimates, count: int) -> Array:
    """Rows of a force-driven robot's mass and drag along x, and then their standard errors."""
    level = estimate.parts[0] if isinstance(estimate, AxisEstimates) else estimate
    model = level.model()
    n = level.theta.shape[-2]
    v = n // 2
    columns = [n // 2, n]
    damping = -model.A[..., v, v]
    mass = 1 / model.B[..., v, 0]
    covariance = level.covariance[..., v, :, :][..., columns, :][..., columns]
    slopes = np.stack([mass, damping * mass**2], axis=-1)  # of the drag, by A's and B's entries
    variance = np.einsum("...i,...ij,...j", slopes, covariance, slopes)
    errors = mass**2 * np.sqrt(covariance[..., 1, 1]), np.sqrt(variance.clip(0))
    return np.broadcast_to(np.stack([mass, damping * mass, *errors], axis=-1), (count, 4))


class FleetRegression:
    """``Regression`` where the data pin down all its coefficients, and on the two elsewhere.

    Only ``linear`` robots are tried with all of them. Others may have a ``prior``, which the data
    sharpen, and which stands alone while they are too few.
    """

    def __init__(self, windows: Windows, linear: bool, prior: Prior | None = None) -> None:
        self._windows = windows
        self._linear = linear
        self._prior = prior

    def pooled(self) -> Estimate | AxisEstimates:
        """One model for all. Raises ``DataError`` if the data leave it too uncertain."""
        return self._best(Regression.pooled)

    def each(self) -> Estimate | AxisEstimates:
        """A model for each channel from its own data alone."""
        return self._best(Regression.each)

    def shrunk(self) -> Estimate | AxisEstimates:
        """As ``fleet_estimate``."""
        return self._best(fleet_estimate)

    def _best(self, fit: Callable[[Regression], Estimate]) -> Estimate | AxisEstimates:
        workload.count(workload.Work.REGRESSION)
        if self._linear:
            whole = Regression(self._windows)  # this refuses data from feedback alone
            with suppress(DataError):
                if (estimate := fit(whole)).uncertainty.max() < _PINNED:
                    return estimate
        groups = _ALIKE[: self._windows.m - 1]
        return AxisEstimates(tuple(self._along(axes, fit) for axes in groups))

    def _along(self, axes: list[int], fit: Callable[[Regression], Estimate]) -> Estimate:
        sums = along(self._windows, axes)
        if self._prior is None:
            return fit(Regression(sums))
        try:
            return self._prior.updated(axes[0], fit(Regression(sums)))
        except ExcitationError:
            return self._prior.estimate(axes[0])


def along(windows: Windows, axes: list[int]) -> Windows:
    """The sums of a plant with one state, the velocity, pooled over ``axes``."""
    d = windows.m
    axis = np.array(axes)
    columns = np.column_stack([d + axis, 2 * d + axis, 4 * d + axis, np.full(len(axis), 5 * d)])
    gram, lagged = (
        M[:, columns[:, :, None], columns[:, None]] for M in (windows.gram, windows.lagged)
    )
    centre = np.tile(np.eye(4), (*gram.shape[:2], 1, 1))  # each axis has a disturbance of its own
    centre[..., :3, 3] = -gram[..., :3, 3] / np.maximum(gram[..., 3:, 3], 1e-300)
    pooled = windows.copied()
    pooled.n = pooled.m = 1
    pooled.gram, pooled.lagged = ((centre @ M @ transposed(centre)).sum(1) for M in (gram, lagged))
    pooled.count = len(axes) * (windows.count - 1).clip(0) + 1
    pooled.change_gain = len(axes) * windows.change_gain
    pooled.integral_gain = 0 * windows.integral_gain  # residuals here are misfit, not noise
    return pooled


def likeliest_point_mass(windows: Windows) -> AxisEstimates:
    """One model for all robots and axes, however uncertain. Raises ``DataError`` with no data."""
    estimate = Regression(along(windows, list(range(windows.m)))).likeliest()
    return AxisEstimates((estimate,) * (windows.m - 1))
