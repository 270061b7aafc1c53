"""One trial of a lidar's mount: how well an earlier scan's features are found in a later scan.

A trial carries the features on under each hypothesis about the mount. The world stands still, and
teammates move as their poses say. In shapes, H counts the hypotheses and F the features.
"""

import math
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.scan import View, distances_to, planar
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import PERSON, Known

YAW_STEP = math.radians(15)
"""The angle between the yaws that are tried, in rad."""

_LEVER = 0.4  # m of motion that a radian counts as
_RANGE = 3.0  # m within which features are taken
_MOST_BLOBS = 12  # nearest ones that are taken
_MOST_SAMPLES = 40  # points that are taken of surfaces
_BLOB_WEIGHT = 1.0
_SAMPLE_WEIGHT = 0.25
_NOISE = 0.03  # m within which a feature is found, at least
_SLIP = 0.08  # share of the motion that is allowed beyond that
_ON_TEAMMATE = 0.1  # m beyond its radius, within which a feature is a teammate
_ON_TEAMMATE_ANGLE = 0.15  # rad that are allowed beyond that
_ON_MAP = 0.1  # m within which a feature is a wall of the map
_ON_MAP_ANGLE = 0.13  # rad that are allowed beyond that


@dataclass(frozen=True)
class Hypothesis:
    """How a lidar and its robot's wheels may differ from what tf and odometry say.

    Attributes:
        mirrored: Whether the scan is mirrored, as from a lidar upside down.
        yaw: The angle by which it is turned after that, in rad.
        distance_scale: The true distance over the one that odometry counts.
        turn_scale: The true turn over the one that odometry counts.
    """

    mirrored: bool = False
    yaw: float = 0.0
    distance_scale: float = 1.0
    turn_scale: float = 1.0


class Hypotheses:
    """H hypotheses, with each attribute of ``Hypothesis`` as a column ``(H, 1)``."""

    def __init__(self, hypotheses: list[Hypothesis]) -> None:
        self.mirrored = np.array([[each.mirrored] for each in hypotheses])
        self.yaw = np.array([[each.yaw] for each in hypotheses])
        self.distance_scale = np.array([[each.distance_scale] for each in hypotheses])
        self.turn_scale = np.array([[each.turn_scale] for each in hypotheses])

    def to_true(self, seen: Array) -> Array:
        """Return where points truly are ``(H, F)``, from the sensor, that are ``seen`` there."""
        return np.where(self.mirrored, seen.conj(), seen) * np.exp(1j * self.yaw)

    def to_seen(self, true: Array) -> Array:
        """Return where points are seen ``(H, F)``, given their ``true`` offsets from the sensor."""
        turned = true * np.exp(-1j * self.yaw)
        return np.where(self.mirrored, turned.conj(), turned)


AS_GIVEN = Hypotheses([Hypothesis()])
"""The one hypothesis that tf and odometry are exactly right."""


@dataclass(frozen=True, eq=False)
class Keyframe:
    """An earlier scan that later ones are compared with.

    Attributes:
        view: That scan.
        known: What was known when it was taken.
        features: ``(F,)`` points from the sensor, along the robot's axes, in m.
        on_surface: ``(F,)`` mask of the features that are samples of surfaces. The rest are blobs.
    """

    view: View
    known: Known
    features: Array
    on_surface: Array

    @classmethod
    def of(cls, view: View, known: Known) -> "Keyframe":
        """Return a view's keyframe. A blob's most central point stands for it."""
        returns = view.scan.returns
        labels = view.blobs.label
        near = np.abs(returns) < _RANGE
        on_surface = (view.blobs.width[labels] > PERSON) & ~known.teammates.explain(view.points)
        samples = returns[near & on_surface]
        stride = max(math.ceil(len(samples) / _MOST_SAMPLES), 1)
        samples = samples[::stride]

        rays = np.flatnonzero(near & ~on_surface)
        off_centre = np.abs(view.points - view.blobs.centre[labels])
        rays = rays[np.argsort(off_centre[rays])]
        _, most_central = np.unique(labels[rays], return_index=True)
        blobs = returns[rays[most_central]]
        blobs = blobs[np.argsort(np.abs(blobs))[:_MOST_BLOBS]]
        features = np.append(blobs, samples)
        return cls(view, known, features, on_surface=np.arange(len(features)) >= len(blobs))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Masks ``(..., F)`` of the features that are ``found``, and whose place is seen ``empty``.

    A feature that is neither is hidden.
    """

    found: Array
    empty: Array

    @property
    def points(self) -> Array:
        """The points ``(..., F)`` that each feature earns: 1 if found, −1 if empty, and else 0."""
        return np.select([self.found, self.empty], [1.0, -1.0], 0.0)

    def best(self, weights: Array) -> "Outcomes":
        """Return the outcomes ``(F,)`` of the hypothesis with the most points by ``weights``."""
        row = (self.points @ weights).argmax()
        return Outcomes(self.found[row], self.empty[row])


class Trial:
    """Compares a ``keyframe`` with a later ``view``, at which this is ``known``.

    Attributes:
        step: The robot's complex displacement between the two by its odometry, in m.
        turn: Its turn, in rad.
        on_surface: ``(F,)`` mask of the features that are samples of surfaces.
    """

    def __init__(self, keyframe: Keyframe, view: View, known: Known) -> None:
        earlier = keyframe.view
        self.step = view.position - earlier.position - (known.shift - keyframe.known.shift)
        turn = view.heading - earlier.heading - (known.turn - keyframe.known.turn)
        self.turn = float(wrapped(np.array(turn)))
        self.on_surface = keyframe.on_surface
        self._features = keyframe.features
        self._earlier = earlier
        self._earlier_teammates = keyframe.known.teammates
        self._view = view
        self._known = known

        # The teammates that are known at both times, and were in range at the first.
        then = keyframe.known.teammates
        now = known.teammates
        _, before, after = np.intersect1d(then.robots, now.robots, return_indices=True)
        near = np.abs(then.places[before] - earlier.origin) < _RANGE + then.sizes[before]
        self._robots = then.robots[before[near]]
        self._places = then.places[before[near]]
        self._sizes = then.sizes[before[near]]
        self._their_steps = now.places[after[near]] - self._places

    @property
    def own_motion(self) -> float:
        """The metres that the robot has moved, or that its turn counts as."""
        return max(abs(self.step), _LEVER * abs(self.turn))

    @property
    def motion(self) -> float:
        """The most metres that the robot or a teammate has moved."""
        return float(np.abs(self._their_steps).max(initial=self.own_motion))

    def weights(self) -> Array:
        """Return the features' weights ``(F,)``, which are zero outside the field of view."""
        view = self._view
        (expected,) = self._expected(AS_GIVEN, AS_GIVEN)
        in_view = view.covers(view.origin + view.turn * expected)
        return np.where(in_view, np.where(self.on_surface, _SAMPLE_WEIGHT, _BLOB_WEIGHT), 0)

    def outcomes(self, mounts: Hypotheses, knocked: bool = False) -> Outcomes:
        """Return which features ``(H, F)`` are where each of the ``mounts`` predicts them.

        A lidar that was ``knocked`` has had these mounts only since the keyframe.
        """
        earlier = self._earlier
        view = self._view
        expected = self._expected(AS_GIVEN if knocked else mounts, mounts)
        angle = view.scan.step + view.blur + earlier.blur + _SLIP / 2 * abs(self.turn)
        if knocked:
            angle += YAW_STEP / 2
        metres = _NOISE + _SLIP * abs(self.step) + self._known.error + view.smear + earlier.smear
        found = distances_to(expected, view.scan.returns) < metres + angle * np.abs(self._features)
        empty = np.zeros_like(found)
        empty[~found] = view.sees_through(view.origin + view.turn * expected[~found], _NOISE)
        return Outcomes(found, empty)

    def shares_on_map(self, mounts: Hypotheses) -> Array:
        """Return the share ``(H,)`` of the surfaces' samples that lie on a wall of the map."""
        walls = self._known.walls
        if not (len(walls.points) and self.on_surface.any()):
            return np.zeros(len(mounts.yaw))
        samples = self._in_world(mounts)[:, self.on_surface]
        ranges = np.abs(self._features[self.on_surface])
        allowed = _ON_MAP + 2 * self._known.error + _ON_MAP_ANGLE * ranges
        return (np.abs(walls.clearance(planar(samples))) < allowed).mean(1)

    def teammates_found(self, mounts: Hypotheses, robots: set[int]) -> Array:
        """Return how many ``(H,)`` of these ``robots`` have a blob where they must be."""
        on_them = self._on_teammates(mounts)[..., np.isin(self._robots, list(robots))]
        return on_them.any(1).sum(1)

    def refuted_by_teammates(self, mounts: Hypotheses) -> Array:
        """Return the mask ``(H,)`` of the mounts that find fewer teammates than the given one.

        That counts only if the given mount finds at least two, and no other finds more.
        """
        everyone = set(self._robots.tolist())
        (given,) = self.teammates_found(AS_GIVEN, everyone)
        theirs = self.teammates_found(mounts, everyone)
        return (theirs < given) & (given >= max(theirs.max(), 2))

    def teammates_unseen(self) -> set[int]:
        """Return the robots whose places the rays pass through, by the mount as it is given."""
        teammates = self._earlier_teammates
        return set(teammates.robots[teammates.unseen_in(self._earlier)].tolist())

    def teammates_seen(self) -> set[int]:
        """Return the robots that have a blob where they must be, by the mount as it is given."""
        (on_teammates,) = self._on_teammates(AS_GIVEN)
        return set(self._robots[on_teammates.any(0)].tolist())

    def _expected(self, before: Hypotheses, mounts: Hypotheses) -> Array:
        """Return where the sensor should now see the features, if its mount was ``before``."""
        points = self._in_world(before)
        points = points + mounts.distance_scale * self._steps_with_teammates(points, before)
        position = self._earlier.position + mounts.distance_scale * self.step
        turn = self._earlier.turn * np.exp(1j * mounts.turn_scale * self.turn)
        return mounts.to_seen((points - position) / turn - self._view.scan.mount)

    def _on_teammates(self, mounts: Hypotheses) -> Array:
        """Return the mask ``(H, F, teammates)`` of the blobs that lie on each teammate."""
        ranges = np.abs(self._features)[:, None]
        allowed = _ON_TEAMMATE + _ON_TEAMMATE_ANGLE * ranges + self._sizes
        near = np.abs(self._in_world(mounts)[..., None] - self._places) < allowed
        return near & ~self.on_surface[:, None]

    def _in_world(self, mounts: Hypotheses) -> Array:
        """Return where the features were in the world, ``(H, F)``."""
        return self._earlier.origin + self._earlier.turn * mounts.to_true(self._features)

    def _steps_with_teammates(self, points: Array, mounts: Hypotheses) -> Array:
        """Return the step ``(H, F)`` of the teammate that each point lies on, or zero."""
        if not len(self._places):
            return np.zeros_like(points)
        nearest = (np.abs(points[..., None] - self._places) - self._sizes).argmin(-1)
        return np.where(self._on_teammates(mounts).any(-1), self._their_steps[nearest], 0)
