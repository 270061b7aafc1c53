"""Names what is wrong with a robot's set-up, from its response to calibration."""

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
_DOMINANT = 4.0  # times as much rotation about another axis as about z, for it to be the turn's
_LEAST_MOTION = 0.004  # m that show which axis is up
_LEAST_ROTATION = 0.02  # the same, in a quaternion's part, which is half the angle in rad
_TOO_NOISY = 0.05  # m of noise, which may hide all that calibration's moves could show
_TWIST_ERROR = 0.4  # of the motion, by which the twist's sum may miss the poses
_SPOT_TURN = 0.2  # of a turn on the spot, which any differential drive makes
_EARLY = 0.15  # s by which a robot must move before its command, for its clock to be blamed

Y_IS_UP = "so its poses have Y up. Set the tracker to Z up"

Mistake = tuple[Cause, str]
"""A cause, and the words of its message that follow the robot's name."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What calibration showed of one robot.

    Attributes:
        axes: The names of its commands. The first is forwards or x, and any turn is the last.
        effects: The fitted input gains ``(positions, commands)`` of each group of commands that
            is fitted together. The first group moves the robot in the plane, and its rows begin
            with x and y. A turn, or a climb, is a last group with the shape ``(1, 1)``.
        significance: Each command's effect in standard errors, or 0 if it showed none. They are
            in the order of ``axes``.
        latency: The seconds from a command to the motion, by the poses' stamps.
        delay: The same, by the poses' arrival.
        noise: The error of its position, in m.
        times: The stamps ``(S,)`` of its poses.
        poses: Its S reports, with the columns of ``estimation/frames.py``.
        has_twist: Whether it reports its velocity.
        spot_turn: The share of a turn on the spot that it made, or NaN if none was commanded.
    """

    axes: tuple[str, ...]
    effects: list[Array]
    significance: Array
    latency: float
    delay: float
    noise: float
    times: Array
    poses: Array
    has_twist: bool
    spot_turn: float


def find_mistake(kind: Kind, evidence: Evidence) -> Mistake | None:
    """Return the first mistake that the evidence shows, or None."""
    if len(evidence.times) < 3:
        return None
    if kind.spec.dimensions == 2 and _y_is_up(evidence):
        return Cause.Y_UP, f"moved in z and not in y, {Y_IS_UP}"
    if "turn" in evidence.axes and _rolls(evidence):
        return Cause.YAW_AXIS, (
            "reports a rotation about x, and none about z, when it is told to turn. Check the "
            "order of the quaternion's numbers in its driver"
        )
    if _is_car_like(evidence):
        return Cause.CAR_LIKE, (
            "drives, but does not turn on the spot, as if it were car-like. Such robots are not "
            "supported. If it can turn so, check its turn command, and the heading in its poses"
        )
    if not evidence.significance.all():
        return _no_motion(kind, evidence)
    if evidence.delay > LONGEST_DELAY:
        return Cause.TOO_LATE, (
            f"answers a command after a delay of {evidence.delay:.2f} s, and 1 s is the most "
            "that can be compensated. Look for queues in its driver and in the network"
        )
    if found := _wrong_direction(kind, evidence):
        return found
    if evidence.has_twist and (found := _wrong_twist(kind, evidence)):
        return found
    if evidence.latency < -_EARLY:
        return Cause.CLOCK, (
            f"moves {-evidence.latency:.2f} s before it is told to, by its stamps, so its clock is "
            "behind. That is allowed for, but synchronise the clocks"
        )
    return None


def _rotations(evidence: Evidence) -> Array:
    """Return how far the robot has turned from its first pose about x, y and z, as ``(3,)``.

    The rotation from the first quaternion (v₀, w₀) to another (v, w) is the product of that one
    and the first's conjugate. Its vector part, w₀v − wv₀ − v × v₀, is the rotation's axis times
    the sine of half its angle. The largest size of each component is returned.
    """
    quaternions = evidence.poses[:, QUATERNION]
    v = quaternions[:, :3]
    w = quaternions[:, 3:]
    return np.abs(w[0] * v - w * v[0] - np.cross(v, v[0])).max(0)


def _y_is_up(evidence: Evidence) -> bool:
    _, across, up = np.ptp(evidence.poses[:, POSITION], axis=0)
    _, about_y, about_z = _rotations(evidence)
    moves_up = up > _LEAST_MOTION + _UPRIGHT * across
    turns_about_y = about_y > _LEAST_ROTATION + _DOMINANT * about_z and across < _LEAST_MOTION
    return bool(moves_up or turns_about_y)


def _rolls(evidence: Evidence) -> bool:
    about_x, _, about_z = _rotations(evidence)
    heading_responds = evidence.significance[-1] != 0  # to the last command, which is the turn
    return bool(about_x > _LEAST_ROTATION + _DOMINANT * about_z and not heading_responds)


def _is_car_like(evidence: Evidence) -> bool:
    drives = evidence.significance[0] > 0  # on the first command, which is forwards
    return bool(drives and evidence.spot_turn < _SPOT_TURN)


def _no_motion(kind: Kind, evidence: Evidence) -> Mistake:
    dead = [
        axis
        for axis, significance in zip(evidence.axes, evidence.significance, strict=True)
        if not significance
    ]
    if dead == ["y"] and evidence.axes == ("x", "y") and "twist" in kind.takes:
        remedy = "If it has two wheels, set robots.drive to differential"
        return Cause.NO_MOTION, f"does not move sideways, though it does forwards. {remedy}"
    which = "" if len(dead) == len(evidence.axes) else f" on its {' and '.join(dead)} command"
    # The fit may have failed, so the poses' own scatter bounds its noise.
    noise = min(evidence.noise, float(evidence.poses[:, POSITION].std(0).max()))
    if noise > _TOO_NOISY:
        scatter = f"its pose scatters by {noise:.2f} m. Check its localiser, and its power"
        return Cause.NO_MOTION, f"cannot be seen to move{which}: {scatter}"
    return Cause.NO_MOTION, (
        f"does not move{which}: its pose showed no answer beyond its noise of "
        f"{1e3 * noise:.1f} mm. "
        "Check its power, its emergency stop and its command topic, and that the pose is its own"
    )


def _wrong_direction(kind: Kind, evidence: Evidence) -> Mistake | None:
    """Return the mistake of a robot that does not move in the commanded direction, or None."""
    planar = evidence.effects[0]
    tolerance = max(_ASKEW, _SIGMAS / evidence.significance.min())
    # The angle from each planar command, x and any y, to the motion that it caused.
    commanded = np.pi / 2 * np.arange(min(planar.shape[1], 2))
    angles = np.arctan2(planar[1, :2], planar[0, :2]) - commanded

    def all_near(*expected: float) -> bool:
        return bool((np.cos(angles - expected) > math.cos(tolerance)).all())

    if all_near(0):
        what = {"turn": "turns", "z": "climbs"}.get(evidence.axes[-1])
        against = what and evidence.effects[-1][-1, -1] < 0
        return _backwards(f": it {what} against its command") if against else None
    heading = float(evidence.poses[0, HEADING])
    in_body = kind.in_body
    # A robot that takes a body-frame command for a world-frame one moves off it by minus its
    # heading. With the opposite mistake, it moves off by plus its heading.
    other_frame = "y" in evidence.axes and all_near(-heading if in_body else heading)
    frame = (
        f"set robots.command_frame to {'world' if in_body else 'body'}"
        if "twist" in kind.takes
        else "turn the force into its own frame in its driver"
    )
    if all_near(np.pi):
        alternative = ""
        if other_frame:
            alternative = (
                ". As it faces backwards, it may instead take commands in the other frame: "
                f"then {frame}"
            )
        return _backwards(": it moves against its command", alternative)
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
    if not all_near(angles[0]) or off < math.degrees(tolerance):
        return None  # no one rotation explains both axes, as when friction holds the robot
    return Cause.ASKEW, (
        f"moves {off:.0f}° off its x command. Check the axes of its commands, and the "
        "heading in its poses or its start"
    )


def _wrong_twist(kind: Kind, evidence: Evidence) -> Mistake | None:
    """Return the mistake of a robot whose integrated twist misses its poses, or None."""
    d = kind.spec.dimensions
    poses = evidence.poses
    if not poses[:, VELOCITY].any():
        return _bad_twist(Cause.ZERO_TWIST, "is always zero while it moves")

    def spread(values: Array) -> float:
        return float(np.sqrt(values.var(0).sum()))

    def miss(twist: slice) -> float:
        path = cumulative_trapezoid(poses[:, twist][:, :d], evidence.times, axis=0, initial=0)
        return spread(poses[:, :d] - path)

    given = miss(VELOCITY)
    other = miss(OTHER_VELOCITY)  # as if the twist were in the other frame
    jitter = np.median(np.abs(np.diff(poses[:, VELOCITY][:, :d], axis=0)))
    # Integrated jitter is a random walk: duration/interval steps, each of jitter·interval.
    duration = np.ptp(evidence.times)
    interval = np.diff(evidence.times).mean()
    noise = 2 * evidence.noise + jitter * np.sqrt(duration * interval)
    if given > 2 * other + evidence.noise:
        frame = "world" if kind.spec.twist_frame == "body" else "body"
        remedy = f"; set robots.twist_frame to {frame}"
        return _bad_twist(Cause.TWIST_FRAME, f"matches its poses only in the {frame} frame", remedy)
    moved = spread(poses[:, :d])
    if given > _TWIST_ERROR * moved + noise:
        symptom = f"misses its poses by {1e3 * given:.1f} mm, in a motion of {1e3 * moved:.1f} mm"
        return _bad_twist(Cause.WRONG_TWIST, symptom)
    return None


def _backwards(symptom: str, alternative: str = "") -> Mistake:
    remedy = f"Reverse that sign in its driver{alternative}"
    return Cause.BACKWARDS, f"is wired backwards{symptom}. {remedy}"


def _bad_twist(cause: Cause, symptom: str, remedy: str = "") -> Mistake:
    consequence = "Velocities are taken from its poses instead"
    return cause, f"reports a twist that {symptom}. {consequence}{remedy}"
