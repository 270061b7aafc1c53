"""From what a robot reports, in a frame whose origin is known, to its pose in the world."""

import numpy as np

from decomp_lqr_ros.estimation.reports import FRAME, unframed
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import headings_of, rotated, wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

POSITION = slice(0, 3)
HEADING = 3
PLACE = slice(0, 4)
VELOCITY = slice(4, 7)
OTHER_VELOCITY = slice(7, 10)
QUATERNION = slice(10, 14)
SHIFT = slice(14, 18)
"""A pose's numbers. The other velocity is the twist, read in the frame that was not chosen.
The shift is the part of the place that came from corrections, and not from motion."""

_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_AT_START = 0.15  # m by which a robot that is placed by hand may miss its start pose


def in_world(numbers: Array, origins: Array, twist_frame: str) -> Array:
    """The poses of reports whose frames begin at ``origins``. One that is not finite stays so."""
    with np.errstate(all="ignore"):
        numbers = unframed(numbers, twist_frame)
        quaternion = numbers[:, 3:7]
        twist = numbers[:, 7:10]
        heading = headings_of(quaternion)
        is_level = not quaternion[:, :2].any()
        from_body = turned(twist, heading) if is_level else rotated(twist, quaternion)
        twists = (from_body, twist) if twist_frame == "body" else (twist, from_body)
        position, *velocities = turned(np.array([numbers[:, :3], *twists]), origins[:, 3])
        places = np.concatenate([position, heading[:, None]], axis=1) + origins
    return np.concatenate([places, *velocities, quaternion, 0 * origins], axis=1)


def apart(places: Array, others: Array) -> Array:
    """Places ``(..., 4)`` less the ``others``, with the heading the shorter way round."""
    offsets = places - others
    offsets[..., HEADING] = wrapped(offsets[..., HEADING])
    return offsets


def corrections(numbers: Array, before: Array) -> Array:
    """How far reports are moved by the change of their frames since the reports ``before``."""
    unmoved = numbers.copy()
    zero = np.zeros((len(numbers), 4))
    unmoved[:, FRAME] = before[:, FRAME]
    return apart(*(in_world(each, zero, "body")[:, PLACE] for each in (numbers, unmoved)))


def begins_at_start(report: Array, start: Array) -> bool:
    """Odometry that begins at the start pose, and not at zero, is in the world already."""
    return bool(lengths(start[:3]) > 2 * _AT_START and lengths(report[:2] - start[:2]) < _AT_START)


def measurements(poses: Array, twists: Array, dimensions: int) -> Array:
    """Poses as the filter's readings ``(2, k, axes)``, with velocities for the marked ``twists``.

    A pose that is tilted far has no heading to speak of.
    """
    z = np.full((2, len(poses), dimensions + 1), np.nan)
    z[0, :, :-1] = poses[:, :dimensions]
    np.copyto(z[1, :, :-1], poses[:, VELOCITY][:, :dimensions], where=twists[:, None])
    np.copyto(z[0, :, -1], poses[:, HEADING], where=lengths(poses[:, QUATERNION][:, :2]) < _TILTED)
    return z
