"""Notices robots that no longer match their models, and a cost that grows when it should not."""

from collections import deque

import numpy as np

from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import HOP_SECONDS
from decomp_lqr_ros.lqr.matrices import Array

_WINDOWS = 20  # four seconds
_CHANCE = 1e-7  # that noise alone looks like a change, for one robot at one look
_MOVING = 0.004  # m/s of varying speed-up in a window, below which nothing can be told
_GROWTH, _GROWING_SECONDS = 1.4, 3


class Watchdog:
    """Compares the last few seconds with ``response``, once a second.

    A robot has changed if a new authority and damping explain most of its residual (an F-test,
    which needs no noise level), and the residual is over ``tolerance`` of the input's effect.
    A robot at rest shows nothing, whatever its mass.
    """

    def __init__(self, setup: Setup, response: Response, tolerance: float) -> None:
        problem = setup.problem
        self._response, self._tolerance, self._dimensions = response, tolerance, problem.m
        self._windows = windows_for(problem.N, problem.n, problem.m, setup.period)
        self._rows = np.empty((problem.N, 0, 2 * problem.n + problem.m + 1))
        self._strikes = np.zeros(problem.N, int)
        self._costs: list[float] = []
        self._means: deque[float] = deque(maxlen=_GROWING_SECONDS + 1)
        self._strong = 0.1 * setup.limit * HOP_SECONDS
        self._ticks = round(1 / setup.period)
        # The cost of every robot being a decimetre out: anything less harms nobody.
        self._harmless = 0.01 * problem.G1.diagonal().sum() * np.trace(problem.Q0)

    @property
    def changed(self) -> Array:
        """The robots that missed their models at two looks in a row."""
        return np.flatnonzero(self._strikes >= 2)

    @property
    def diverging(self) -> bool:
        """Whether the cost keeps growing against the certificate's prediction.

        If the models still hold, growth comes from obstacles or limits, not from the gain.
        """
        means = np.array(self._means)
        if len(means) <= _GROWING_SECONDS or not self._strikes.any():
            return False
        return bool((means[1:] > _GROWTH * means[:-1]).all() and means[-1] > self._harmless)

    def add(self, data: Trajectory) -> None:
        """Take in aligned samples."""
        self._rows = np.concatenate([self._rows, self._windows.add(data)], axis=1)[:, -_WINDOWS:]

    def tick(self, cost: float) -> bool:
        """Take in the cost of the tracking error. Return whether there is a new finding."""
        self._costs.append(cost)
        if len(self._costs) < self._ticks:
            return False
        self._means.append(sum(self._costs) / len(self._costs))
        self._costs.clear()
        if self._rows.shape[1] >= 6:
            self._strikes = np.where(self._mismatched(), self._strikes + 1, 0)
        return True

    def _mismatched(self) -> Array:
        d, time = self._dimensions, self._rows[..., -1:]
        # Taking out the mean leaves a steady push to the observer.
        means = (self._rows * time).sum(1) / np.maximum((time**2).sum(1), 1e-300)
        rows = self._rows - time * means[:, None]
        pushed = rows[..., 2 * d : 3 * d] * self._response.authority[:, None]
        travel, speed_up = rows[..., d : 2 * d], rows[..., 4 * d : 5 * d]
        residual = speed_up - pushed + travel * self._response.damping[:, None]
        columns = np.stack([pushed, travel, residual], axis=3).reshape(len(rows), -1, 3)
        gram = columns.swapaxes(1, 2) @ columns
        fit = np.linalg.pinv(gram[:, :2, :2], 1e-10, hermitian=True) @ gram[:, :2, 2:]
        squares, explained = gram[:, 2, 2], (fit * gram[:, :2, 2:]).sum((1, 2))
        count = d * (time[..., 0] > 0).sum(1)
        freedom = np.maximum(0.6 * (count - d - 2), 1e-3)  # overlapping windows count for less
        significant = squares - explained < squares * _CHANCE ** (2 / freedom)
        moving = (speed_up**2).sum((1, 2)) > count * _MOVING**2
        # Sensor noise comes back through the feedback, and can pass the test too. But its
        # residuals alternate from window to window, and it calls for little input.
        smooth = (residual[:, 1:] * residual[:, :-1]).sum((1, 2)) > 0.2 * squares
        driven = (rows[..., 2 * d : 3 * d] ** 2).sum((1, 2)) > count * self._strong**2
        return (
            significant
            & moving
            & (smooth | driven)
            & (squares > self._tolerance**2 * gram[:, 0, 0])
        )
