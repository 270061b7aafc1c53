"""Names what is wrong with a robot's set-up, from how it answered calibration."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from decomp_lqr_ros.estimation.frames import HEADING, OTHER_VELOCITY, POSITION, QUATERNION, VELOCITY
from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Cause
from decomp_lqr_ros.robots.kind import Kind

_ASKEW = math.radians(20)  # between a command and its effect; feedback makes up for less
_SIGMAS = 4.0  # standard errors, which noise reaches once in ten thousand times
_UPRIGHT = 2.5  # times as much motion along z as along y, for z to be a level axis
_SEEN, _TILTED = 0.004, 0.02  # m, and half rad: the least motion that tells which axis is up
_BLURRED = 0.05  # m of noise, which may hide all that calibration's moves could show
_TWIST_ERROR = 0.4  # of the motion, by which the twist's sum may miss the poses
_SPOT_TURN = 0.2  # of a turn on the spot, which any differential drive makes
_EARLY = 0.15  # s by which a robot must answer before it is told, for its clock to be blamed

Y_IS_UP = "so its poses have Y up. Set the tracker to Z up"

Mistake = tuple[Cause, str]


@dataclass(frozen=True, eq=False)
class Evidence:
    """One robot's ``effects``: for each group of commands, the motion along each of its axes.

    ``clarity`` is the effect of each of the commands ``axes`` in standard errors, or 0 if it showed
    none. ``latency`` goes by the poses' stamps, and ``delay`` by their arrival. ``spot_turn``
    is the share of a turn on the spot that it carried out, or NaN if it was told to make none.
    """

    axes: tuple[str, ...]
    effects: list[Array]
    clarity: Array
    latency: float
    delay: float
    noise: float
    times: Array
    poses: Array
    has_twist: bool
    spot_turn: float


def mistake(kind: Kind, seen: Evidence) -> Mistake | None:
    """The first mistake that the evidence shows, in words that follow the robot's name."""
    if len(seen.times) < 3:
        return None
    if kind.spec.dimensions == 2 and _y_is_up(seen):
        return Cause.Y_UP, f"moved in z and not in y, {Y_IS_UP}"
    if "turn" in seen.axes and _rolls(seen):
        return Cause.YAW_AXIS, (
            "reports a rotation about x, and none about z, when it is told to turn. Check the "
            "order of the quaternion's numbers in its driver"
        )
    if _is_car_like(seen):
        return Cause.CAR_LIKE, (
            "drives, but does not turn on the spot, as if it were car-like. Such robots are not "
            "supported. If it can turn so, check its turn command, and the heading in its poses"
        )
    if not seen.clarity.all():
        return _no_motion(kind, seen)
    if seen.delay > LONGEST_DELAY:
        return Cause.TOO_LATE, (
            f"answers a command after a delay of {seen.delay:.2f} s, and 1 s is the most that can "
            "be compensated. Look for queues in its driver and in the network"
        )
    if found := _direction(kind, seen) or (seen.has_twist and _twist(kind, seen)):
        return found
    if seen.latency < -_EARLY:
        return Cause.CLOCK, (
            f"moves {-seen.latency:.2f} s before it is told to, by its stamps, so its clock is "
            "behind. That is allowed for, but synchronise the clocks"
        )
    return None


def _rotations(seen: Evidence) -> Array:
    """The largest x, y and z parts of the rotation since the first pose, in the world's frame."""
    quaternions = seen.poses[:, QUATERNION]
    axis = quaternions[:, :3]
    w = quaternions[:, 3:]
    first = quaternions[0]
    return np.abs(axis * first[3] - w * first[:3] - np.cross(axis, first[:3])).max(0)


def _y_is_up(seen: Evidence) -> bool:
    _, across, up = np.ptp(seen.poses[:, POSITION], axis=0)
    _, about_y, about_z = _rotations(seen)
    return bool(
        up > _SEEN + _UPRIGHT * across or (about_y > _TILTED + _SIGMAS * about_z and across < _SEEN)
    )


def _rolls(seen: Evidence) -> bool:
    about_x, _, about_z = _rotations(seen)
    return bool(about_x > _TILTED + _SIGMAS * about_z and not seen.clarity[-1])


def _is_car_like(seen: Evidence) -> bool:
    return bool(seen.clarity[0] > 0 and seen.spot_turn < _SPOT_TURN)


def _no_motion(kind: Kind, seen: Evidence) -> Mistake:
    dead = [axis for axis, clarity in zip(seen.axes, seen.clarity, strict=True) if not clarity]
    if dead == ["y"] and seen.axes == ("x", "y") and "twist" in kind.takes:
        remedy = "If it has two wheels, set robots.drive to differential"
        return Cause.NO_MOTION, f"does not move sideways, though it does forwards. {remedy}"
    which = "" if len(dead) == len(seen.axes) else f" on its {' and '.join(dead)} command"
    noise = min(seen.noise, float(seen.poses[:, POSITION].std(0).max()))  # the fit may have failed
    if noise > _BLURRED:
        scatter = f"its pose scatters by {noise:.2f} m. Check its localiser, and its power"
        return Cause.NO_MOTION, f"cannot be seen to move{which}: {scatter}"
    return Cause.NO_MOTION, (
        f"does not move{which}: its pose showed no answer beyond its noise of "
        f"{1e3 * noise:.1f} mm. "
        "Check its power, its emergency stop and its command topic, and that the pose is its own"
    )


def _direction(kind: Kind, seen: Evidence) -> Mistake | None:
    """Whether the robot goes the way that it is told to."""
    level = seen.effects[0]
    slack = max(_ASKEW, _SIGMAS / seen.clarity.min())
    angles = np.arctan2(level[1, :2], level[0, :2]) - [0, np.pi / 2][: level.shape[1]]

    def all_near(*expected: float) -> bool:
        return bool((np.cos(angles - expected) > math.cos(slack)).all())

    if all_near(0):
        what = {"turn": "turns", "z": "climbs"}.get(seen.axes[-1])
        against = what and seen.effects[-1][-1, -1] < 0
        return _backwards(f": it {what} against its command") if against else None
    heading = float(seen.poses[0, HEADING])
    in_body = kind.in_body
    other_frame = "y" in seen.axes and all_near(-heading if in_body else heading)
    frame = (
        f"set robots.command_frame to {'world' if in_body else 'body'}"
        if "twist" in kind.takes
        else "turn the force into its own frame in its driver"
    )
    if all_near(np.pi):
        doubt = ". As it faces backwards, it may instead take commands in the other frame: then "
        return _backwards(": it moves against its command", (doubt + frame) * other_frame)
    off = abs(math.degrees(math.remainder(angles[0], math.tau)))
    if other_frame:
        return Cause.COMMAND_FRAME, (
            f"moves {off:.0f}° off its command, which is its heading, so it takes commands in "
            f"{'the world' if in_body else 'its body'} frame. To mend that, {frame}"
        )
    if len(angles) == 2 and (all_near(np.pi / 2, -np.pi / 2) or all_near(-np.pi / 2, np.pi / 2)):
        swapped = "x commands move it along y, and y along x"
        return Cause.SWAPPED_AXES, f"has its axes swapped: {swapped}. Swap them in its driver"
    if len(angles) == 2 and (all_near(np.pi, 0) or all_near(0, np.pi)):
        axis = "x" if all_near(np.pi, 0) else "y"
        return _backwards(f" in {axis}: it moves against that command")
    if not all_near(angles[0]) or off < math.degrees(slack):
        return None  # no one rotation explains both axes, as when friction holds the robot
    return Cause.ASKEW, (
        f"moves {off:.0f}° off its x command. Check the axes of its commands, and the "
        "heading in its poses or its start"
    )


def _twist(kind: Kind, seen: Evidence) -> Mistake | None:
    """Whether the twist, summed over time, gives the poses."""
    d = kind.spec.dimensions
    poses = seen.poses
    if not poses[:, VELOCITY].any():
        return _bad_twist(Cause.ZERO_TWIST, "is always zero while it moves")

    def spread(values: Array) -> float:
        return float(np.sqrt(values.var(0).sum()))

    sums = (
        cumulative_trapezoid(poses[:, twist][:, :d], seen.times, axis=0, initial=0)
        for twist in (VELOCITY, OTHER_VELOCITY)
    )
    given, other = (spread(poses[:, :d] - each) for each in sums)
    jitter = np.median(np.abs(np.diff(poses[:, VELOCITY][:, :d], axis=0)))
    noise = 2 * seen.noise + jitter * np.sqrt(np.ptp(seen.times) * np.diff(seen.times).mean())
    if given > 2 * other + seen.noise:
        frame = "world" if kind.spec.twist_frame == "body" else "body"
        remedy = f"; set robots.twist_frame to {frame}"
        return _bad_twist(Cause.TWIST_FRAME, f"matches its poses only in the {frame} frame", remedy)
    if given > _TWIST_ERROR * (moved := spread(poses[:, :d])) + noise:
        miss = f"misses its poses by {1e3 * given:.1f} mm, in a motion of {1e3 * moved:.1f} mm"
        return _bad_twist(Cause.WRONG_TWIST, miss)
    return None


def _backwards(seen: str, doubt: str = "") -> Mistake:
    return Cause.BACKWARDS, f"is wired backwards{seen}. Reverse that sign in its driver{doubt}"


def _bad_twist(cause: Cause, seen: str, more: str = "") -> Mistake:
    return cause, f"reports a twist that {seen}. Velocities are taken from its poses instead{more}"
