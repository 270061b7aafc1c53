"""The probing signal: bounded, smooth, and different for every robot and axis."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_BANDS = np.geomspace(0.9, 7.0, 6)  # rad/s; one sinusoid between each two
_FADE_IN = 0.5  # s


class Probe:
    """Sums of sinusoids for ``count`` robots. No robot's vector is longer than ``peak``."""

    def __init__(self, count: int, dimensions: int, peak: float, seed: int) -> None:
        rng = np.random.default_rng([seed, 1])
        shape = (count, dimensions, len(_BANDS) - 1)
        self._frequencies = rng.uniform(_BANDS[:-1], _BANDS[1:], shape)
        self._phases = rng.uniform(0, 2 * np.pi, shape)
        # Slow forces move a robot far, so they are kept weaker.
        amplitudes = np.sqrt(_BANDS[1:])
        self._amplitudes = peak / np.sqrt(dimensions) * amplitudes / amplitudes.sum()

    def __call__(self, seconds: float, robots: Array, tempo: float = 1.0) -> Array:
        """Return the signal ``(robots, dimensions)``, ``seconds`` into probing at a ``tempo``."""
        waves = np.sin(self._frequencies[robots] * (tempo * seconds) + self._phases[robots])
        fade_in = min(seconds / _FADE_IN, 1)
        return fade_in * waves @ self._amplitudes
