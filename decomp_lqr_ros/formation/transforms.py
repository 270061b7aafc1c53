"""Headings, vectors, and rigid transforms as a translation and a quaternion (x, y, z, w)."""

from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, lengths

IDENTITY = np.array([0, 0, 0, 0, 0, 0, 1.0])

_DEEPEST = 100  # links, beyond which a tree is taken to have a loop


def wrapped(angles: Array) -> Array:
    """Angles between −π and π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def facing(heading: Array, dimensions: int) -> Array:
    """Level unit vectors."""
    vectors = np.zeros((*np.shape(heading), dimensions))
    vectors[..., 0], vectors[..., 1] = np.cos(heading), np.sin(heading)
    return vectors


def limited(vectors: Array, limit: float | Array) -> Array:
    """Each of the ``vectors``, shortened to ``limit`` where it is longer."""
    return vectors * (limit / np.maximum(lengths(vectors)[..., None], limit))


def rotated(vectors: Array, quaternions: Array) -> Array:
    """Vectors ``(k, 3)`` turned by quaternions, which need not have length 1."""
    axis, w = quaternions[:, :3], quaternions[:, 3:]
    if not axis.any():
        return vectors
    twice = 2 * _cross(axis, vectors) / np.maximum((quaternions**2).sum(1, keepdims=True), 1e-300)
    return vectors + w * twice + _cross(axis, twice)


def composed(outer: Array, inner: Array) -> Array:
    """The poses ``inner (k, 7)``, given in the frames ``outer``, in those frames' parent."""
    outer, inner = np.broadcast_arrays(np.atleast_2d(outer), np.atleast_2d(inner))
    a, b = outer[:, 3:], np.where(inner[:, 3:].any(1, keepdims=True), inner[:, 3:], IDENTITY[3:])
    axis = a[:, 3:] * b[:, :3] + b[:, 3:] * a[:, :3] + _cross(a[:, :3], b[:, :3])
    w = a[:, 3] * b[:, 3] - (a[:, :3] * b[:, :3]).sum(1)
    return np.column_stack([outer[:, :3] + rotated(inner[:, :3], a), axis, w])


def inverted(transform: Array) -> Array:
    """The parent's pose in the child's frame."""
    back = transform[None, 3:] * [-1, -1, -1, 1]
    return np.concatenate([-rotated(transform[None, :3], back)[0], back[0]])


def transform_numbers(transform: Any) -> Array:
    """The numbers of a ``Transform`` message."""
    p, q = transform.translation, transform.rotation
    return np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w])


class TransformTree:
    """The latest transform of every frame, for bags and wherever tf2_ros is missing."""

    def __init__(self) -> None:
        self.links: dict[str, tuple[str, Array, float | None]] = {}

    def add(self, message: Any, static: bool) -> None:
        """Take in a ``TransformStamped``."""
        header, numbers = message.header, transform_numbers(message.transform)
        stamp = None if static else header.stamp.sec + 1e-9 * header.stamp.nanosec
        self.links[message.child_frame_id.lstrip("/")] = header.frame_id.lstrip("/"), numbers, stamp

    def lookup(self, frame: str, world: str) -> tuple[Array, float] | None:
        """``frame``'s pose in ``world``, and the stamp of its own nearest link that moves."""
        (root, pose, stamp), (other, origin, _) = self.to_root(frame), self.to_root(world)
        if root != other:
            return None
        return pose if other == world else composed(inverted(origin), pose)[0], stamp or 0.0

    def to_root(self, frame: str) -> tuple[str, Array, float | None]:
        """The root of a frame's tree, the frame's pose in it, and its stamp."""
        pose, stamp = None, None
        for _ in range(_DEEPEST):
            if frame not in self.links:
                break
            frame, link, time = self.links[frame]
            pose, stamp = link if pose is None else composed(link, pose)[0], stamp or time
        return frame, IDENTITY if pose is None else pose, stamp


def _cross(a: Array, b: Array) -> Array:
    """As ``np.cross``, which takes five times as long for a few vectors."""
    return a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
