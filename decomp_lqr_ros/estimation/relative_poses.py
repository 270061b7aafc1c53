"""Finds where standing robots are relative to each other, as far as their scans are unambiguous."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations

from decomp_lqr_ros.estimation.planar_pose import PlanarPose
from decomp_lqr_ros.estimation.scan_matching import (
    REFUTING_POINTS,
    Match,
    conflicts,
    is_same_pose,
    matches,
)
from decomp_lqr_ros.estimation.still_scan import StillScan
from decomp_lqr_ros.estimation.symmetry import has_twin

_SAME_PLACE = 0.15  # m within which two robots cannot stand

Pair = tuple[str, str]


def relative_poses(scans: Mapping[str, StillScan]) -> list[dict[str, PlanarPose]]:
    """Return groups of two or more robots, each with its robots' poses in the frame of its first.

    A robot whose pose is ambiguous is in no group. A group that contradicts itself is left out.
    """
    found = {(a, b): matches(scans[a], scans[b]) for a, b in combinations(scans, 2)}
    links = {
        (a, b): match
        for (a, b), match in _unrivalled(found).items()
        if not has_twin(scans[a], scans[b], match)
    }
    groups: list[dict[str, PlanarPose]] = []
    for name in scans:
        if not any(name in group for group in groups):
            groups.append(_spanning_tree(name, links))
    return [group for group in groups if len(group) > 1 and _is_consistent(group, links, scans)]


def _unrivalled(found: dict[Pair, list[Match]]) -> dict[Pair, Match]:
    """Return the confirmed matches that have no rival, not even an unconfirmed one.

    A rival gives the same two robots another pose, or takes the same landmark for another robot.
    """
    taken_for: dict[tuple[str, int], set[str]] = defaultdict(set)
    for (a, b), candidates in found.items():
        for match in candidates:
            taken_for[a, match.sighting[0]].add(b)
            taken_for[b, match.sighting[1]].add(a)
    links = {}
    for (a, b), candidates in found.items():
        for match in candidates:
            one_pose = all(is_same_pose(match.pose, other.pose) for other in candidates)
            robots = taken_for[a, match.sighting[0]] | taken_for[b, match.sighting[1]]
            if match.confirmed and one_pose and robots == {a, b}:
                links[a, b] = match
    return links


def _spanning_tree(root: str, links: dict[Pair, Match]) -> dict[str, PlanarPose]:
    """Return the pose in ``root``'s frame of each robot linked to it, by Prim's algorithm."""
    poses = {root: PlanarPose()}
    while True:
        frontier = [(a, b) for a, b in links if (a in poses) != (b in poses)]
        if not frontier:
            return poses
        a, b = min(frontier, key=lambda pair: links[pair].heading_sigma)
        if a in poses:
            poses[b] = poses[a].compose(links[a, b].pose)
        else:
            poses[a] = poses[b].compose(links[a, b].pose.inverse())


def _is_consistent(
    poses: dict[str, PlanarPose], links: dict[Pair, Match], scans: Mapping[str, StillScan]
) -> bool:
    """Whether every loop closes, no robots coincide, and no scan lies in another's free space."""
    for a, b in combinations([name for name in scans if name in poses], 2):
        relative = poses[a].inverse().compose(poses[b])
        if (a, b) in links and not is_same_pose(relative, links[a, b].pose):
            return False
        if abs(relative.position) < _SAME_PLACE:
            return False
        wide, _ = conflicts(scans[a], scans[b], relative)
        if wide >= REFUTING_POINTS:
            return False
    return True
