"""What a simulated robot takes its pose to be: by its odometry, and by a localiser in the map."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing, limited
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.scenario.keys import Scenario

_TURN = 0.35  # rad of a correction for each of its metres, which is 2° for 10 cm
_MOVING = (0.01, 0.05)  # m/s and rad/s


class Localisers:
    """Places are rows of x, y, (z) and the heading.

    ``odometry`` sums the true steps as the wheels count them, and ``error`` is that in the map.
    ``corrected`` marks the robots whose localiser has corrected them, until it is cleared.
    Each robot's wheels count ``scale`` times its distance.
    """

    def __init__(self, scenario: Scenario, members: Array, places: Array) -> None:
        self._plant = scenario.plant
        self._rng = np.random.default_rng([scenario.seed, 12, members[0]])
        self._true = places
        self.odometry = places.copy()
        self._wander = self._plant.wander[0] * self._rng.standard_normal(places.shape)
        self._jumped, self._moved = 0 * places, self._rng.random(len(places))
        self.corrected = np.ones(len(places), bool)
        draws = np.random.default_rng([scenario.seed, 15]).uniform(-1, 1, (scenario.count, 3))
        distance, turn, self._veer = (draws[members] * self._plant.miscount).T
        self.scale, self._turn_scale = 1 + self._plant.drift + np.array([distance, turn])

    @property
    def error(self) -> Array:
        """The pose in the map less the true one."""
        error = self._wander + self._jumped
        error[:, -1] *= _TURN
        return error

    def follow(self, places: Array, seconds: float) -> None:
        """Go on to the true ``places``, ``seconds`` after the last."""
        plant = self._plant
        step = places - self._true
        drifts = plant.drift or any(plant.miscount)
        if not (drifts or plant.wander[0] or plant.corrections or plant.localiser != "merged"):
            self._true = self.odometry = places
            return
        askew = self.odometry[:, -1] - self._true[:, -1]
        veered = self._veer * dots(step[:, :2], facing(places[:, -1], 2))
        way = self.scale[:, None] * turned(step[:, :-1], askew)
        counted = np.column_stack([way, self._turn_scale * step[:, -1] + veered])
        self._true, self.odometry = places, self.odometry + counted
        kept = np.exp(-seconds / max(plant.wander[1], 1e-9))
        fresh = plant.wander[0] * np.sqrt(1 - kept**2) * self._rng.standard_normal(step.shape)
        self._wander = kept * self._wander + fresh
        sizes = np.column_stack([lengths(step[:, :-1]), np.abs(step[:, -1])])
        self._moved += seconds * (sizes > seconds * np.array(_MOVING)).any(1)
        if (due := self._moved >= 1).any():
            half = plant.corrections / 2
            drawn = self._rng.uniform(-half, half, step.shape)
            drawn[:, :-1] = limited(drawn[:, :-1], max(half, 1e-12))
            self._jumped[due] = drawn[due]
            self._moved[due] = 0
            self.corrected |= due
