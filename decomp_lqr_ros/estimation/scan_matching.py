"""The poses that one standing robot may have in another's frame, by their scans.

Each hypothesis is a mutual sighting: both see a landmark at one range, and take it for the other
robot. ICP refines it. Free space refutes it, and what else both robots see confirms it.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.planar_pose import PlanarPose
from decomp_lqr_ros.estimation.scan import planar
from decomp_lqr_ros.estimation.still_scan import StillScan
from decomp_lqr_ros.lqr.matrices import Array

REFUTING_POINTS = 3
"""Points in the other robot's free space, from which a pose is ruled out."""

_UNEQUAL_RANGES = 0.25  # m by which the two ranges of a mutual sighting may differ
_GATES = (0.4, 0.4, 0.25, 0.25, 0.15, 0.15, 0.1, 0.1)  # m between paired points, by ICP iteration
_PARALLEL = 0.9  # the cosine of the largest angle between paired walls
_WALL_SIGMA = 0.03  # m, the standard deviation of a wall's point
_CENTRE_SIGMA = 0.02  # m, for the centre of a thin landmark
_SIGMA_BY_WIDTH = 0.05  # of a landmark's width, since its shape is unknown
_MOST_SIGMAS = 2.5  # by which two sights of one thing may differ
_CLEARANCE = 0.08  # m of free space around a point that is seen through
_BODY = 0.35  # m around a robot, where the other's points may be on the robot itself
_LEAST_OVERLAP = 0.9  # of the points that both robots should see
_FEWEST_ACROSS = 8  # wall points that hold a pose in one direction
_MOST_HEADING_SIGMA = 0.035  # rad
_SAME_POSITION = 0.15  # m by which two matches may differ and be one
_SAME_HEADING = 0.1  # rad, likewise
_THINNEST_ROBOT = 0.06  # m across: a lidar's own housing


@dataclass(frozen=True)
class Match:
    """A pose of the second robot in the first's frame, which their scans do not rule out.

    Attributes:
        pose: That pose.
        sighting: The index of the landmark that each of the two takes for the other.
        confirmed: Whether the scans also agree in more than that sighting.
        heading_sigma: The standard deviation of the pose's heading, in rad.
    """

    pose: PlanarPose
    sighting: tuple[int, int]
    confirmed: bool
    heading_sigma: float


@dataclass(frozen=True, eq=False)
class _Pairs:
    """k corresponding points of two scans, each in its own robot's frame.

    Attributes:
        second: ``(k,)`` points of the second robot.
        first: ``(k,)`` points of the first robot.
        directions: ``(k,)`` unit directions along which each pair's error counts.
        sigmas: ``(k,)`` standard deviations of those errors, in m.
    """

    second: Array
    first: Array
    directions: Array
    sigmas: Array

    @classmethod
    def of_points(cls, second: Array, first: Array, sigmas: Array) -> "_Pairs":
        """Pairs whose whole error counts: each is listed once along x, and once along y."""
        directions = np.repeat([1, 1j], len(first))
        return cls(np.tile(second, 2), np.tile(first, 2), directions, np.tile(sigmas, 2))

    def residuals(self, pose: PlanarPose) -> Array:
        """The errors at this pose, in standard deviations."""
        return _along(pose.apply(self.second) - self.first, self.directions) / self.sigmas

    def jacobian(self, pose: PlanarPose) -> Array:
        """The derivatives ``(k, 3)`` of the residuals by x, y and the heading."""
        by_heading = _along(1j * (pose.apply(self.second) - pose.position), self.directions)
        return np.column_stack([planar(self.directions), by_heading]) / self.sigmas[:, None]


def matches(first: StillScan, second: StillScan) -> list[Match]:
    """Return every mutual sighting that the two scans do not rule out."""
    ranges_first = np.abs(first.landmarks - _visible_centre(first))
    ranges_second = np.abs(second.landmarks - _visible_centre(second))
    equal = np.abs(ranges_first[:, None] - ranges_second) < _UNEQUAL_RANGES
    tried = (
        _match(first, second, (first_landmark, second_landmark))
        for first_landmark, second_landmark in np.argwhere(equal).tolist()
    )
    return [match for match in tried if match]


def is_same_pose(one: PlanarPose, other: PlanarPose) -> bool:
    """Whether two poses differ by no more than the error of a match."""
    return one.is_near(other, metres=_SAME_POSITION, radians=_SAME_HEADING)


def refined_without_sighting(
    first: StillScan, second: StillScan, pose: PlanarPose, width: float
) -> PlanarPose | None:
    """Return the second robot's pose after ICP from ``pose``, or None if the scans rule it out.

    The robots appear about ``width`` metres wide, where they are seen.
    """
    for gate in _GATES:
        walls = _wall_pairs(first, second, pose, gate)
        landmarks = _landmark_pairs(first, second, pose, gate)
        pose, _ = _gauss_newton_step([walls, landmarks], pose)
    wide, _ = conflicts(first, second, pose)
    if wide >= REFUTING_POINTS or abs(pose.position) < _SAME_POSITION:
        return None
    if _misses(first, second, pose, width) or _misses(second, first, pose.inverse(), width):
        return None
    return pose


def conflicts(first: StillScan, second: StillScan, pose: PlanarPose) -> tuple[int, int]:
    """Count the points that lie where the other robot saw through, with the second at ``pose``.

    The first count is of objects too wide to slip between two rays, and the second of the rest.
    """
    wide = 0
    thin = 0
    for viewer, other, placed in ((first, second, pose), (second, first, pose.inverse())):
        points = placed.apply(other.view.points)
        apart = np.abs(points) > _BODY
        through = viewer.view.sees_through(points[apart], _CLEARANCE)
        ray_spacing = np.abs(points[apart] - viewer.view.origin) * viewer.view.scan.step
        is_wide = other.extents[apart] > ray_spacing
        wide += int((through & is_wide).sum())
        thin += int((through & ~is_wide).sum())
    return wide, thin


def _match(first: StillScan, second: StillScan, sighting: tuple[int, int]) -> Match | None:
    """The pose that follows from one mutual sighting, or None if the scans rule it out."""
    mutual, pose = _mutual_sighting(first, second, sighting)
    for gate in _GATES:
        walls = _wall_pairs(first, second, pose, gate)
        landmarks = _landmark_pairs(first, second, pose, gate, sighting)
        pose, covariance = _gauss_newton_step([mutual, walls, landmarks], pose)
    if np.abs(pose.apply(mutual.second) - mutual.first).max() > _UNEQUAL_RANGES:
        return None
    wide, thin = conflicts(first, second, pose)
    if wide >= REFUTING_POINTS:
        return None
    along_x, along_y = _agreeing(landmarks, pose).reshape(2, -1)
    shared_landmarks = (along_x & along_y).sum()
    shared_normals = walls.directions[_agreeing(walls, pose)]
    shared = shared_landmarks + len(shared_normals)
    heading_sigma = float(np.sqrt(covariance[2, 2]))
    confirmed = (
        wide == 0
        and _agreeing(mutual, pose).all()
        and (shared_landmarks > 0 or _constrain_every_direction(shared_normals))
        and shared >= _LEAST_OVERLAP * (shared + thin)
        and heading_sigma < _MOST_HEADING_SIGMA
    )
    return Match(pose, sighting, bool(confirmed), heading_sigma)


def _misses(viewer: StillScan, other: StillScan, pose: PlanarPose, width: float) -> bool:
    """Whether the viewer saw through the place of a robot at this pose, and would have seen it."""
    centre = pose.apply(_visible_centre(other))
    ray_spacing = abs(centre - viewer.view.origin) * viewer.view.scan.step
    through = viewer.view.sees_through(np.array([centre]), _CLEARANCE)[0]
    return bool(through and ray_spacing < max(width / 2, _THINNEST_ROBOT))


def _visible_centre(scan: StillScan) -> complex:
    """Return where teammates see this robot: halfway between its body's centre and its lidar."""
    return scan.view.origin / 2


def _centre_sigmas(scan: StillScan) -> Array:
    """The standard deviation of each landmark's centre, in m."""
    return _CENTRE_SIGMA + _SIGMA_BY_WIDTH * scan.landmark_widths


def _mutual_sighting(
    first: StillScan, second: StillScan, sighting: tuple[int, int]
) -> tuple[_Pairs, PlanarPose]:
    """The two robots as each other's landmarks, and the pose that fits that best."""
    first_landmark, second_landmark = sighting
    in_first = np.array([_visible_centre(first), first.landmarks[first_landmark]])
    in_second = np.array([second.landmarks[second_landmark], _visible_centre(second)])
    sigmas = np.array(
        [
            _centre_sigmas(second)[second_landmark] + abs(_visible_centre(first)),
            _centre_sigmas(first)[first_landmark] + abs(_visible_centre(second)),
        ]
    )
    heading = cmath.phase((in_first[1] - in_first[0]) * np.conj(in_second[1] - in_second[0]))
    position = in_first.mean() - cmath.rect(1, heading) * in_second.mean()
    return _Pairs.of_points(in_second, in_first, sigmas), PlanarPose(position, heading)


def _wall_pairs(first: StillScan, second: StillScan, pose: PlanarPose, gate: float) -> _Pairs:
    """The second's wall points that are within ``gate`` metres of a parallel wall of the first."""
    placed = planar(pose.apply(second.walls))
    gaps, nearest = first.wall_tree.query(placed, distance_upper_bound=gate)
    own = np.flatnonzero(np.isfinite(gaps))
    turned = cmath.rect(1, pose.heading) * second.normals[own]
    own = own[np.abs(_along(turned, first.normals[nearest[own]])) > _PARALLEL]
    theirs = nearest[own]
    sigmas = np.full(len(own), _WALL_SIGMA)
    return _Pairs(second.walls[own], first.walls[theirs], first.normals[theirs], sigmas)


def _landmark_pairs(
    first: StillScan,
    second: StillScan,
    pose: PlanarPose,
    gate: float,
    sighting: tuple[int, int] | None = None,
) -> _Pairs:
    """The landmarks that both robots have within ``gate`` metres, other than each other."""
    gaps = np.abs(first.landmarks - pose.apply(second.landmarks)[:, None])
    if sighting:
        gaps[:, sighting[0]] = np.inf
        gaps[sighting[1]] = np.inf
    own = np.flatnonzero(gaps.min(1) < gate)
    theirs = gaps.argmin(1)[own]
    sigmas = np.hypot(_centre_sigmas(first)[theirs], _centre_sigmas(second)[own])
    return _Pairs.of_points(second.landmarks[own], first.landmarks[theirs], sigmas)


def _gauss_newton_step(pairs: list[_Pairs], pose: PlanarPose) -> tuple[PlanarPose, Array]:
    """A better pose under Cauchy's loss, and its covariance ``(3, 3)`` over x, y and heading."""
    residuals = np.concatenate([each.residuals(pose) for each in pairs])
    jacobian = np.vstack([each.jacobian(pose) for each in pairs])
    weighted = jacobian.T / (1 + (residuals / _MOST_SIGMAS) ** 2)
    covariance = np.linalg.inv(weighted @ jacobian + 1e-6 * np.eye(3))
    x, y, turn = -covariance @ weighted @ residuals
    return PlanarPose(pose.position + complex(x, y), pose.heading + turn), covariance


def _agreeing(pairs: _Pairs, pose: PlanarPose) -> Array:
    """Return the mask of the ``pairs`` that agree at this ``pose``."""
    return np.abs(pairs.residuals(pose)) < _MOST_SIGMAS


def _constrain_every_direction(normals: Array) -> bool:
    """Whether walls with these normals leave no direction to slide in, as a corridor's do."""
    directions = np.exp(1j * np.linspace(0, np.pi, 18, endpoint=False))
    across = np.abs(_along(normals[:, None], directions)) > 0.5
    return bool(across.sum(0).min() >= _FEWEST_ACROSS)


def _along(vectors: Array, directions: Array) -> Array:
    """The components of complex vectors along unit directions."""
    return (vectors * np.conj(directions)).real
