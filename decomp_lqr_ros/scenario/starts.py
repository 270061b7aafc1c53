"""The starts of heard robots that have odometry alone: measured by their scans, or guessed."""

import cmath
import math
from dataclasses import dataclass
from itertools import combinations

from decomp_lqr_ros.estimation.planar_pose import PlanarPose
from decomp_lqr_ros.estimation.relative_poses import relative_poses
from decomp_lqr_ros.estimation.still_scan import StillScan
from decomp_lqr_ros.formation.transforms import IDENTITY, headings_of
from decomp_lqr_ros.scenario.heard import Located

_APART = 0.2  # m, within which two robots cannot both be where their odometry says
_LOCALISER_ERROR = (0.3, 0.2)  # m and rad by which a localiser may differ from the scans
_MEANING = "the pose at which its odometry reads zero"


@dataclass(frozen=True)
class Start:
    """The ``pose`` at which a robot's odometry reads zero, and a ``comment`` on its origin."""

    pose: PlanarPose
    guessed: bool
    comment: str


def find_starts(
    found: list[Located], world: str, apart: float
) -> tuple[dict[str, Start], list[str]]:
    """Return the start of each robot that has no localiser, and remarks on those that are guesses.

    ``world`` is the localised robots' frame, if there are any. Robots that nothing locates are
    guessed to stand ``apart`` metres from each other.
    """
    unlocalised = [each for each in found if not each.world]
    if not unlocalised:
        return {}, []
    if len(found) == 1:
        alone = Start(PlanarPose(), guessed=False, comment="its odometry is the world frame")
        return {found[0].robot.name: alone}, []
    poses = _measured_poses(found, world)
    starts, remarks = _measured_starts(found, poses)
    rest = [each for each in unlocalised if each.robot.name not in poses]
    if rest:
        guesses, remark = _guesses(rest, list(poses.values()), apart)
        for name, pose in guesses.items():
            starts[name] = Start(pose, guessed=True, comment=f"a guess: {_MEANING}")
        remarks += [*_why_unmeasured(rest), remark]
    return starts, remarks


def _measured_poses(found: list[Located], world: str) -> dict[str, PlanarPose]:
    """Return where the robots that the scans tie to the world frame stand now."""
    scans = {each.robot.name: scan for each in found if (scan := _still_scan(each))}
    scanning = [each for each in found if each.robot.name in scans]
    if world:
        localised = [each for each in scanning if each.world == world]
        anchors = {each.robot.name: pose for each in localised if (pose := _in_world(each))}
    else:
        anchors = {each.robot.name: _reported(each) for each in scanning[:1]}
    if not anchors:
        return {}
    poses: dict[str, PlanarPose] = {}
    for group in relative_poses(scans):
        poses |= _anchored(group, anchors)
    return poses


def _still_scan(located: Located) -> StillScan | None:
    robot = located.robot
    if not robot.scan or _has_moved(located) or "mavros" in robot.command.parts:
        return None
    mount = robot.lidar_mount()
    return StillScan.of(robot.scan.scans, IDENTITY if mount is None else mount)


def _has_moved(located: Located) -> bool:
    return any(topic.moved for topic in (located.topic, located.robot.odometry) if topic)


def _reported(located: Located) -> PlanarPose:
    """Return a robot's last pose, in the frame of its topic."""
    x, y, _, heading = located.topic.place or (0, 0, 0, 0)
    return PlanarPose(complex(x, y), heading)


def _in_world(located: Located) -> PlanarPose | None:
    """Return a localised robot's last pose in its world frame, or None if tf lacks it."""
    frame = located.robot.lookup(located.topic.frame or located.world, located.world)
    if frame is None:
        return None
    origin = PlanarPose(complex(frame[0], frame[1]), float(headings_of(frame[3:])))
    return origin.compose(_reported(located))


def _anchored(
    group: dict[str, PlanarPose], anchors: dict[str, PlanarPose]
) -> dict[str, PlanarPose]:
    """Return a group's poses in the world; none if it has no anchor, or if its anchors disagree."""
    known = [name for name in group if name in anchors]
    if not known:
        return {}
    frame = anchors[known[0]].compose(group[known[0]].inverse())
    poses = {name: frame.compose(pose) for name, pose in group.items()}
    agree = all(poses[name].is_near(anchors[name], *_LOCALISER_ERROR) for name in known)
    return poses if agree else {}


def _measured_starts(
    found: list[Located], poses: dict[str, PlanarPose]
) -> tuple[dict[str, Start], list[str]]:
    """Return the starts by the measured poses. They are guesses if a lidar's mount is unknown.

    Scans cannot show which way a lidar is turned on its robot, and a wrong mount turns the start.
    """
    measured = [each for each in found if each.robot.name in poses]
    unmounted = [each for each in measured if each.robot.lidar_mount() is None]
    guessed = bool(unmounted)
    comment = f"a guess from the scans: {_MEANING}" if guessed else "measured from the scans"
    starts = {
        each.robot.name: Start(_start(each, poses[each.robot.name]), guessed, comment)
        for each in measured
        if not each.world
    }
    if not (starts and guessed):
        return starts, []
    remark = (
        f"No tf was heard for the lidar of {_names(unmounted)}. The scans give the start of "
        f"{', '.join(starts)}, but only if each such lidar faces forwards from its robot's centre"
    )
    return starts, [remark]


def _guesses(
    rest: list[Located], measured: list[PlanarPose], apart: float
) -> tuple[dict[str, PlanarPose], str]:
    """Return starts for robots that nothing locates, and a remark on what these assume."""
    names = _names(rest)
    if measured:
        rightmost = min((pose.position for pose in measured), key=lambda point: point.imag)
        remark = f"The start of {names} is a placeholder beside the measured robots. Correct it"
        return _row(rest, rightmost - 1j * apart, apart), remark
    at_origin = {each.robot.name: PlanarPose() for each in rest}
    if len(rest) == 1:
        return at_origin, f"The odometry of {names} is taken to begin at the world's origin"
    places = [_reported(each).position for each in rest]
    if all(abs(a - b) > _APART for a, b in combinations(places, 2)):
        remark = f"The odometry of {names} is taken to share one frame. If not, set each start"
        return at_origin, remark
    remark = (
        f"Nothing says where {names} stand. Put them side by side in that order, from left to "
        f"right, {apart:g} m apart and facing one way. Or set each start"
    )
    return _row(rest, 1j * apart * (len(rest) - 1) / 2, apart), remark


def _row(robots: list[Located], leftmost: complex, apart: float) -> dict[str, PlanarPose]:
    """Return the starts of robots that now stand side by side and face along x."""
    return {
        each.robot.name: _start(each, PlanarPose(leftmost - 1j * apart * k))
        for k, each in enumerate(robots)
    }


def _start(located: Located, now: PlanarPose) -> PlanarPose:
    """Return where a robot's odometry reads zero, if the robot stands at ``now``."""
    odometry = _reported(located)
    # The heading is rounded first, as in the file, since long odometry would magnify that error.
    heading = round(math.remainder(now.heading - odometry.heading, math.tau), 3)
    return PlanarPose(now.position - cmath.rect(1, heading) * odometry.position, heading)


def _why_unmeasured(rest: list[Located]) -> list[str]:
    """Return remarks on the robots that have a lidar, and whose start is a guess all the same."""
    with_lidar = [each for each in rest if each.robot.scan]
    moved = [each for each in with_lidar if _has_moved(each)]
    still = [each for each in with_lidar if not _has_moved(each)]
    remarks = []
    if moved:
        remarks.append(f"{_names(moved)} moved, and only a robot that stands still is measured")
    if still:
        remarks.append(
            f"The scans do not settle the start of {_names(still)}. To have it measured, stand "
            "the robots in sight of each other, at unequal distances, and discover again"
        )
    return remarks


def _names(robots: list[Located]) -> str:
    return ", ".join(each.robot.name for each in robots)
