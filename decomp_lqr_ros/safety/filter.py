"""The safety filter: the list of barriers, and the one rule against deadlocks."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, dots
from decomp_lqr_ros.safety.barrier import Constraints, Gaps, Scene
from decomp_lqr_ros.safety.qp import nearest_safe
from decomp_lqr_ros.safety.robots import downwash_gaps, robot_gaps
from decomp_lqr_ros.safety.scans import scan_gaps
from decomp_lqr_ros.safety.walls import wall_gaps

BARRIERS = (robot_gaps, downwash_gaps, wall_gaps, scan_gaps)

_HELD_UP = 0.5  # of the wanted progress
_ASIDE = 0.25  # of the wanted input, at which a robot is sliding along one side
_DETOUR = np.radians(65)  # short of a right angle, so that the robot still presses on
_JAMMED = 0.05  # of the progress along a detour


def gaps_in(scene: Scene) -> Gaps:
    """The gaps of all barriers."""
    parts = [gaps for barrier in BARRIERS if (gaps := barrier(scene))]
    return Gaps.joined(parts, scene.points.shape[1])


def safe_inputs(
    wanted: Array, constraints: Constraints, limit: Array, brake: Array, astray: Array
) -> Array:
    """The nearest safe inputs. A robot that is ``astray`` and hardly gets on goes round.

    It takes the side that it is on already. If that is jammed too it goes straight to its right,
    so that robots which meet from all sides make a roundabout.
    """
    u = nearest_safe(wanted, constraints, limit, brake)
    if not astray.any():
        return u
    wanted = limited(wanted, limit[:, None])
    squares = dots(wanted, wanted)
    if not (blocked := astray & (dots(u, wanted) < _HELD_UP * squares)).any():
        return u
    left = wanted[:, 0] * u[:, 1] - wanted[:, 1] * u[:, 0] > _ASIDE * squares
    for angle in (np.where(left, _DETOUR, -_DETOUR), -np.pi / 2):
        aim = turned(wanted, angle)
        aim[:, 0] += wanted[:, 2:].sum(1) / 2  # straight up or down has no right-hand side
        u = nearest_safe(np.where(blocked[:, None], aim, u), constraints, limit, brake)
        if not (blocked := blocked & (dots(u, aim) < _JAMMED * squares)).any():
            break
    return u
