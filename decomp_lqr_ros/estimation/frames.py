"""Transforms what a robot reports, in a frame whose origin is known, to its pose in the world."""

import numpy as np

from decomp_lqr_ros.estimation.reports import FRAME, LINEAR, ORIENTATION, XYZ, unframed
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import headings_of, rotated, wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

# The columns of a pose in the world.
POSITION = slice(0, 3)  # m
HEADING = 3  # rad
PLACE = slice(0, 4)  # the position and the heading
VELOCITY = slice(4, 7)  # m/s, with the twist read in the frame that the scenario names
OTHER_VELOCITY = slice(7, 10)  # with the twist read in the other frame, to find that mistake
QUATERNION = slice(10, 14)  # as it was reported
SHIFT = slice(14, 18)  # the part of the place that came from corrections, and not from motion

_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_AT_START = 0.15  # m by which a robot that is placed by hand may miss its start pose


def in_world(numbers: Array, origins: Array, twist_frame: str) -> Array:
    """Return the poses ``(k, 18)`` of reports whose frames begin at the places ``origins (k, 4)``.

    Their shift is zero. A report that is not finite gives a pose that is not.
    """
    with np.errstate(all="ignore"):
        numbers = unframed(numbers, twist_frame)
        quaternion = numbers[:, ORIENTATION]
        twist = numbers[:, LINEAR]
        heading = headings_of(quaternion)
        is_level = not quaternion[:, :2].any()
        from_body = turned(twist, heading) if is_level else rotated(twist, quaternion)
        twists = (from_body, twist) if twist_frame == "body" else (twist, from_body)
        vectors = np.array([numbers[:, XYZ], *twists])
        position, velocity, other_velocity = turned(vectors, origins[:, HEADING])
        places = np.concatenate([position, heading[:, None]], axis=1) + origins
    shift = np.zeros(origins.shape)
    return np.concatenate([places, velocity, other_velocity, quaternion, shift], axis=1)


def apart(places: Array, others: Array) -> Array:
    """Return ``places (..., 4)`` less the ``others``, with the heading wrapped to ±π."""
    offsets = places - others
    offsets[..., HEADING] = wrapped(offsets[..., HEADING])
    return offsets


def corrections(numbers: Array, before: Array) -> Array:
    """Return how far ``(k, 4)`` reports are moved by their frames' change since ``before``."""
    in_old_frame = numbers.copy()
    in_old_frame[:, FRAME] = before[:, FRAME]
    origins = np.zeros((len(numbers), 4))
    new_places = in_world(numbers, origins, "body")[:, PLACE]
    old_places = in_world(in_old_frame, origins, "body")[:, PLACE]
    return apart(new_places, old_places)


def begins_at_start(report: Array, start: Array) -> bool:
    """Return whether odometry begins at the ``start (4,)``, not at zero, so is in the world."""
    start_differs_from_zero = lengths(start[POSITION]) > 2 * _AT_START
    return bool(start_differs_from_zero and lengths(report[:2] - start[:2]) < _AT_START)


def measurements(poses: Array, twists: Array, dimensions: int) -> Array:
    """Return poses as the filter's readings ``(2, k, axes)``, with NaN for what is not measured.

    Only the robots in the mask ``twists (k,)`` get velocities. A pose that is tilted far has no
    heading to speak of.
    """
    z = np.full((2, len(poses), dimensions + 1), np.nan)
    position, velocity = z
    is_upright = lengths(poses[:, QUATERNION][:, :2]) < _TILTED
    position[:, :-1] = poses[:, :dimensions]
    np.copyto(position[:, -1], poses[:, HEADING], where=is_upright)
    np.copyto(velocity[:, :-1], poses[:, VELOCITY][:, :dimensions], where=twists[:, None])
    return z
