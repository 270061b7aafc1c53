"""A formation's motion as a sequence of poses, and of the robots' offsets from each."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.path import BEFORE_START
from decomp_lqr_ros.formation.search import STEP
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

LEAST_RADIUS = 0.1
"""Metres that a radian of turn counts for, even if no robot is that far from the origin."""

STILL = 1e-5
"""Metres, below which a motion is none."""

_MOST_POINTS = 1_000_000  # rows times robots, which bounds the memory for a large fleet
_BLEND = 0.3  # m over which one motion's direction fades into the next one's


@dataclass(frozen=True, eq=False)
class Keyframes:
    """A motion of the whole formation in k rows.

    Poses and offsets are interpolated linearly, so constant offsets make an exactly rigid motion.

    Attributes:
        poses: The shape's (x, y, z, heading), ``(k, 4)``.
        offsets: The robots' positions in the shape's frame, ``(k, N, dimensions)``.
        stations: Each row's place on the commanded path, as ``Path`` defines it.
        routed: The mask of the rows that belong to a route past walls.
    """

    poses: Array
    offsets: Array
    stations: Array
    routed: Array

    @classmethod
    def of(cls, poses: Array, offsets: Array, stations: Array | None = None) -> "Keyframes":
        """Keyframes that are not routed. ``offsets`` may be one row, for a rigid motion."""
        rows = len(poses)
        return cls(
            poses=poses,
            offsets=np.broadcast_to(offsets, (rows, *offsets.shape[-2:])),
            stations=np.full(rows, BEFORE_START) if stations is None else stations,
            routed=np.zeros(rows, bool),
        )

    @classmethod
    def joined(cls, *parts: "Keyframes") -> "Keyframes":
        """The rows of all ``parts``, as they are."""
        return cls(
            poses=np.concatenate([part.poses for part in parts]),
            offsets=np.concatenate([part.offsets for part in parts]),
            stations=np.concatenate([part.stations for part in parts]),
            routed=np.concatenate([part.routed for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.poses)

    def __getitem__(self, rows: slice) -> "Keyframes":
        return Keyframes(
            self.poses[rows], self.offsets[rows], self.stations[rows], self.routed[rows]
        )

    @cached_property
    def positions(self) -> Array:
        """The robots' positions in the world, ``(k, N, dimensions)``."""
        return placed(self.offsets, self.poses[:, None])

    @cached_property
    def metres(self) -> Array:
        """How far the motion has come at each row. Each step counts by its fastest robot."""
        steps = lengths(np.diff(self.positions, axis=0)).max(1)
        turns = LEAST_RADIUS * np.abs(np.diff(self.poses[:, 3]))
        return np.append(0, np.cumsum(np.maximum(steps, turns)))

    @property
    def is_rigid(self) -> bool:
        """Whether the robots keep their offsets throughout."""
        return bool(np.ptp(self.offsets, axis=0).max() < STILL)

    def ends_on(self, slots: Array, robots: Array) -> bool:
        """Whether the marked ``robots`` are on their ``slots`` in the last row."""
        return bool(np.abs(self.offsets[-1] - slots)[robots].max() < STILL)

    def at(self, rows: Array) -> "Keyframes":
        """The motion, interpolated at row numbers that need not be whole."""
        before = np.floor(rows).astype(int)
        after = np.minimum(before + 1, len(self) - 1)

        def between(values: Array) -> Array:
            share = (rows - before).reshape(-1, *[1] * (values.ndim - 1))
            return values[before] + share * (values[after] - values[before])

        return Keyframes(
            between(self.poses), between(self.offsets), between(self.stations), self.routed[before]
        )

    def resampled(self, step: float = STEP) -> "Keyframes":
        """The same motion, in rows that are evenly spaced along it, at most a ``step`` apart."""
        length = self.metres[-1]
        even = np.linspace(0, length, rows_for(length, self.offsets.shape[1], step))
        return self.at(np.interp(even, self.metres, np.arange(len(self))))

    def displaced(self, displacements: Array) -> "Keyframes":
        """The motion with the robots moved by world ``displacements (k, N, dimensions)``."""
        return replace(self, offsets=self.offsets + turned(displacements, -self.poses[:, 3:]))

    def reframed(self, poses: Array) -> "Keyframes":
        """The same positions, as offsets from other ``poses``."""
        poses = np.broadcast_to(poses, self.poses.shape)
        if np.array_equal(poses, self.poses):
            return self
        return replace(self, poses=poses, offsets=offsets_of(self.positions, poses[:, None]))

    def with_robots_at(self, robots: Array, positions: Array) -> "Keyframes":
        """The motion with the marked ``robots`` standing at their world ``positions``."""
        if not robots.any():
            return self
        standing = offsets_of(np.broadcast_to(positions, self.offsets.shape), self.poses[:, None])
        return replace(self, offsets=np.where(robots[:, None], standing, self.offsets))

    def then(self, later: "Keyframes", rounded: bool = True) -> "Keyframes":
        """These rows, and then those of a motion that begins where they end.

        If the corner is ``rounded``, the later motion sets out in this one's last direction, and
        fades into its own.
        """
        first = self.reframed(self.poses + (later.poses[0] - self.poses[-1]))
        blend = min(_BLEND, first.metres[-1], later.metres[-1] / 2)
        last_step = first.metres[-1] - first.metres[max(len(first) - 2, 0)]
        if rounded and min(blend, last_step) > STILL:
            steps = later.metres.clip(max=blend) / last_step
            weights = 1 - smoothstep(later.metres / blend)
            later = replace(
                later,
                poses=_faded(first.poses, later.poses, steps, weights),
                offsets=_faded(first.offsets, later.offsets, steps, weights),
            )
        return Keyframes.joined(first, later[1:])


def rows_for(metres: float, robots: int, step: float = STEP) -> int:
    """The number of rows for a motion of this length: one for each ``step``, if memory allows."""
    return min(math.ceil(metres / step), _MOST_POINTS // robots) + 2


def offsets_of(positions: Array, pose: Array) -> Array:
    """World ``positions`` in the frame of a ``pose``. It is the inverse of ``placed``."""
    return turned(positions - pose[..., : positions.shape[-1]], -pose[..., 3])


def smoothstep(shares: Array) -> Array:
    """Rises from 0 to 1 as the ``shares`` do, with no slope at either end."""
    shares = shares.clip(0, 1)
    return shares**2 * (3 - 2 * shares)


def _faded(earlier: Array, later: Array, steps: Array, weights: Array) -> Array:
    """``later``, mixed by ``weights`` with ``earlier`` carried straight on for so many steps."""
    by_row = (-1, *[1] * (later.ndim - 1))
    straight_on = earlier[-1] + steps.reshape(by_row) * (earlier[-1] - earlier[-2])
    return later + weights.reshape(by_row) * (straight_on - later)
