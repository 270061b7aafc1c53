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
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model

_WELL_DETERMINED = 0.005  # relative error of the full model, at which it needs no kinematics
_AXIS_GROUPS = ([0, 1], [2])  # robots face any way, so the level axes share their coefficients


def point_masses(input_gain: Array, damping: Array) -> Model:
    """Return the model v̇ = input_gain·u − damping·v, for coefficients ``(..., dimensions)``."""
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
        """Return the continuous model of the point masses."""
        models = [part.model() for part in self.parts]
        by_axis = [models[0], *models]  # the first model serves both level axes
        input_gains = np.broadcast_arrays(*(axis.B[..., 0, 0] for axis in by_axis))
        dampings = np.broadcast_arrays(*(-axis.A[..., 0, 0] for axis in by_axis))
        return point_masses(np.stack(input_gains, axis=-1), np.stack(dampings, axis=-1))

    def plants(self) -> ConfidenceSet | NoSet:
        """Return the point masses that the data cannot rule out, or why there is no such set."""
        misfits = [NoSet(part.misfit) for part in self.parts if part.misfit]
        return misfits[0] if misfits else self.confidence_set()

    def confidence_set(self) -> ConfidenceSet:
        """Return the set of the point masses, whether or not one of them fits."""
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
    """Return changes of each part's two coefficients as changes of the whole [A B]."""
    d = len(directions) + 1
    placed = []
    for axes, changes in zip(_AXIS_GROUPS, directions, strict=False):
        whole = np.zeros((models, changes.shape[1], 2 * d, 3 * d))
        for axis in axes:
            whole[:, :, d + axis, [d + axis, 2 * d + axis]] = changes[:, :, 0]
        placed.append(whole)
    return np.concatenate(placed, axis=1)


def masses_and_drags(estimate: Estimate | AxisEstimates, count: int) -> Array:
    """Return a row ``(count, 4)`` for each robot that takes forces.

    It holds the mass in kg and the drag in kg/s along x, and then their standard errors.
    """
    level = estimate.parts[0] if isinstance(estimate, AxisEstimates) else estimate
    model = level.model()
    n = level.theta.shape[-2]
    velocity = n // 2  # the state that is the velocity along x
    damping = -model.A[..., velocity, velocity]
    mass = 1 / model.B[..., velocity, 0]
    columns = [velocity, n]  # of those two entries in [A B]
    covariance = level.covariance[..., velocity, :, :][..., columns, :][..., columns]
    mass_error = mass**2 * np.sqrt(covariance[..., 1, 1])
    drag_slopes = np.stack([mass, damping * mass**2], axis=-1)
    drag_variance = np.einsum("...i,...ij,...j", drag_slopes, covariance, drag_slopes)
    rows = np.stack([mass, damping * mass, mass_error, np.sqrt(drag_variance.clip(0))], axis=-1)
    return np.broadcast_to(rows, (count, 4))


class FleetRegression:
    """Fits all of [A B] where the data determine it well, and otherwise two coefficients per axis.

    The full fit is tried only for ``linear`` robots. Others may have a ``prior``, which the data
    sharpen, and which stands alone while they are too few.
    """

    def __init__(self, windows: Windows, linear: bool, prior: Prior | None = None) -> None:
        self._windows = windows
        self._linear = linear
        self._prior = prior

    def pooled(self) -> Estimate | AxisEstimates:
        """Return one model for all. Raises ``DataError`` if the data leave it too uncertain."""
        return self._best(Regression.pooled)

    def each(self) -> Estimate | AxisEstimates:
        """Return a model for each channel from its own data alone."""
        return self._best(Regression.each)

    def shrunk(self) -> Estimate | AxisEstimates:
        """Return each robot's model, shrunk toward the fleet's by ``fleet_estimate``."""
        return self._best(fleet_estimate)

    def _best(self, fit: Callable[[Regression], Estimate]) -> Estimate | AxisEstimates:
        workload.count(workload.Work.REGRESSION)
        if self._linear:
            whole = Regression(self._windows)  # this refuses data from feedback alone
            with suppress(DataError):
                estimate = fit(whole)
                if estimate.uncertainty.max() < _WELL_DETERMINED:
                    return estimate
        groups = _AXIS_GROUPS[: self._windows.m - 1]
        return AxisEstimates(tuple(self._along(axes, fit) for axes in groups))

    def _along(self, axes: list[int], fit: Callable[[Regression], Estimate]) -> Estimate:
        sums = self._windows.of_velocities(axes)
        if self._prior is None:
            return fit(Regression(sums))
        try:
            return self._prior.updated(axes[0], fit(Regression(sums)))
        except ExcitationError:
            return self._prior.estimate(axes[0])


def likeliest_point_mass(windows: Windows) -> AxisEstimates:
    """Return one model for all robots and axes, however uncertain.

    Raises ``DataError`` if there are no data.
    """
    estimate = Regression(windows.of_velocities(list(range(windows.m)))).likeliest()
    return AxisEstimates((estimate,) * (windows.m - 1))
