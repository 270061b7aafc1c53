"""Every offset between a robot's own frame and the world, with one owner.

As REP 105 has it, odometry is smooth and its frame may jump. A frame begins at the robot's start.
A localiser corrects it, a reboot or an initial pose puts it elsewhere, and sightings of teammates
move it. Corrections are summed up, so that whoever needs the motion can take them out again.
"""

from collections.abc import Callable, Sequence

import numpy as np

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.cooperative import into_world, out_of_frames
from decomp_lqr_ros.estimation.frames import (
    HEADING,
    PLACE,
    POSITION,
    SHIFT,
    apart,
    begins_at_start,
    in_world,
)
from decomp_lqr_ros.estimation.localiser import Localiser
from decomp_lqr_ros.estimation.reports import FRAME, POSE, REPORT_WIDTH, is_framed
from decomp_lqr_ros.estimation.sources import Streams
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import headings_of
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths

Expected = Callable[[int, float], tuple[Array, Array]]
"""Gives a robot's place ``(4,)`` at a time by its filter, and the variance of that."""


class FrameTracker:
    """Puts the reports of the robots ``names`` into the world, with frames at their ``origins``.

    ``shift`` sums each robot's corrections. ``framed`` marks the robots whose frame tf places, and
    ``in_world`` those that report their start by themselves. The origin of a robot that has
    rebooted rests on dead reckoning, with the standard deviation ``reboot_error``. Sightings have
    ``moved`` a frame by an x, a y and a turn. What is worth telling goes into ``remarks``.
    """

    def __init__(
        self, names: Sequence[str], origins: Array, twist_frame: str, remarks: set[str]
    ) -> None:
        count = len(names)
        self._names = names
        self._twist_frame = twist_frame
        self._remarks = remarks
        self.origins = origins.copy()
        self.shift = np.zeros_like(origins)
        self.moved = np.zeros((count, 3))
        self.framed = np.zeros(count, bool)
        self.in_world = np.zeros(count, bool)
        self.reboot_error = np.zeros(count)
        self._starts = origins.copy()
        self._before_reboot = np.full_like(origins, np.nan)
        self._wanted = np.full_like(origins, np.nan)
        self._last = np.full((count, REPORT_WIDTH), np.nan)
        self._recalled = np.zeros(count, bool)
        self._may_be_reset = np.zeros(count, bool)
        self._localisers: dict[int, Localiser] = {}

    @property
    def scatter(self) -> Array:
        """The standard deviation of the position that odometry and rare poses together leave."""
        scatter = np.zeros(len(self.framed))
        for row, localiser in self._localisers.items():
            scatter[row] = localiser.error
        return scatter

    def recall(self, rows: Array, tracks: Array) -> None:
        """Take up the frames of some ``rows`` from a predecessor's last ``tracks``."""
        self.origins[rows] = tracks["origin"]
        self.moved[rows] = tracks["frame"]
        self.in_world[rows] = tracks["in_world"] > 0
        self.reboot_error[rows] = tracks["reboot_error"]
        self._starts[self.in_world] = 0
        self._recalled[rows] = True

    def place(self, rows: Array | int, places: Array) -> None:
        """Move the frames so that these robots' next reports come to lie at ``places``."""
        self._wanted[rows] = places
        self._forget_reboot(rows)

    def lower(self, heights: Array) -> None:
        """Take each robot's poses to lie so much lower, from now on."""
        self.origins[:, 2] -= heights
        self._starts[:, 2] -= heights

    def follow_clock(self, seconds: float) -> None:
        """Follow a clock that jumped. One that jumps back may be a simulator's, at a reset."""
        for localiser in self._localisers.values():
            localiser.forget()
        self._may_be_reset |= seconds < 0

    def places_of(self, reports: Readings, origins: Array | None = None) -> Array:
        """The places ``(k, 4)`` of reports whose frames begin at ``origins``, or at the starts."""
        origins = self._starts[reports.agents] if origins is None else origins
        return self._places(reports.values, origins)

    def move_by_sightings(self, rows: Array, wanted: Array) -> Array:
        """Move some frames as ``wanted (R, 3)``. Return how far each robot's place goes."""
        offsets = np.zeros_like(self.origins)
        for row in rows[(wanted[rows] != self.moved[rows]).any(1)]:
            if np.isfinite(place := self._latest(row)).all():
                here = complex(*place[:2])
                step = into_world(out_of_frames(here, self.moved[row]), wanted[row]) - here
                offsets[row] = [step.real, step.imag, 0, wanted[row, 2] - self.moved[row, 2]]
                self._move(row, offsets[row])
                self.moved[row] = wanted[row]
        return offsets

    def poses(self, streams: Streams, expected: Expected) -> Readings:
        """The poses in the world. A robot that reboots carries on from where it is ``expected``."""
        reports = streams.motion
        rows = reports.agents
        numbers = reports.values
        last = self._last[rows]
        # Most reports are in the frame of the one before, and so near to it that they are no step.
        changes = np.abs(numbers - last)
        is_routine = changes[:, POSE].max(initial=0) < jumps.NO_STEP and not changes[:, FRAME].any()
        if not is_routine or np.isfinite(self._wanted).any():
            reports = self._heed_events(streams, last, expected)
        self._last[rows] = numbers
        self._may_be_reset[rows] = False
        values = in_world(reports.values, self.origins[reports.agents], self._twist_frame)
        values[:, SHIFT] = self.shift[reports.agents]
        poses = Readings(reports.agents, reports.stamps, values)
        if streams.carried.any():
            self._localise(poses, streams)
        return poses

    def _heed_events(self, streams: Streams, last: Array, expected: Expected) -> Readings:
        """Follow any leaps and changes of frame since the ``last`` reports. Return those since."""
        reports = streams.motion
        rows = reports.agents
        numbers = reports.values
        newest = np.full(len(self._last), -1)
        newest[rows] = range(len(rows))
        self.framed[rows] |= is_framed(numbers)
        self.moved[self.framed] = 0
        leapt = (streams.odometric | self.framed)[rows] & _leaps(numbers, last)
        reframed = (numbers[:, FRAME] != last[:, FRAME]).any(1)
        eventful = np.unique(rows[leapt | reframed | np.isfinite(self._wanted[rows, 0])])
        if not len(eventful):
            return reports
        for row in eventful:
            k = newest[row]
            self._follow(row, numbers[[k]], reports.stamps[k], leapt[k], expected)
        return reports.where(~np.isin(rows, eventful) | (newest[rows] == range(len(rows))))

    def _follow(
        self, row: int, report: Array, stamp: float, leapt: bool, expected: Expected
    ) -> None:
        """Find the origin after a first report, a leap of the odometry or a change of its frame."""
        if np.isnan(self._last[row, 0]):
            if not self._recalled[row] and begins_at_start(report[0], self.origins[row]):
                self.origins[row] = self._starts[row] = 0
                self.in_world[row] = True
                name = self._names[row]
                self._remarks.add(f"{name} reports its start pose by itself, so that is not added")
        else:
            unmoved = report.copy()
            unmoved[:, FRAME] = self._last[row, FRAME]
            if leapt and np.isnan(self._wanted[row, 0]):
                self._after_leap(row, unmoved, *expected(row, stamp))
            if (unmoved != report).any():  # what a localiser says replaces any earlier guess
                before = self._places(unmoved, self.origins[[row]])
                self.origins[row] = self._starts[row]
                self._forget_reboot(row)
                self.shift[row] += apart(self._places(report, self.origins[[row]]), before)[0]
        if np.isfinite(self._wanted[row, 0]):
            self._put(row, report, self._wanted[row])
            self._wanted[row] = np.nan

    def _after_leap(self, row: int, report: Array, expected: Array, variance: Array) -> None:
        """Odometry that leaps to zero has restarted. One that leaps back had only a glitch."""
        origins = np.array([self.origins[row], self._before_reboot[row]])
        as_it_is, as_before = apart(self._places(report.repeat(2, 0), origins), expected)
        at_zero = jumps.reads_zero(_own_places(report))[0]
        if at_zero and self._may_be_reset[row]:
            self.origins[row] = self._starts[row]
            self._forget_reboot(row)
        elif at_zero and jumps.is_step(as_it_is, variance):
            name = self._names[row]
            self._before_reboot[row] = self.origins[row]
            self.reboot_error[row] = np.sqrt(variance[:2].max())
            self._put(row, report, expected)
            self._remarks.add(
                f"{name}'s odometry jumped to zero, as at a reboot. It carries on from where it "
                f"was last known, {spelled(expected[:2])}. If it was moved, publish its pose on "
                f"{name}/initialpose"
            )
        elif lengths(as_before) < lengths(as_it_is) / 2:
            self.origins[row] = self._before_reboot[row]
            self._forget_reboot(row)

    def _localise(self, poses: Readings, streams: Streams) -> None:
        """Move the frames of the robots that odometry carries towards their localisers' poses."""
        fixes = streams.fixes
        for row in np.flatnonzero(streams.carried).tolist():
            self._localisers.setdefault(row, Localiser())
        for row, stamp, place in zip(
            fixes.agents, fixes.stamps, self.places_of(fixes), strict=True
        ):
            self._localisers[row].hear(stamp, place)
        for row in np.unique(poses.agents[streams.carried[poses.agents]]):
            own = poses.where(poses.agents == row)
            smooth = own.values[:, PLACE] - own.values[:, SHIFT]
            offset = self._localisers[row].correction(own.stamps, smooth, self.shift[row])
            if offset.any():
                self._move(row, offset)
                self._forget_reboot(row)

    def _forget_reboot(self, rows: Array | int) -> None:
        self._before_reboot[rows] = np.nan
        self.reboot_error[rows] = 0

    def _latest(self, row: int) -> Array:
        return self._places(self._last[[row]], self.origins[[row]])[0]

    def _move(self, row: int, offset: Array) -> None:
        self._put(row, self._last[[row]], self._latest(row) + offset)
        self.shift[row] += offset

    def _places(self, numbers: Array, origins: Array) -> Array:
        return in_world(numbers, origins, self._twist_frame)[:, PLACE]

    def _put(self, row: int, report: Array, place: Array) -> None:
        """Choose the origin from which this ``report`` lies at ``place``."""
        own = self._places(report, np.zeros((1, 4)))[0]
        turn = place[HEADING] - own[HEADING]
        self.origins[row] = np.append(place[POSITION] - turned(own[POSITION], turn), turn)


def _own_places(numbers: Array) -> Array:
    """The places of reports in their own frames."""
    return np.column_stack([numbers[:, :3], headings_of(numbers[:, 3:7])])


def _leaps(numbers: Array, last: Array) -> Array:
    """Which reports are a step from the ``last`` ones."""
    return jumps.is_step(apart(_own_places(numbers), _own_places(last)))
