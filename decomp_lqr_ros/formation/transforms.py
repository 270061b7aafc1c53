"""Headings, vectors, and rigid transforms as a translation and a quaternion (x, y, z, w)."""

from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, lengths

IDENTITY = np.array([0, 0, 0, 0, 0, 0, 1.0])

_DEEPEST = 100  # links, beyond which a tree is taken to have a loop


def wrapped(angles: Array) -> Array:
    """The ``angles`` in radians, brought between −π and π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def facing(heading: Array, dimensions: int) -> Array:
    """The horizontal unit vectors ``(..., dimensions)`` that point along each ``heading``."""
    vectors = np.zeros((*np.shape(heading), dimensions))
    vectors[..., 0] = np.cos(heading)
    vectors[..., 1] = np.sin(heading)
    return vectors


def headings_of(quaternions: Array) -> Array:
    """The yaw of one or several quaternions, which need not have length 1; 0 for all zeros."""
    x, y, z, w = quaternions.T
    # The turned x axis as the complex number X + iY. A quaternion's length only scales it.
    forward = (w + 1j * z) ** 2 + (x + 1j * y) ** 2
    return np.arctan2(forward.imag, forward.real)


def limited(vectors: Array, limit: float | Array) -> Array:
    """Each of the ``vectors``, shortened to ``limit`` where it is longer."""
    return vectors * (limit / np.maximum(lengths(vectors)[..., None], limit))


def rotated(vectors: Array, quaternions: Array) -> Array:
    """Vectors ``(k, 3)`` turned by quaternions, which need not have length 1."""
    axis = quaternions[:, :3]
    w = quaternions[:, 3:]
    if not axis.any():
        return vectors
    # v + w·t + axis × t, where t = 2·(axis × v) / |q|².
    twice = 2 * _cross(axis, vectors) / np.maximum((quaternions**2).sum(1, keepdims=True), 1e-300)
    return vectors + w * twice + _cross(axis, twice)


def composed(outer: Array, inner: Array) -> Array:
    """The poses ``inner (k, 7)``, given in the frames ``outer``, in those frames' parent."""
    outer, inner = np.broadcast_arrays(np.atleast_2d(outer), np.atleast_2d(inner))
    # The rotation is the quaternion product a·b. An unset b, all zeros, means no rotation.
    a = outer[:, 3:]
    b = np.where(inner[:, 3:].any(1, keepdims=True), inner[:, 3:], IDENTITY[3:])
    axis = a[:, 3:] * b[:, :3] + b[:, 3:] * a[:, :3] + _cross(a[:, :3], b[:, :3])
    w = a[:, 3] * b[:, 3] - (a[:, :3] * b[:, :3]).sum(1)
    return np.column_stack([outer[:, :3] + rotated(inner[:, :3], a), axis, w])


def inverted(transform: Array) -> Array:
    """The parent's pose in the child's frame."""
    back = transform[None, 3:] * [-1, -1, -1, 1]
    return np.concatenate([-rotated(transform[None, :3], back)[0], back[0]])


def transform_numbers(transform: Any) -> Array:
    """The numbers of a ``Transform`` message."""
    p = transform.translation
    q = transform.rotation
    return np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w])


class TransformTree:
    """The latest transform of every frame, whatever its stamp.

    Robots with a tree of their own have the same frame names, so theirs are stored as
    ``<robot>/<frame>``. Only the ``world`` and REP 105's global frames are shared.
    """

    def __init__(self, world: str) -> None:
        # For each child frame: its parent, its pose in that, and the stamp, or None if static.
        self.links: dict[str, tuple[str, Array, float | None]] = {}
        self._shared = (world, "map", "world", "earth")

    def add(self, message: Any, static: bool, robot: str = "") -> str:
        """Take in a ``TransformStamped`` from a ``robot``'s tree, or the common one.

        Return the name of its child frame.
        """
        header = message.header
        numbers = transform_numbers(message.transform)
        stamp = None if static else header.stamp.sec + 1e-9 * header.stamp.nanosec
        parent = self._qualified(header.frame_id, robot)
        child = self._qualified(message.child_frame_id, robot)
        self.links[child] = parent, numbers, stamp
        return child

    def named(self, frame: str, robot: str) -> str:
        """The frame that a ``robot`` means by this name."""
        own = self._qualified(frame, robot)
        return own if own in self.links else frame.lstrip("/")

    def odometry_frame(self, frame: str) -> str | None:
        """The frame above this one whose name says that it is odometry's."""
        for _ in range(_DEEPEST):
            if frame not in self.links:
                break
            frame, _, _ = self.links[frame]
            if "odom" in frame.rpartition("/")[2]:
                return frame
        return None

    def lookup(self, frame: str, world: str) -> tuple[Array, float] | None:
        """``frame``'s pose in ``world``, and the stamp of its own nearest link that moves.

        The stamp is 0 if all its links are static. Returns None if the frames are not connected.
        """
        root, pose, stamp = self._towards(frame, world)
        world_root, world_pose, _ = self._towards(world, root)
        if root != world_root:
            return None
        if root != world:  # the world is on another branch, not above the frame
            pose = composed(inverted(world_pose), pose)[0]
        return pose, stamp or 0.0

    def _qualified(self, frame: str, robot: str) -> str:
        """The name under which a frame of this ``robot``'s tree is stored."""
        frame = frame.lstrip("/")
        plain = (
            not robot or frame in self._shared or frame.startswith(f"{robot}/") or frame == robot
        )
        return frame if plain else f"{robot}/{frame}"

    def _towards(self, frame: str, goal: str) -> tuple[str, Array, float | None]:
        """The ``goal`` or else the root above a frame, the frame's pose in it, and its stamp."""
        pose = None
        stamp = None
        for _ in range(_DEEPEST):
            if frame == goal or frame not in self.links:
                break
            frame, link, time = self.links[frame]
            pose = link if pose is None else composed(link, pose)[0]
            stamp = stamp or time  # the first link that is not static gives the stamp
        return frame, IDENTITY if pose is None else pose, stamp


def _cross(a: Array, b: Array) -> Array:
    """As ``np.cross``, which takes five times as long for a few vectors."""
    return a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
