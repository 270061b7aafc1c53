"""Running sums of the relation Δx = A∫x + B∫u + c∫1, taken over smooth windows.

Weighting the steps by overlapping Hann windows keeps the relation exact and averages sensor
noise away, where a plain window would keep the noise of its two ends in full.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.least_squares import centred, least_squares, residual_products
from decomp_lqr_ros.learning.steps import Steps, trusted_steps
from decomp_lqr_ros.learning.trajectory import Blocks, Trajectory
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed

HOP_SECONDS = 0.2
"""The time from one window to the next. A window is twice as long."""

INDEPENDENT = 0.6
"""The share of the overlapping windows that count as independent samples."""

ROWS_A_COEFFICIENT = 3
"""The windows that a short record is cut into at least, for each coefficient of a state."""

_FITTED = 12  # channels that get a model of their own, which is plenty for a variance


def hop_steps(period: float) -> int:
    """Return the number of steps from one window to the next."""
    return max(round(HOP_SECONDS / period), 2)


@dataclass(frozen=True, eq=False)
class OwnFits:
    """A model for each of a few ``channels``, from its centred sums ``gram`` and ``lagged``.

    Their residuals show the noise, where those of one model for all would show unequal robots too.
    Each state's residuals have these summed ``squares``, and this lag-one ``correlation``.
    """

    channels: Array
    gram: Array
    lagged: Array
    theta: Array
    squares: Array
    correlation: Array


class Windows:
    """Gram matrices of the rows ``[∫x, ∫u, Δx, ∫1]``, one for each agent or mode.

    Memory does not grow with the data. ``gram`` sums each row times itself, and ``lagged`` each
    row times the one before. ``change_variance`` and ``integral_variance`` sum the variance that
    white sensor noise of variance 1 gives Δx and ∫x.
    """

    def __init__(self, channels: int, n: int, m: int, hop: int) -> None:
        self.n = n
        self.m = m
        width = 2 * n + m + 1
        self.gram = np.zeros((channels, width, width))
        self.lagged = np.zeros((channels, width, width))
        self.count = np.zeros(channels)
        self.change_variance = np.zeros(channels)
        self.integral_variance = np.zeros(channels)
        self.seconds = 0.0
        self._cubes = 0.0  # the sum of the steps' cubed durations
        self._own_fits: OwnFits | None = None
        self._blocks = Blocks(hop)
        self._hann = np.sin((np.arange(2 * hop) + 0.5) * (np.pi / 2 / hop)) ** 2
        self._origin = np.zeros((n, channels))
        self._seen = np.zeros(channels, bool)
        self._last_block: Steps | None = None
        self._last_row = np.empty((channels, 0, width))

    @property
    def step(self) -> float:
        """The step length that has the same integration error as the steps seen."""
        return math.sqrt(self._cubes / self.seconds)

    @property
    def process_noise_correlation(self) -> float:
        """The correlation that white process noise gives the residuals of neighbouring windows."""
        first, second = self._hann.reshape(2, -1)
        return float(first @ second / (self._hann @ self._hann))

    def own_fits(self) -> OwnFits:
        """Return the fits to a few of the channels that have enough windows for one."""
        if self._own_fits is None:
            regressors = self.n + self.m
            with_enough = np.flatnonzero(self.count >= regressors + 4)
            chosen = with_enough[:: len(with_enough) // _FITTED + 1]
            gram = centred(self.gram[chosen])
            lagged = centred(self.lagged[chosen], self.gram[chosen])
            fit = least_squares(gram, regressors)
            squares = fit.squares.sum(0).clip(1e-300)
            products = diagonals(residual_products(fit.theta, lagged)).sum(0)
            correlation = products.clip(-squares, squares) / squares
            self._own_fits = OwnFits(
                channels=chosen,
                gram=gram,
                lagged=lagged,
                theta=fit.theta,
                squares=squares,
                correlation=correlation,
            )
        return self._own_fits

    def _copy(self) -> "Windows":
        """Return a shallow copy, whose sums may be replaced."""
        other = copy.copy(self)
        other._own_fits = None
        return other

    def only(self, channels: Array) -> "Windows":
        """Return the sums as if only the ``channels`` in this mask had had any data."""
        other = self._copy()
        for name in ("gram", "lagged", "count", "change_variance", "integral_variance"):
            sums = getattr(self, name).copy()
            sums[~channels] = 0
            setattr(other, name, sums)
        return other

    def of_velocities(self, axes: list[int]) -> "Windows":
        """Return the sums of a plant whose one state is the velocity, pooled over some ``axes``.

        The states must be positions and then velocities, with an input for each axis.
        """
        axis = np.array(axes)
        velocity = self.m + axis
        command = self.n + axis
        velocity_change = self.n + self.m + velocity
        intercept = np.full(len(axes), 2 * self.n + self.m)
        columns = np.column_stack([velocity, command, velocity_change, intercept])
        gram = self.gram[:, columns[:, :, None], columns[:, None]]
        lagged = self.lagged[:, columns[:, :, None], columns[:, None]]
        # Each axis has a disturbance of its own, so its means are taken out before pooling.
        centre = np.tile(np.eye(4), (*gram.shape[:2], 1, 1))
        centre[..., :-1, -1] = -gram[..., :-1, -1] / np.maximum(gram[..., -1:, -1], 1e-300)
        pooled = self._copy()
        pooled.n = 1
        pooled.m = 1
        pooled.gram = (centre @ gram @ transposed(centre)).sum(1)
        pooled.lagged = (centre @ lagged @ transposed(centre)).sum(1)
        pooled.count = len(axes) * (self.count - 1).clip(0) + 1
        pooled.change_variance = len(axes) * self.change_variance
        # The residuals are misfit, not noise.
        pooled.integral_variance = np.zeros_like(self.integral_variance)
        return pooled

    def add(self, data: Trajectory) -> Array:
        """Take in later samples, and return the new rows as ``(channels, windows, width)``."""
        whole = self._blocks.take(data)
        if whole is None:
            return self._last_row[:, :0]
        self._own_fits = None
        steps = trusted_steps(whole)
        used = steps.duration if steps.valid is None else steps.duration[steps.valid.any(1)]
        seconds = float(used.sum())
        self.seconds += seconds
        self._cubes += float(used**2 @ used)
        if self._last_block:
            steps = self._last_block.followed_by(steps)
        self._last_block = steps.last(self._blocks.steps)
        rows = self._rows(steps)
        self._count(steps, rows.shape[1], seconds / max(len(used), 1))
        self.gram += transposed(rows) @ rows
        chain = np.concatenate([self._last_row, rows], axis=1)
        self.lagged += transposed(chain[:, 1:]) @ chain[:, :-1]
        self._last_row = chain[:, -1:].copy()
        return rows

    def _rows(self, steps: Steps) -> Array:
        """Return the windows' rows ``[∫x, ∫u, Δx, ∫1]``, as ``(channels, windows, width)``."""
        n = self.n
        m = self.m
        channels, width, _ = self.gram.shape
        weights_in_time = self._hann * transposed(self._windowed(steps.duration))
        rows = np.empty(
            (width, len(weights_in_time), channels)
        )  # NumPy is fastest with the long axis last
        by_channel = rows.transpose(1, 2, 0)
        change = self._windowed(steps.change)
        states = (len(weights_in_time), channels, n)
        integral = weights_in_time @ self._windowed(steps.start) + (weights_in_time / 2) @ change
        by_channel[..., :n] = integral.reshape(states)
        by_channel[..., n : n + m] = (weights_in_time @ self._windowed(steps.u)).reshape(
            *states[:2], m
        )
        by_channel[..., n + m : -1] = (self._hann @ change).reshape(states)
        if steps.valid is None:
            rows[-1] = weights_in_time.sum(2)
        else:
            rows[-1] = (weights_in_time @ self._windowed(steps.valid))[:, 0]
        rows[:n] -= rows[-1] * self._origins(steps)[:, None]
        return rows.T.copy()

    def _windowed(self, values: Array) -> Array:
        """Return each window's steps, as a view ``(windows, steps, values of one step)``."""
        hop = self._blocks.steps
        flat = np.ascontiguousarray(values, float).reshape(len(values), -1)
        count = len(flat) // hop - 1
        size = flat.shape[1]
        row_bytes = flat[0].nbytes
        strides = (hop * row_bytes, row_bytes, flat.itemsize)
        # ``sliding_window_view`` would take as long as the products that follow.
        return np.ndarray((count, 2 * hop, size), float, buffer=flat, strides=strides)

    def _origins(self, steps: Steps) -> Array:
        """Return each channel's first state. Counted from there, a far fleet loses no digits."""
        first = steps.start[0]
        if steps.valid is not None:
            first = steps.start[steps.valid.argmax(0), np.arange(len(first))]
        np.copyto(self._origin, first.T, where=~self._seen)
        self._seen |= True if steps.valid is None else steps.valid.any(0)
        return self._origin

    def _count(self, steps: Steps, windows: int, step: float) -> None:
        """Add some new windows to ``count``, ``change_variance`` and ``integral_variance``."""
        hann = self._hann
        if steps.valid is None:
            count = windows
            squares = windows * (hann @ hann)
            products = windows * (hann[1:] @ hann[:-1])
        else:
            weights = hann[:, None] * self._windowed(steps.valid)
            count = weights.any(1).sum(0)
            squares = (weights**2).sum((0, 1))
            products = (weights[:, 1:] * weights[:, :-1]).sum((0, 1))
        self.count += count
        self.change_variance += 2 * (squares - products)
        self.integral_variance += squares * step**2
