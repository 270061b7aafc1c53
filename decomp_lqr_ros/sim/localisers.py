"""The errors of a simulated robot's pose: those of its odometry, and of a localiser in the map."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing, limited
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.scenario.keys import Scenario

_TURN_PER_METRE = 0.35  # rad of heading error for each metre of position error: 2° for 10 cm
_MOVING = (0.01, 0.05)  # m/s and rad/s, above which a robot counts as moving


class Localisers:
    """The odometry and the localisers of R robots. A place is a row of x, y, (z) and heading.

    Attributes:
        odometry: The places that the wheels' counts add up to.
        scale: The distance that each robot's wheels count, over the true one.
        corrected: The mask of the robots with a new correction. Its reader clears it.
    """

    def __init__(self, scenario: Scenario, members: Array, places: Array) -> None:
        self._plant = scenario.plant
        self._rng = np.random.default_rng([scenario.seed, 12, members[0]])
        self._true = places
        self.odometry = places.copy()
        self._wander = self._plant.wander[0] * self._rng.standard_normal(places.shape)
        self._correction = np.zeros_like(places)
        self._seconds_moved = self._rng.random(len(places))  # since the last correction
        self.corrected = np.ones(len(places), bool)
        draws = np.random.default_rng([scenario.seed, 15]).uniform(-1, 1, (scenario.count, 3))
        distance, turn, self._veer = (draws[members] * self._plant.miscount).T
        self.scale = 1 + self._plant.drift + distance
        self._turn_scale = 1 + self._plant.drift + turn

    @property
    def error(self) -> Array:
        """The place that each localiser gives, less the true one."""
        error = self._wander + self._correction
        error[:, -1] *= _TURN_PER_METRE
        return error

    def follow(self, places: Array, seconds: float) -> None:
        """Advance to the true ``places``, ``seconds`` after the last call."""
        plant = self._plant
        drifts = plant.drift or any(plant.miscount)
        if drifts or plant.wander[0] or plant.corrections or plant.localiser != "merged":
            step = places - self._true
            self.odometry = self.odometry + self._counted(step, places[:, -1])
            self._step_wander(seconds)
            self._correct(step, seconds)
        else:
            self.odometry = places
        self._true = places

    def _counted(self, step: Array, heading: Array) -> Array:
        """Return a true ``step`` as the wheels count it, in the odometry's frame."""
        heading_error = self.odometry[:, -1] - self._true[:, -1]
        travel = self.scale[:, None] * turned(step[:, :-1], heading_error)
        veered = self._veer * dots(step[:, :2], facing(heading, 2))
        return np.column_stack([travel, self._turn_scale * step[:, -1] + veered])

    def _step_wander(self, seconds: float) -> None:
        """Advance the wandering error, which is a Gauss-Markov process of first order."""
        sigma, time_constant = self._plant.wander
        decay = np.exp(-seconds / max(time_constant, 1e-9))
        noise = sigma * np.sqrt(1 - decay**2) * self._rng.standard_normal(self._wander.shape)
        self._wander = decay * self._wander + noise

    def _correct(self, step: Array, seconds: float) -> None:
        """Draw a new correction for each robot that has moved for a second since its last."""
        sizes = np.column_stack([lengths(step[:, :-1]), np.abs(step[:, -1])])
        moving = (sizes > seconds * np.array(_MOVING)).any(1)
        self._seconds_moved[moving] += seconds
        due = self._seconds_moved >= 1
        if due.any():
            half = self._plant.corrections / 2
            drawn = self._rng.uniform(-half, half, step.shape)
            drawn[:, :-1] = limited(drawn[:, :-1], max(half, 1e-12))
            self._correction[due] = drawn[due]
            self._seconds_moved[due] = 0
            self.corrected |= due
