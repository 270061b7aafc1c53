"""Finds a second pose that fits two scans, in which the robots do not both see each other.

In a symmetric scene, two robots that are hidden from each other may each see a look-alike where the
other's image would be. That mutual sighting is false, although everything else confirms it.
"""

import cmath
import math

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation.planar_pose import PlanarPose
from decomp_lqr_ros.estimation.scan import planar
from decomp_lqr_ros.estimation.scan_matching import (
    Match,
    is_same_pose,
    refined_without_sighting,
)
from decomp_lqr_ros.estimation.still_scan import StillScan
from decomp_lqr_ros.lqr.matrices import Array

_COINCIDENT = 0.15  # m between two sights of one point
_WALL_STRIDE = 10  # only one wall point in so many votes
_LEAST_VOTES = 1 / 3  # share of the match's own votes that another pose needs, to be tried
_MOST_TRIED = 12  # poses that are refined, of those under which the most points coincide


def has_twin(first: StillScan, second: StillScan, match: Match) -> bool:
    """Whether another pose fits, in which a landmark of the match's sighting is not the robot."""
    first_landmark, second_landmark = match.sighting
    poses = _alignments(first, second, first_landmark, match.pose.heading)
    poses += [
        pose.inverse() for pose in _alignments(second, first, second_landmark, -match.pose.heading)
    ]
    votes = _votes(first, second, poses)
    # Every pose has one vote by construction.
    enough = max(2, _LEAST_VOTES * _votes(first, second, [match.pose])[0])
    width = min(first.landmark_widths[first_landmark], second.landmark_widths[second_landmark])
    tried = [match.pose]
    for k in np.argsort(-votes, kind="stable"):
        if votes[k] < enough or len(tried) > _MOST_TRIED:
            break
        if any(is_same_pose(poses[k], other) for other in tried):
            continue
        tried.append(poses[k])
        twin = refined_without_sighting(first, second, poses[k], width)
        if twin and not is_same_pose(twin, match.pose):
            return True
    return False


def _alignments(
    viewer: StillScan, other: StillScan, pivot: int, heading: float
) -> list[PlanarPose]:
    """Poses of the other robot that put it, or one of its landmarks, on the landmark ``pivot``.

    Each either aligns a second pair of points, or differs from the ``heading`` by right angles,
    under which the walls of most rooms look alike.
    """
    fixed = _objects(viewer)
    moving = _objects(other)
    spans = np.delete(fixed, pivot) - fixed[pivot]
    moving_spans = moving - moving[:, None]
    equal = np.abs(np.abs(spans)[:, None, None] - np.abs(moving_spans)) < _COINCIDENT
    span, tail, head = np.nonzero(equal)
    turns = np.angle(spans[span] * np.conj(moving_spans[tail, head]))
    choices = list(zip(moving[tail], turns, strict=True))
    choices += [(point, heading + k * math.pi / 2) for point in moving for k in range(4)]
    return [PlanarPose(fixed[pivot] - cmath.rect(1, turn) * point, turn) for point, turn in choices]


def _objects(scan: StillScan) -> Array:
    """The scan's landmarks, and last the robot itself."""
    return np.append(scan.landmarks, 0)


def _votes(first: StillScan, second: StillScan, poses: list[PlanarPose]) -> Array:
    """For each pose, how many of the second robot's points it puts on one of the first's."""
    tree = cKDTree(planar(np.append(_objects(first), first.walls)))
    voters = np.append(_objects(second), second.walls[::_WALL_STRIDE])
    placed = np.concatenate([pose.apply(voters) for pose in poses])
    gaps, _ = tree.query(planar(placed), distance_upper_bound=_COINCIDENT)
    return np.isfinite(gaps).reshape(len(poses), -1).sum(1)
