"""What the data so far say about the robots: their models, and any that misbehave."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import DataError
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.learning.refinement import fleet_estimate
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model

_PRECISE_POOLED, _PRECISE_EACH = 0.005, 0.02  # relative uncertainties


class ReversedRobotError(DataError):
    """Some ``robots`` accelerate against their input."""

    def __init__(self, message: str, robots: Array) -> None:
        super().__init__(message)
        self.robots = robots


@dataclass(frozen=True, eq=False)
class Appraisal:
    """The robots' models, and whether more probing would add little."""

    model: Model
    precise: bool


def appraise(setup: Setup, windows: Windows, active: Array) -> Appraisal:
    """Estimate the models. Raises ``DataError`` until every active robot is seen to obey.

    One robot that is wired backwards would vanish in the fleet's average, so each is also
    judged on its own data.
    """
    certainty = _obedience(windows).min(1)
    if len(backwards := np.flatnonzero(active & (certainty < -6))):
        raise ReversedRobotError(
            f"Wired backwards, and accelerating against the input: {setup.named(backwards)}",
            backwards,
        )
    estimate = fleet_estimate(Regression(windows))
    if len(unsure := np.flatnonzero(active & ~(certainty > 3))):
        raise DataError(f"No clear response to the input yet from {setup.named(unsure)}")
    model = estimate.model()
    if model.mixed:
        return Appraisal(model, np.sqrt(np.mean(estimate.uncertainty[active] ** 2)) < _PRECISE_EACH)
    return Appraisal(model, bool(estimate.uncertainty < _PRECISE_POOLED))


def _obedience(windows: Windows) -> Array:
    """Each robot's authority along each axis, in standard errors, ``(N, dimensions)``.

    The fit Δv = b∫u − a∫v + c∫1 has three coefficients, so it is trustworthy long before the
    full model is.
    """
    d, axis = windows.m, np.arange(windows.m)
    columns = np.column_stack([2 * d + axis, d + axis, np.full(d, 5 * d), 4 * d + axis])
    gram = windows.gram[:, columns[:, :, None], columns[:, None, :]]
    scale = np.sqrt(diagonals(gram)) + 1e-150
    gram = gram / scale[..., None] / scale[..., None, :]
    inverse = np.linalg.inv(gram[..., :3, :3] + 1e-9 * np.eye(3))
    fit = inverse @ gram[..., :3, 3:]
    left = np.maximum(1 - (fit * gram[..., :3, 3:]).sum((2, 3)), 1e-4)
    freedom = (windows.count[:, None] - 4).clip(0)
    return fit[..., 0, 0] * np.sqrt(freedom / (left * inverse[..., 0, 0]))
