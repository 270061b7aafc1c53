"""The safety filter: the list of barriers, and the one rule against deadlocks."""

from importlib import import_module

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, dots
from decomp_lqr_ros.safety.barrier import Constraints, Gaps, Scene
from decomp_lqr_ros.safety.qp import nearest_safe

BARRIERS = (
    "robots",
    "downwash",
    "walls",
    "scans",
)
"""The files of this folder that are barriers. Each has a function ``gaps(scene)``."""

# Imported by name, so that a new barrier takes one line above and no import.
_GAP_FUNCTIONS = [import_module(f"decomp_lqr_ros.safety.{name}").gaps for name in BARRIERS]

_BLOCKED_BELOW = 0.5  # share of the wanted progress
_SLIDING_ABOVE = 0.25  # share of the wanted input that the filter has turned sideways
_DETOUR = np.radians(65)  # short of a right angle, so that the robot still presses on
_JAMMED_BELOW = 0.05  # share of the wanted progress along a detour


def gaps_in(scene: Scene) -> Gaps:
    """Return the gaps of all barriers."""
    parts = [gaps(scene) for gaps in _GAP_FUNCTIONS]
    return Gaps.joined([part for part in parts if part is not None], scene.points.shape[1])


def safe_inputs(
    wanted: Array, constraints: Constraints, limit: Array, brake: Array, may_detour: Array
) -> Array:
    """Return the safe inputs ``(R, dimensions)`` nearest to the ``wanted`` ones, or to a detour.

    A robot that hardly gets on goes round the obstacle, on the side that it is sliding to already.
    If that is jammed too it goes straight to its right, so that robots which meet from all sides
    make a roundabout.

    Args:
        wanted: ``(R, dimensions)`` inputs, already saturated, against which progress is measured.
        constraints: What the barriers allow.
        limit: ``(R,)`` largest lengths of the inputs.
        brake: ``(R, dimensions)`` inputs to aim for where the constraints cannot all be met.
        may_detour: ``(R,)`` mask of the robots that may go round.
    """
    u = nearest_safe(wanted, constraints, limit, brake)
    full_progress = dots(wanted, wanted)
    blocked = may_detour & (dots(u, wanted) < _BLOCKED_BELOW * full_progress)
    if not blocked.any():
        return u
    leftwards = wanted[:, 0] * u[:, 1] - wanted[:, 1] * u[:, 0]
    first_detour = np.where(leftwards > _SLIDING_ABOVE * full_progress, _DETOUR, -_DETOUR)
    for angle in (first_detour, -np.pi / 2):
        aim = turned(wanted, angle)
        aim[:, 0] += wanted[:, 2:].sum(1) / 2  # straight up or down has no right-hand side
        u = nearest_safe(np.where(blocked[:, None], aim, u), constraints, limit, brake)
        blocked &= dots(u, aim) < _JAMMED_BELOW * full_progress
        if not blocked.any():
            break
    return u
