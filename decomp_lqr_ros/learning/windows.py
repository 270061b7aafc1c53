"""Running sums of the relation Δx = A∫x + B∫u + c∫1, taken over smooth windows.

Weighting the steps by overlapping Hann windows keeps the relation exact and averages sensor
noise away, where a plain window would keep the noise of its two ends in full.
"""

import numpy as np

from decomp_lqr_ros.learning.steps import Steps, trusted_steps
from decomp_lqr_ros.learning.trajectory import Blocks, Trajectory
from decomp_lqr_ros.lqr.matrices import Array

HOP_SECONDS = 0.2
"""The time from one window to the next. A window is twice as long."""

INDEPENDENT = 0.6
"""The share of the overlapping windows that count as independent samples."""


def hop_steps(period: float) -> int:
    """The number of steps from one window to the next."""
    return max(round(HOP_SECONDS / period), 2)


class Windows:
    """Gram matrices of the rows ``[∫x, ∫u, Δx, ∫1]``, one for each agent or mode.

    Memory does not grow with the data. ``gram`` sums each row times itself, and ``lagged`` each
    row times the one before. ``change_gain`` and ``integral_gain`` sum the variance that white
    sensor noise of variance 1 gives Δx and ∫x.
    """

    def __init__(self, channels: int, n: int, m: int, hop: int) -> None:
        self.n, self.m = n, m
        width = 2 * n + m + 1
        self.gram = np.zeros((channels, width, width))
        self.lagged = np.zeros((channels, width, width))
        self.count = np.zeros(channels)
        self.change_gain = np.zeros(channels)
        self.integral_gain = np.zeros(channels)
        self.seconds = 0.0
        self._cubes = 0.0
        self._blocks = Blocks(hop)
        rise = np.sin(np.pi / 2 * (np.arange(hop) + 0.5) / hop) ** 2
        self._halves = np.stack([rise, 1 - rise])
        self._origin = np.zeros((n, channels))
        self._seen = np.zeros(channels, bool)
        self._risen = np.empty((0, width, channels))
        self._last_row = np.empty((channels, 0, width))
        self._last_valid = np.empty((0, hop, channels))

    @property
    def step(self) -> float:
        """The step length that has the same integration error as the steps seen."""
        return float(np.sqrt(self._cubes / self.seconds))

    def add(self, data: Trajectory) -> Array:
        """Take in later samples, and return the new rows as ``(channels, windows, width)``."""
        whole = self._blocks.take(data)
        if whole is None:
            return self._last_row[:, :0]
        steps = trusted_steps(whole)
        halves = self._half_windows(steps)
        risen = np.concatenate([self._risen, halves[:, 0]])
        self._risen = risen[-1:].copy()
        rows = (risen[:-1] + halves[len(halves) + 1 - len(risen) :, 1]).transpose(2, 0, 1)
        self._count(steps, len(rows[0]))
        chain = np.concatenate([self._last_row, rows], axis=1)
        rows = chain[:, self._last_row.shape[1] :]
        columns = np.ascontiguousarray(chain.swapaxes(1, 2))
        self.gram += columns[:, :, self._last_row.shape[1] :] @ rows
        self.lagged += columns[:, :, 1:] @ chain[:, :-1]
        self._last_row = chain[:, -1:].copy()
        return rows

    def _half_windows(self, steps: Steps) -> Array:
        """Each block's sums under the rising and the falling half of a window.

        The shape is ``(blocks, 2, width, channels)``: NumPy is fastest with the long axis last.
        """
        hop, channels = self._blocks.steps, len(self.gram)
        timed = self._halves * steps.duration.reshape(-1, 1, hop)

        def weighted(weights: Array, values: Array) -> Array:
            sums = weights @ values.reshape(len(timed), hop, -1)
            return sums.reshape(*sums.shape[:2], channels, -1).swapaxes(2, 3)

        both = np.empty((len(timed), 4, hop))  # one pass over the changes serves ∫x and Δx
        both[:, :2], both[:, 2:] = timed / 2, self._halves
        changes = weighted(both, steps.change)
        n, sums = self.n, np.empty((len(timed), 2, self.gram.shape[1], channels))
        sums[:, :, :n] = weighted(timed, steps.start) + changes[:, :2]
        sums[:, :, n : -n - 1] = weighted(timed, steps.u)
        sums[:, :, -n - 1 : -1] = changes[:, 2:]
        if steps.valid is None:
            sums[:, :, -1:] = timed.sum(2)[..., None, None]
        else:
            sums[:, :, -1:] = weighted(timed, steps.valid.astype(float))
        sums[:, :, :n] -= sums[:, :, -1:] * self._origins(steps)
        return sums

    def _origins(self, steps: Steps) -> Array:
        """Where each channel was first seen. Counted from there, a far fleet loses no digits."""
        if not self._seen.all():
            first = steps.start[0]
            if steps.valid is not None:
                first = steps.start[steps.valid.argmax(0), np.arange(len(first))]
            self._origin = np.where(self._seen, self._origin, first.T).copy()
            self._seen |= True if steps.valid is None else steps.valid.any(0)
        return self._origin

    def _count(self, steps: Steps, windows: int) -> None:
        hop, channels = self._blocks.steps, len(self.gram)
        used = steps.duration if steps.valid is None else steps.duration[steps.valid.any(1)]
        self.seconds += float(used.sum())
        self._cubes += float((used**3).sum())
        weights, repeats = self._halves.reshape(1, -1, 1), windows
        if steps.valid is None and self._last_valid.all():
            self._last_valid = np.ones((1, hop, channels), bool)
        else:
            valid = np.ones(steps.u.shape[:2]) if steps.valid is None else steps.valid
            blocks = np.concatenate([self._last_valid, valid.reshape(-1, hop, channels)])
            self._last_valid = blocks[-1:]
            weights, repeats = weights * np.concatenate([blocks[:-1], blocks[1:]], axis=1), 1
        edges = ((weights[:, 1:] - weights[:, :-1]) ** 2).sum(1) + (weights[:, [0, -1]] ** 2).sum(1)
        self.count += repeats * weights.any(1).sum(0)
        self.change_gain += repeats * edges.sum(0)
        self.integral_gain += (
            repeats * (weights**2).sum((0, 1)) * used.sum() ** 2 / max(len(used), 1) ** 2
        )
