"""A small model-predictive controller, on each robot's learned model and within its limit."""

import numpy as np
from scipy.linalg import expm, toeplitz
from scipy.optimize import lsq_linear

from decomp_lqr_ros import View


class MPC:
    """For each robot and axis, it minimises Σ ``weight``·error² + correction² over a horizon.

    The horizon has so many ``steps`` of so many ``seconds``.
    """

    def __init__(self, weight: float = 10.0, steps: int = 10, seconds: float = 0.2) -> None:
        self._root = np.sqrt(weight)
        self._steps = steps
        self._seconds = seconds
        self._predictions: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, view: View) -> np.ndarray:
        """The first input of each best sequence."""
        inputs = view.feed_forward
        errors = np.stack(np.hsplit(view.states - view.reference, 2), axis=2)
        for robot, axis in np.ndindex(*inputs.shape):
            gain = float(view.input_gain[robot, axis])
            free, forced = self._prediction(gain, float(view.damping[robot, axis]))
            matrix = np.vstack([self._root * forced, np.eye(self._steps)])
            target = np.append(-self._root * free @ errors[robot, axis], np.zeros(self._steps))
            bounds = view.limits[robot] * np.array([-1, 1]) - inputs[robot, axis]
            inputs[robot, axis] += lsq_linear(matrix, target, bounds, "bvls").x[0]
        return inputs

    def _prediction(self, gain: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The later position errors are ``free @ state + forced @ corrections``."""
        if (gain, damping) not in self._predictions:
            step = expm(self._seconds * np.array([[0, 1, 0], [0, -damping, gain], [0, 0, 0]]))
            rows = np.array([np.linalg.matrix_power(step, k)[0] for k in range(self._steps + 1)])
            forced = toeplitz(np.diff(rows[:, 2]), np.zeros(self._steps))
            self._predictions[gain, damping] = rows[1:, :2], forced
        return self._predictions[gain, damping]
