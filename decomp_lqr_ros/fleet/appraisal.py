"""What the data so far say about the robots: their models, and any that misbehave."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import DataError
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.learning.refinement import fleet_estimate
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array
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
    regression, d = Regression(windows), setup.dimensions
    own, velocities = regression.each(), np.arange(d, 2 * d)
    authority = own.theta[:, velocities, velocities + d]
    error = np.sqrt(np.abs(own.covariance[:, velocities, velocities + d, velocities + d]))
    certainty = (authority / error).min(1)
    if len(backwards := np.flatnonzero(active & (certainty < -6))):
        raise ReversedRobotError(
            f"{setup.named(backwards)} accelerates against its input, as if wired backwards",
            backwards,
        )
    regression.pooled()  # its complaint about the whole fleet comes before any about one robot
    if len(unsure := np.flatnonzero(active & ~(certainty > 3))):
        raise DataError(f"{setup.named(unsure)} is not yet seen to respond to its input")
    estimate = fleet_estimate(regression)
    model = estimate.model()
    if model.mixed:
        return Appraisal(model, np.sqrt(np.mean(estimate.uncertainty[active] ** 2)) < _PRECISE_EACH)
    return Appraisal(model, bool(estimate.uncertainty < _PRECISE_POOLED))
