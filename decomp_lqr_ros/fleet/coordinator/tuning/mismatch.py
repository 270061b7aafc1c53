"""Notices robots that no longer match their models, and a cost that grows when it should not."""

from collections import deque

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import HOP_SECONDS, INDEPENDENT
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_LEAST_WINDOWS = 6  # 1.2 s, which leave the fit some degrees of freedom
_WINDOWS = 20  # 4 s, so that old data are forgotten in time
_FALSE_ALARM_RATE = 1e-7  # that noise alone looks like a change, for one robot at one check
_MOVING = 0.004  # m/s of varying speed-up in a window, below which nothing can be told
_UNUSUAL = 25.0  # times the squared residual that friction left while learning
_GROWTH = 1.4  # of the cost, from one second to the next
_GROWING_SECONDS = 3  # in a row; no transient lasts that long
_PROBING_COST = 10  # times the harmless cost, since probing itself displaces the robots
_DESENSITISING = 3.0  # times the tolerance after a false alarm, so that it is not repeated soon
_RECOVERY = 0.99  # of that tolerance at each check, so that it is back within two minutes
_SMOOTH = 0.2  # correlation of neighbouring windows' residuals; noise gives a negative one
_DRIVEN = 0.1  # of the input limit, which feedback on noise stays below


class MismatchDetector:
    """Compares the last few seconds with the robots' models, once a second.

    A robot has changed if a new input gain and damping explain most of its residual (an F-test,
    which needs no noise level), and the residual is over ``tolerance`` of the input's effect.
    A robot at rest shows nothing, whatever its mass.
    """

    def __init__(self, setup: Setup) -> None:
        problem = setup.problem
        self.response: Response | None = None
        self._response_at_alarm: Response | None = None
        self._least_tolerance = setup.identification.tolerance
        self.tolerance = self._least_tolerance
        self._usual_residual = 0.0
        self._dimensions = problem.m
        self._windows_watched = 0
        self._windows = windows_for(problem.N, problem.n, problem.m, setup.period / setup.slowdown)
        self._rows = np.empty((problem.N, 0, 2 * problem.n + problem.m + 1))
        self._failed_checks = np.zeros(problem.N, int)
        self._costs: list[float] = []
        self._mean_costs: deque[float] = deque(maxlen=_GROWING_SECONDS + 1)
        self._driven_impulse = _DRIVEN * setup.limits * HOP_SECONDS * setup.slowdown
        self._ticks_per_check = round(setup.slowdown / setup.period)
        # The cost of every robot being a decimetre out: anything less harms nobody.
        self._harmless_cost = 0.01 * problem.G1.diagonal().sum() * np.trace(problem.Q0)

    def raise_alarm(self, checks: int) -> Array:
        """The robots that missed their models for so many ``checks``, which calls for probing."""
        changed = np.flatnonzero(self._failed_checks >= checks)
        if len(changed):
            self._response_at_alarm = self.response
        return changed

    def diverging(self, probing: bool) -> bool:
        """Whether the cost keeps growing against the certificate's prediction.

        If the models still hold, growth comes from obstacles or limits, not from the gain.
        """
        means = np.array(self._mean_costs)
        if len(means) <= _GROWING_SECONDS or not self._failed_checks.any():
            return False
        harmless = _PROBING_COST * self._harmless_cost if probing else self._harmless_cost
        return bool((means[1:] > _GROWTH * means[:-1]).all() and means[-1] > harmless)

    def watch(self, response: Response | None) -> None:
        """Expect ``response`` from now on, and forget what was found before."""
        self.response = response
        self._windows_watched = 0
        self._failed_checks[:] = 0
        self._costs.clear()
        self._mean_costs.clear()

    def calibrate(self, response: Response) -> None:
        """Take the residual of the last seconds, which ``response`` was learned from, as usual.

        Products of neighbouring windows keep what is smooth, like friction, and leave out noise.
        """
        if self._response_at_alarm:
            change = np.abs(response.input_gain / self._response_at_alarm.input_gain - 1).max()
            # An alarm that led to the same models came from friction or the like: desensitise.
            if change > self._least_tolerance:
                self.tolerance = self._least_tolerance
            else:
                self.tolerance *= _DESENSITISING
        self._response_at_alarm = None
        self.watch(response)
        if self._rows.shape[1] > 1:
            *_, residual = self._parts(self._rows, response)
            self._usual_residual = float(
                np.median((residual[:, 1:] * residual[:, :-1]).mean((1, 2)))
            )

    def add(self, data: Trajectory) -> None:
        """Take in aligned samples."""
        rows = self._windows.add(data)
        self._rows = np.concatenate([self._rows, rows], axis=1)[:, -_WINDOWS:]
        self._windows_watched += rows.shape[1]

    def tick(self, cost: float, active: Array) -> bool:
        """Take in the cost of the tracking error. Return whether a check was made in this tick."""
        self._costs.append(cost)
        self._rows[~active] = 0  # an inactive robot's last readings may have been faulty
        self._failed_checks[~active] = 0
        if len(self._costs) < self._ticks_per_check:
            return False
        self._mean_costs.append(sum(self._costs) / len(self._costs))
        self._costs.clear()
        self.tolerance = max(_RECOVERY * self.tolerance, self._least_tolerance)
        if self.response and self._windows_watched >= _LEAST_WINDOWS:
            mismatched = self._mismatched(self._rows[:, -self._windows_watched :], self.response)
            self._failed_checks = np.where(mismatched, self._failed_checks + 1, 0)
        return True

    def _parts(self, rows: Array, response: Response) -> tuple[Array, Array, Array, Array]:
        """Each window's ∫u, ∫v and Δv, and the part of Δv that ``response`` does not explain."""
        d = self._dimensions
        time = rows[..., -1:]
        # Taking out the mean leaves a steady disturbance to the filter.
        means = (rows * time).sum(1) / np.maximum((time**2).sum(1), 1e-300)
        rows = rows - time * means[:, None]
        # A row holds ∫p, ∫v, ∫u, Δp and Δv, each for d axes, and then the window's length.
        travel = rows[..., d : 2 * d]
        impulse = rows[..., 2 * d : 3 * d]
        speed_up = rows[..., 4 * d : 5 * d]
        expected = impulse * response.input_gain[:, None] - travel * response.damping[:, None]
        return impulse, travel, speed_up, speed_up - expected

    def _mismatched(self, rows: Array, response: Response) -> Array:
        """The mask of the robots whose ``rows`` a different model explains much better."""
        d = self._dimensions
        impulse, travel, speed_up, residual = self._parts(rows, response)
        forced = impulse * response.input_gain[:, None]
        # Regress the residual on the forced and the damped part, by their Gram matrix.
        columns = np.stack([forced, travel, residual], axis=3).reshape(len(rows), -1, 3)
        gram = columns.swapaxes(1, 2) @ columns
        gram[np.abs(gram) < 1e-100] = 0  # the inverse of a speed that has died away overflows
        coefficients = np.linalg.pinv(gram[:, :2, :2], 1e-10, hermitian=True) @ gram[:, :2, 2:]
        squares = gram[:, 2, 2]
        explained = (coefficients * gram[:, :2, 2:]).sum((1, 2))
        count = d * (rows[..., -1] > 0).sum(1)
        freedom = np.maximum(INDEPENDENT * (count - d - 2), 1e-3)
        significant = squares - explained < squares * _FALSE_ALARM_RATE ** (2 / freedom)
        moving = (speed_up**2).sum((1, 2)) > count * _MOVING**2
        # Sensor noise comes back through the feedback, and can pass the test too. But its
        # residuals alternate from window to window, and it calls for little input.
        smooth = (residual[:, 1:] * residual[:, :-1]).sum((1, 2)) > _SMOOTH * squares
        driven = (impulse**2).sum((1, 2)) > count * self._driven_impulse**2
        least = np.maximum(
            self.tolerance**2 * gram[:, 0, 0], _UNUSUAL * self._usual_residual * count
        )
        return significant & moving & (smooth | driven) & (squares > least)
