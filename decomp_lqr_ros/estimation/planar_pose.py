"""A rigid transform of the plane. Points are complex numbers."""

import cmath
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PlanarPose:
    """A frame's ``position`` (m) and ``heading`` (rad) in its parent frame."""

    position: complex = 0j
    heading: float = 0.0

    def apply(self, points: Any) -> Any:
        """Return one point or an array of them, transformed from this frame into the parent."""
        return self.position + cmath.rect(1, self.heading) * points

    def compose(self, inner: "PlanarPose") -> "PlanarPose":
        """Return the pose ``inner``, which is given in this frame, in the parent frame."""
        heading = math.remainder(self.heading + inner.heading, math.tau)
        return PlanarPose(self.apply(inner.position), heading)

    def inverse(self) -> "PlanarPose":
        """Return the parent's pose in this frame."""
        return PlanarPose(-self.position * cmath.rect(1, -self.heading), -self.heading)

    def is_near(self, other: "PlanarPose", metres: float, radians: float) -> bool:
        """Whether the two poses differ by no more than this distance and this angle."""
        turn = math.remainder(self.heading - other.heading, math.tau)
        return abs(self.position - other.position) <= metres and abs(turn) <= radians
