"""The plants that some data cannot rule out: an ellipsoid around the estimate of [A B]."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape
from decomp_lqr_ros.lqr.model import Model, as_model

MAX_SET_ENTRIES = 20_000_000
"""Models times the square of one model's coefficients, for which a set is worked out."""

_PARTS = ("errors", "differences", "bias")  # the arrays of a set that hold directions
_NEGLIGIBLE = 1e-12  # of an ellipsoid's longest axis, below which another is left out


class Evidence(Protocol):
    """What a learned gain keeps of its data."""

    def plants(self) -> "ConfidenceSet | NoSet":
        """Return the confidence set, which may be worked out only now."""


@dataclass(frozen=True)
class NoSet:
    """The ``reason`` that some data give no confidence set."""

    reason: str

    def plants(self) -> "NoSet":
        """Return this, so that it serves as ``Evidence``."""
        return self

    def of(self, robots: Array) -> "NoSet":
        """Return this, since a part of the fleet has no set either."""
        return self

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a gain's file keeps."""
        return {"set_reason": np.array(self.reason)}


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """[A B] = centre + Σ zⱼDⱼ for |z| ≤ 1, for the fleet's one model or for each robot's own.

    The directions D come from three arrays ``(models, ·, n, n + m)``. ``errors`` are the estimate's
    standard errors, known to so many degrees of ``freedom``, and they grow with the confidence.
    ``differences`` between robots are those that the data could hide. ``bias`` is what more data
    would not remove.
    """

    centre: Model
    errors: Array
    differences: Array
    bias: Array
    freedom: float

    @property
    def theta(self) -> Array:
        """The centre's [A B], of shape ``(models, n, n + m)``."""
        stack = self.centre.stacked(len(self.errors))
        return np.concatenate([stack.A, stack.B], axis=2)

    def plants(self) -> "ConfidenceSet":
        """Return this, so that it serves as ``Evidence``."""
        return self

    def radius(self, confidence: float) -> float:
        """Return the number of standard errors within which all models lie at once.

        Hotelling's T² gives it for one model, and Šidák's correction for several.
        """
        models, coefficients = self.errors.shape[:2]
        quantile = special.fdtri(coefficients, self.freedom, confidence ** (1 / models))
        return float(np.sqrt(coefficients * quantile))

    def directions(self, confidence: float) -> Array:
        """Return the ellipsoids' half-axes D, of shape ``(models, axes, n, n + m)``."""
        parts = [self.radius(confidence) * self.errors, self.differences, self.bias]
        every = np.concatenate(parts, axis=1)
        flat = every.reshape(*every.shape[:2], -1)
        _, lengths, axes = np.linalg.svd(flat, full_matrices=False)
        kept = max(int((lengths > _NEGLIGIBLE * lengths[:, :1]).sum(1).max()), 1)
        half_axes = lengths[:, :kept, None] * axes[:, :kept]
        return half_axes.reshape(len(every), kept, *every.shape[2:])

    def extremes(self, confidence: float) -> list[Model]:
        """Return the models at both ends of each axis, for a model that all robots share."""
        half_axes = self.directions(confidence)[0]
        n = half_axes.shape[1]
        ends = self.theta + np.concatenate([half_axes, -half_axes])
        return [Model(theta[:, :n], theta[:, n:]) for theta in ends]

    def without_bias(self) -> "ConfidenceSet":
        """Return the part of the set that more data would shrink."""
        return replace(self, bias=self.bias[:, :0])

    def of(self, robots: Array) -> "ConfidenceSet":
        """Return the set of some of the robots."""
        if not self.centre.mixed:
            return self
        parts = {name: getattr(self, name)[robots] for name in _PARTS}
        return ConfidenceSet(self.centre.of(robots), **parts, freedom=self.freedom)

    @classmethod
    def of_robots(cls, robots: Sequence["ConfidenceSet"]) -> "ConfidenceSet":
        """Return the set with a model for each robot, from the sets of single ``robots``."""
        theta = np.concatenate([robot.theta for robot in robots])
        n = theta.shape[1]
        parts = {name: _padded([getattr(robot, name)[0] for robot in robots]) for name in _PARTS}
        freedom = min(robot.freedom for robot in robots)
        return cls(Model(theta[..., :n], theta[..., n:]), **parts, freedom=freedom)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a gain's file keeps."""
        centre = {"set_A": self.centre.A, "set_B": self.centre.B}
        parts = {f"set_{name}": getattr(self, name) for name in _PARTS}
        return {**centre, **parts, "set_freedom": np.array(self.freedom)}


def evidence_from(arrays: dict[str, Array], N: int, n: int, m: int) -> Evidence | None:
    """Rebuild a set from its ``arrays``, if there are any. Raises ``InputError`` for wrong ones."""
    if "set_reason" in arrays:
        return NoSet(str(arrays["set_reason"]))
    if "set_A" not in arrays:
        return None
    centre = as_model(arrays["set_A"], arrays.get("set_B"), N, n, m)
    models = 1
    if arrays["set_A"].ndim == 3:
        models = N
        centre = centre.stacked(N)
    parts = {name: as_finite(f"set_{name}", arrays.get(f"set_{name}")) for name in _PARTS}
    for name, part in parts.items():
        check_shape(f"set_{name}", part.shape, (models, *part.shape[1:2], n, n + m))
    freedom = as_finite("set_freedom", arrays.get("set_freedom"))
    check_shape("set_freedom", freedom.shape, ())
    return ConfidenceSet(centre, **parts, freedom=max(float(freedom), 1.0))


def _padded(directions: list[Array]) -> Array:
    """Stack lists of directions into one array, and fill the shorter ones up with zeros."""
    most = max(len(each) for each in directions)
    return np.array([np.pad(each, [(0, most - len(each)), (0, 0), (0, 0)]) for each in directions])
