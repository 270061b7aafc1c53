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
        self._root_of_weight = np.sqrt(weight)
        self._steps = steps
        self._seconds = seconds
        self._predictions: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, view: View) -> np.ndarray:
        """The inputs ``(N, dimensions)``: the feed-forward and each best sequence's first step."""
        inputs = view.feed_forward
        position, velocity = np.hsplit(view.states - view.reference, 2)
        errors = np.stack([position, velocity], axis=2)
        for robot, axis in np.ndindex(*inputs.shape):
            gain = float(view.input_gain[robot, axis])
            free, forced = self._prediction(gain, float(view.damping[robot, axis]))
            # As least squares: rows for the weighted errors, and then rows for the corrections.
            matrix = np.vstack([self._root_of_weight * forced, np.eye(self._steps)])
            uncorrected = self._root_of_weight * free @ errors[robot, axis]
            target = np.append(-uncorrected, np.zeros(self._steps))
            bounds = view.limits[robot] * np.array([-1, 1]) - inputs[robot, axis]
            corrections = lsq_linear(matrix, target, bounds, method="bvls").x
            inputs[robot, axis] += corrections[0]
        return inputs

    def _prediction(self, gain: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The later position errors are ``free @ state + forced @ corrections``."""
        if (gain, damping) not in self._predictions:
            # The state is the position, the velocity, and an input that is held.
            step = expm(self._seconds * np.array([[0, 1, 0], [0, -damping, gain], [0, 0, 0]]))
            powers = [np.linalg.matrix_power(step, k) for k in range(self._steps + 1)]
            positions = np.array([power[0] for power in powers])
            free = positions[1:, :2]
            step_response = positions[:, 2]
            forced = toeplitz(np.diff(step_response), np.zeros(self._steps))
            self._predictions[gain, damping] = (free, forced)
        return self._predictions[gain, damping]
