"""From what a robot reports, in its own frames, to its pose in the world.

As REP 105 has it, odometry is smooth and its frame may jump. Every jump of a frame is summed up,
so that whoever needs the motion can take the jumps out again.
"""

from collections.abc import Callable, Sequence

import numpy as np

from decomp_lqr_ros.estimation.reports import FRAME, REPORT_WIDTH, is_framed, unframed
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import headings_of, rotated, wrapped
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths

POSITION, HEADING, PLACE, VELOCITY = slice(0, 3), 3, slice(0, 4), slice(4, 7)
OTHER_VELOCITY, QUATERNION, SHIFT = slice(7, 10), slice(10, 14), slice(14, 18)
"""A pose's numbers. The other velocity is the twist, read in the frame that was not chosen.
The shift is the part of the place that came from corrections, and not from motion."""

_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_AT_START = 0.15  # m by which a robot that is placed by hand may miss its start pose
_AT_ZERO = np.array([0.06, 0.25])  # m and rad that odometry counts before its first message is seen
_LEAP = np.array([0.12, 0.8])  # m and rad from the expected pose, which no motion explains
_SIGMAS = 3.0  # of that pose, on top

Expected = Callable[[], tuple[Array, Array]]
"""Gives each robot's place by its filter, and the standard deviations of that in m and rad."""


def in_world(numbers: Array, origins: Array, twist_frame: str) -> Array:
    """The poses of reports whose frames begin at ``origins``. One that is not finite stays so."""
    with np.errstate(all="ignore"):
        numbers = unframed(numbers, twist_frame)
        quaternion, twist = numbers[:, 3:7], numbers[:, 7:10]
        twists = (rotated(twist, quaternion), twist)[:: 1 if twist_frame == "body" else -1]
        position, *velocities = turned(np.stack([numbers[:, :3], *twists]), origins[:, 3])
        heading = headings_of(quaternion) + origins[:, 3]
    parts = [origins[:, :3] + position, heading, *velocities, quaternion, 0 * origins]
    return np.column_stack(parts)


def apart(places: Array, others: Array) -> Array:
    """Places ``(..., 4)`` less the ``others``, with the heading the shorter way round."""
    offsets = places - others
    offsets[..., HEADING] = wrapped(offsets[..., HEADING])
    return offsets


def corrections(numbers: Array, before: Array) -> Array:
    """How far reports are moved by the change of their frames since the reports ``before``."""
    unmoved, zero = numbers.copy(), np.zeros((len(numbers), 4))
    unmoved[:, FRAME] = before[:, FRAME]
    return apart(*(in_world(each, zero, "body")[:, PLACE] for each in (numbers, unmoved)))


def begins_at_start(report: Array, start: Array) -> bool:
    """Odometry that begins at the start pose, and not at zero, is in the world already."""
    return bool(lengths(start[:3]) > 2 * _AT_START and lengths(report[:2] - start[:2]) < _AT_START)


def measurements(poses: Array, twists: Array, dimensions: int) -> Array:
    """Poses as the filter's readings ``(2, k, axes)``, with velocities for the marked ``twists``.

    A pose that is tilted far has no heading to speak of.
    """
    z = np.full((2, len(poses), dimensions + 1), np.nan)
    z[0, :, :-1], z[1, twists, :-1] = poses[:, :dimensions], poses[twists, VELOCITY][:, :dimensions]
    z[0, :, -1] = np.where(
        lengths(poses[:, QUATERNION][:, :2]) < _TILTED, poses[:, HEADING], np.nan
    )
    return z


class Frames:
    """Converts the reports of the robots ``names``, whose frames begin at their ``origins``.

    Those were the ``starts`` at first, and ``shift`` sums each robot's corrections. ``framed``
    marks the robots whose frame tf places, and ``rebooted`` those whose origin rests on dead
    reckoning. What is worth telling goes into ``remarks``.
    """

    def __init__(
        self, names: Sequence[str], origins: Array, twist_frame: str, remarks: set[str]
    ) -> None:
        self._names, self._twist_frame, self._remarks = names, twist_frame, remarks
        self.origins, self.starts, self._before = np.array([origins] * 3)
        self.shift, self._wanted = 0 * origins, np.full_like(origins, np.nan)
        self._last = np.full((len(names), REPORT_WIDTH), np.nan)
        self.framed, self.rebooted, self._reset = np.zeros((3, len(names)), bool)

    def place(self, rows: Array | int, places: Array) -> None:
        """Move the frames so that these robots' next reports come to lie at ``places``."""
        self._wanted[rows], self.rebooted[rows] = places, False

    def latest(self, row: int) -> Array:
        """A robot's place by its last report."""
        return self._places(self._last[[row]], self.origins[[row]])[0]

    def move(self, row: int, offset: Array) -> None:
        """Correct a robot's present place by ``offset``."""
        self._put(row, self._last[[row]], self.latest(row) + offset)
        self.shift[row] += offset

    def lower(self, heights: Array) -> None:
        """Take each robot's poses to lie so much lower, from now on."""
        for origins in (self.origins, self.starts):
            origins[:, 2] -= heights

    def reset(self) -> None:
        """Note that a simulator may have put the robots back at their starts."""
        self._reset[:] = True

    def poses(self, reports: Readings, odometric: Array, expected: Expected) -> Readings:
        """The poses of reports that are in the order of their stamps.

        Robots that are ``odometric`` may reboot, and then carry on from their ``expected`` places.
        """
        rows, numbers = reports.agents, reports.values
        last, newest = self._last[rows], np.full(len(self._last), -1)
        newest[rows] = range(len(rows))
        self.framed[rows] |= is_framed(numbers)
        leapt = (odometric | self.framed)[rows] & _leaps(numbers, last)
        news = (numbers[:, FRAME] != last[:, FRAME]).any(1) | np.isfinite(self._wanted[rows, 0])
        if len(eventful := np.unique(rows[leapt | news])):
            for row in eventful:
                self._follow(row, numbers[[newest[row]]], leapt[newest[row]], expected)
            # Earlier reports of those robots may be from before the event.
            reports = reports.where(~np.isin(rows, eventful) | (newest[rows] == range(len(rows))))
        self._last[rows], self._reset[rows] = numbers, False
        poses = in_world(reports.values, self.origins[reports.agents], self._twist_frame)
        poses[:, SHIFT] = self.shift[reports.agents]
        return Readings(reports.agents, reports.stamps, poses)

    def _follow(self, row: int, report: Array, leapt: bool, expected: Expected) -> None:
        """Find the origin after a first report, a leap of the odometry or a jump of its frame."""
        if np.isnan(self._last[row, 0]):
            if begins_at_start(report[0], self.origins[row]):
                self.origins[row] = self.starts[row] = 0
                name = self._names[row]
                self._remarks.add(f"{name} reports its start pose by itself, so that is not added")
        else:
            unmoved = report.copy()
            unmoved[:, FRAME] = self._last[row, FRAME]
            if leapt and np.isnan(self._wanted[row, 0]):
                self._leapt(row, unmoved, *(each[row] for each in expected()))
            if (unmoved != report).any():  # what a localiser says replaces any earlier guess
                before = self._places(unmoved, self.origins[[row]])
                self.origins[row], self.rebooted[row] = self.starts[row], False
                self.shift[row] += apart(self._places(report, self.origins[[row]]), before)[0]
        if np.isfinite(self._wanted[row, 0]):
            self._put(row, report, self._wanted[row])
            self._wanted[row] = np.nan

    def _leapt(self, row: int, report: Array, expected: Array, deviations: Array) -> None:
        """Odometry that leaps to zero has restarted. One that leaps back had only a glitch."""
        places = self._places(report.repeat(2, 0), np.array([self.origins[row], self._before[row]]))
        allowed = _LEAP + _SIGMAS * deviations
        at_present, as_before = (_sizes(apart(places, expected)) / allowed).max(1)
        at_zero = (_sizes(_own_places(report)) < _AT_ZERO).all()
        if at_zero and self._reset[row]:
            self.origins[row], self.rebooted[row] = self.starts[row], False
        elif at_zero and at_present > 1:
            self._before[row], self.rebooted[row], name = self.origins[row], True, self._names[row]
            self._put(row, report, expected)
            self._remarks.add(
                f"{name}'s odometry jumped to zero, as at a reboot. It carries on from where it "
                f"was last known, {spelled(expected[:2])}. If it was moved, publish its pose on "
                f"{name}/initialpose"
            )
        elif self.rebooted[row] and as_before < at_present / 2:
            self.origins[row], self.rebooted[row] = self._before[row], False

    def _places(self, numbers: Array, origins: Array) -> Array:
        return in_world(numbers, origins, self._twist_frame)[:, PLACE]

    def _put(self, row: int, report: Array, place: Array) -> None:
        own = self._places(report, np.zeros((1, 4)))[0]
        turn = place[HEADING] - own[HEADING]
        self.origins[row] = np.append(place[POSITION] - turned(own[POSITION], turn), turn)


def _own_places(numbers: Array) -> Array:
    return np.column_stack([numbers[:, :3], headings_of(numbers[:, 3:7])])


def _sizes(offsets: Array) -> Array:
    """Metres and radians."""
    return np.column_stack([lengths(offsets[:, POSITION]), np.abs(offsets[:, HEADING])])


def _leaps(numbers: Array, last: Array) -> Array:
    far = lengths(numbers[:, :3] - last[:, :3]) > _LEAP[0]
    overlap = np.abs((numbers[:, 3:7] * last[:, 3:7]).sum(1))
    return far | ((overlap > 0) & (overlap < np.cos(_LEAP[1] / 2)))
