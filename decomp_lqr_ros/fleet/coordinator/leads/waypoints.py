"""Leads by goals: one, or several in turn."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.leads.lead import Lead
from decomp_lqr_ros.fleet.coordinator.navigator import Navigator
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.lqr.matrices import Array, lengths

_PASSED = 0.1  # m at least, within which a waypoint counts as passed


class Waypoints(Lead):
    """Heads for ``poses (k, 4)``, and for the next before the reference would slow down.

    ``left`` counts those that are not passed yet.
    """

    def __init__(self, poses: Array, reference: Reference, navigator: Navigator) -> None:
        self.name, self.poses, self.left = "path" if len(poses) > 1 else "goal", poses, len(poses)
        self._reference, self._navigator = reference, navigator
        navigator.head_for(poses[0])

    @property
    def distance(self) -> float:
        """The metres that are left."""
        later = lengths(np.diff(self.poses[-self.left :, :3], axis=0)).sum()
        waiting = lengths((self.poses[-self.left] - self._reference.goal)[:3])
        return self._reference.remaining + float(later + waiting)

    def feed(self, seconds: float, positions: Array) -> None:
        reference, before = self._reference, self.left
        if reference.route or self._navigator.busy:
            return
        near = max(_PASSED, reference.speed * max(reference.speed / reference.acceleration, 0.5))
        while self.left > 1 and lengths((self.poses[-self.left] - reference.pose)[:3]) < near:
            self.left -= 1
        if self.left < before:
            self._navigator.head_for(self.poses[-self.left])
