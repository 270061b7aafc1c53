"""Notices robots that no longer match their models, and a cost that grows when it should not."""

from collections import deque

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import HOP_SECONDS, INDEPENDENT
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_LEAST_WINDOWS, _WINDOWS = 6, 20  # 1.2 s leave the fit some freedom, and 4 s forget in time
_CHANCE = 1e-7  # that noise alone looks like a change, for one robot at one look
_MOVING = 0.004  # m/s of varying speed-up in a window, below which nothing can be told
_UNUSUAL = 25.0  # times the squared residual that friction left while learning
_GROWTH, _GROWING_SECONDS = 1.4, 3  # a second, for so many in a row: no transient lasts that long
_NUMBING = 3.0  # times the tolerance after a false alarm, so that it is not repeated soon
_RECOVERY = 0.99  # of that tolerance a look, so that it is back within two minutes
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
        self._suspected: Response | None = None
        self.tolerance = self._keenest = setup.identification.tolerance
        self._usual = 0.0
        self._dimensions = problem.m
        self._watched = 0
        self._windows = windows_for(problem.N, problem.n, problem.m, setup.period / setup.slowdown)
        self._rows = np.empty((problem.N, 0, 2 * problem.n + problem.m + 1))
        self._strikes = np.zeros(problem.N, int)
        self._costs: list[float] = []
        self._means: deque[float] = deque(maxlen=_GROWING_SECONDS + 1)
        self._strong = _DRIVEN * setup.limits * HOP_SECONDS * setup.slowdown
        self._ticks = round(setup.slowdown / setup.period)
        # The cost of every robot being a decimetre out: anything less harms nobody.
        self._harmless = 0.01 * problem.G1.diagonal().sum() * np.trace(problem.Q0)

    def raise_alarm(self, checks: int) -> Array:
        """The robots that missed their models for so many ``checks``, which calls for probing."""
        changed = np.flatnonzero(self._strikes >= checks)
        self._suspected = self.response if len(changed) else self._suspected
        return changed

    def diverging(self, probing: bool) -> bool:
        """Whether the cost keeps growing against the certificate's prediction.

        If the models still hold, growth comes from obstacles or limits, not from the gain.
        """
        means = np.array(self._means)
        if len(means) <= _GROWING_SECONDS or not self._strikes.any():
            return False
        harmless = self._harmless * (10 if probing else 1)  # probing itself displaces the robots
        return bool((means[1:] > _GROWTH * means[:-1]).all() and means[-1] > harmless)

    def watch(self, response: Response | None) -> None:
        """Expect ``response`` from now on, and forget what was found before."""
        self.response = response
        self._watched = 0
        self._strikes[:] = 0
        self._costs.clear()
        self._means.clear()

    def calibrate(self, response: Response) -> None:
        """Take the residual of the last seconds, which ``response`` was learned from, as usual.

        Products of neighbouring windows keep what is smooth, like friction, and leave out noise.
        """
        if self._suspected:
            change = np.abs(response.input_gain / self._suspected.input_gain - 1).max()
            # An alarm that led to the same models came from friction or the like: be less keen.
            self.tolerance = self._keenest if change > self._keenest else _NUMBING * self.tolerance
        self._suspected = None
        self.watch(response)
        if self._rows.shape[1] > 1:
            residual = self._parts(self._rows, response)[-1]
            self._usual = float(np.median((residual[:, 1:] * residual[:, :-1]).mean((1, 2))))

    def add(self, data: Trajectory) -> None:
        """Take in aligned samples."""
        rows = self._windows.add(data)
        self._rows = np.concatenate([self._rows, rows], axis=1)[:, -_WINDOWS:]
        self._watched += rows.shape[1]

    def tick(self, cost: float, active: Array) -> bool:
        """Take in the cost of the tracking error. Return whether there is a new finding."""
        self._costs.append(cost)
        self._rows[~active], self._strikes[~active] = 0, 0  # its last readings may have been faulty
        if len(self._costs) < self._ticks:
            return False
        self._means.append(sum(self._costs) / len(self._costs))
        self._costs.clear()
        self.tolerance = max(_RECOVERY * self.tolerance, self._keenest)
        if self.response and self._watched >= _LEAST_WINDOWS:
            mismatched = self._mismatched(self._rows[:, -self._watched :], self.response)
            self._strikes = np.where(mismatched, self._strikes + 1, 0)
        return True

    def _parts(self, rows: Array, response: Response) -> tuple[Array, Array, Array, Array]:
        """Each window's ∫u, ∫v and Δv, and the part of Δv that ``response`` does not explain."""
        d = self._dimensions
        time = rows[..., -1:]
        # Taking out the mean leaves a steady disturbance to the filter.
        means = (rows * time).sum(1) / np.maximum((time**2).sum(1), 1e-300)
        rows = rows - time * means[:, None]
        impulse, travel, speed_up = (rows[..., k * d : (k + 1) * d] for k in (2, 1, 4))
        expected = impulse * response.input_gain[:, None] - travel * response.damping[:, None]
        return impulse, travel, speed_up, speed_up - expected

    def _mismatched(self, rows: Array, response: Response) -> Array:
        d = self._dimensions
        impulse, travel, speed_up, residual = self._parts(rows, response)
        forced = impulse * response.input_gain[:, None]
        columns = np.stack([forced, travel, residual], axis=3).reshape(len(rows), -1, 3)
        gram = columns.swapaxes(1, 2) @ columns
        gram[np.abs(gram) < 1e-100] = 0  # the inverse of a speed that has died away overflows
        fit = np.linalg.pinv(gram[:, :2, :2], 1e-10, hermitian=True) @ gram[:, :2, 2:]
        squares = gram[:, 2, 2]
        explained = (fit * gram[:, :2, 2:]).sum((1, 2))
        count = d * (rows[..., -1] > 0).sum(1)
        freedom = np.maximum(INDEPENDENT * (count - d - 2), 1e-3)
        significant = squares - explained < squares * _CHANCE ** (2 / freedom)
        moving = (speed_up**2).sum((1, 2)) > count * _MOVING**2
        # Sensor noise comes back through the feedback, and can pass the test too. But its
        # residuals alternate from window to window, and it calls for little input.
        smooth = (residual[:, 1:] * residual[:, :-1]).sum((1, 2)) > _SMOOTH * squares
        driven = (impulse**2).sum((1, 2)) > count * self._strong**2
        least = np.maximum(self.tolerance**2 * gram[:, 0, 0], _UNUSUAL * self._usual * count)
        return significant & moving & (smooth | driven) & (squares > least)
