"""What a frame of the journal says of goals, faults and obstacles, which seldom change."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.run_folder.journal import MOST_DRAWN

_REFRESH_SECONDS = 2.0  # for the route and the obstacles, which change a little at every tick
_SEEN_CELL = 0.1  # m
_MOST_SEEN = 600  # cells
_MOST_POINTS = 50  # of a route or a path


class Scenery:
    """Gives each of the journal's ``LASTING`` keys only when its value has changed.

    ``unmapped`` are the simulator's obstacles that the fleet is not told of.
    """

    def __init__(self, unmapped: Sequence[dict[str, Any]]) -> None:
        self._unmapped = list(unmapped)
        self._written: dict[str, Any] = {}
        self._refreshed = -math.inf

    def changes(self, status: Status, simulated: bool) -> dict[str, Any]:
        """Return the keys that the frame of this ``status`` has to carry."""
        guided = status.guided
        has_goal = guided.lead in ("goal", "path")
        present: dict[str, Any] = {
            "troubles": [
                [int(robot), text] for robot, text in status.troubles.items() if robot < MOST_DRAWN
            ],
            "goal": guided.waypoints[-1].round(3).tolist() if has_goal else [],
        }
        if simulated:
            present["true_obstacles"] = self._unmapped

        has_new_goal = present["goal"] != self._written.get("goal")
        has_new_route = len(guided.route) > 0 and not self._written.get("route")
        is_due = status.time >= self._refreshed + _REFRESH_SECONDS
        if has_new_goal or has_new_route or is_due:
            self._refreshed = status.time
            present["route"] = _spread(guided.route, _MOST_POINTS).round(2).tolist()
            present["seen"] = _coarse(status.world.seen).round(2).tolist()

        changed = {key: value for key, value in present.items() if value != self._written.get(key)}
        self._written |= changed
        return changed


def _coarse(cells: Array) -> Array:
    """Return complex ``cells`` as points ``(k, 2)`` of a coarser grid."""
    coarse = _SEEN_CELL * np.unique(np.round(cells / _SEEN_CELL))
    return _spread(np.column_stack([coarse.real, coarse.imag]), _MOST_SEEN)


def _spread(points: Array, most: int) -> Array:
    """Return at ``most`` so many of the ``points``, with the first and the last."""
    if len(points) <= most:
        return points
    return points[np.linspace(0, len(points) - 1, most).round().astype(int)]
