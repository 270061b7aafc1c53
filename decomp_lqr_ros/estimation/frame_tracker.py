"""Owns every offset between a robot's own frame and the world.

As REP 105 has it, odometry is smooth and its frame may jump. A frame begins at the robot's start. A
localiser corrects it, a reboot or an initial pose puts it elsewhere, and sightings of teammates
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
from decomp_lqr_ros.estimation.reports import FRAME, ORIENTATION, POSE, REPORT_WIDTH, XYZ, is_framed
from decomp_lqr_ros.estimation.sources import Streams
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import headings_of
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths

Expected = Callable[[int, float], tuple[Array, Array]]
"""A function from a robot's row and a time to the filter's place ``(4,)`` and its variance."""


class FrameTracker:
    """Puts the reports of the R robots ``names`` into the world. Warnings go into ``problems``.

    Attributes:
        origins: ``(R, 4)`` places in the world at which the robots' own frames begin.
        shift: ``(R, 4)`` sums of each robot's corrections.
        moved: ``(R, 3)`` x, y and turn by which sightings of teammates have moved each frame.
        framed: ``(R,)`` mask of the robots whose frame tf places.
        in_world: ``(R,)`` mask of the robots whose reports include their start pose already.
        reboot_error: ``(R,)`` standard deviations of origins that dead reckoning gave after a
            reboot, in m.
    """

    def __init__(
        self, names: Sequence[str], origins: Array, twist_frame: str, problems: set[str]
    ) -> None:
        count = len(names)
        self._names = names
        self._twist_frame = twist_frame
        self._problems = problems
        self.origins = origins.copy()
        self.shift = np.zeros_like(origins)
        self.moved = np.zeros((count, 3))
        self.framed = np.zeros(count, bool)
        self.in_world = np.zeros(count, bool)
        self.reboot_error = np.zeros(count)
        self._starts = origins.copy()
        self._before_reboot = np.full_like(origins, np.nan)  # origins, in case it was a glitch
        self._pending_places = np.full_like(origins, np.nan)  # where the next reports are to lie
        self._last_reports = np.full((count, REPORT_WIDTH), np.nan)
        self._recalled = np.zeros(count, bool)
        self._may_be_reset = np.zeros(count, bool)
        self._localisers: dict[int, Localiser] = {}

    @property
    def scatter(self) -> Array:
        """The standard deviations ``(R,)`` that odometry and rare poses together leave, in m."""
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
        self._pending_places[rows] = places
        self._forget_reboot(rows)

    def lower(self, heights: Array) -> None:
        """Subtract ``heights (R,)``, in m, from the robots' z from now on."""
        self.origins[:, 2] -= heights
        self._starts[:, 2] -= heights

    def follow_clock(self, seconds: float) -> None:
        """Follow a clock that jumped. One that jumps back may be a simulator's, at a reset."""
        for localiser in self._localisers.values():
            localiser.forget()
        self._may_be_reset |= seconds < 0

    def places_of(self, reports: Readings, origins: Array | None = None) -> Array:
        """Return the places ``(k, 4)`` of reports in frames at ``origins``, or at the starts."""
        origins = self._starts[reports.agents] if origins is None else origins
        return self._places(reports.values, origins)

    def move_by_sightings(self, rows: Array, wanted: Array) -> Array:
        """Make ``moved`` as ``wanted (R, 3)`` for some rows. Return the places' offsets (R, 4)."""
        offsets = np.zeros_like(self.origins)
        changed = (wanted[rows] != self.moved[rows]).any(1)
        for row in rows[changed]:
            place = self._latest_place(row)
            if not np.isfinite(place).all():
                continue
            here = complex(*place[:2])
            step = into_world(out_of_frames(here, self.moved[row]), wanted[row]) - here
            turn = wanted[row, -1] - self.moved[row, -1]
            offsets[row] = [step.real, step.imag, 0, turn]
            self._move(row, offsets[row])
            self.moved[row] = wanted[row]
        return offsets

    def poses(self, streams: Streams, expected: Expected) -> Readings:
        """Return the poses in the world. A robot that reboots goes on from where ``expected``."""
        reports = streams.motion
        rows = reports.agents
        numbers = reports.values
        last = self._last_reports[rows]
        # Most reports are in the frame of the one before, and so near to it that they are no step.
        changes = np.abs(numbers - last)
        is_smooth = changes[:, POSE].max(initial=0) < jumps.NO_STEP and not changes[:, FRAME].any()
        if not is_smooth or np.isfinite(self._pending_places).any():
            reports = self._follow_events(streams, last, expected)
        self._last_reports[rows] = numbers
        self._may_be_reset[rows] = False
        values = in_world(reports.values, self.origins[reports.agents], self._twist_frame)
        values[:, SHIFT] = self.shift[reports.agents]
        poses = Readings(reports.agents, reports.stamps, values)
        if streams.carried.any():
            self._localise(poses, streams)
        return poses

    def _follow_events(self, streams: Streams, last: Array, expected: Expected) -> Readings:
        """Follow any leaps of odometry and changes of frame since the ``last`` reports.

        Return the new reports. Of a robot with such an event, only the newest is kept.
        """
        reports = streams.motion
        rows = reports.agents
        numbers = reports.values
        newest = np.full(len(self._last_reports), -1)
        newest[rows] = range(len(rows))
        self.framed[rows] |= is_framed(numbers)
        self.moved[self.framed] = 0
        leapt = (streams.odometric | self.framed)[rows] & _leaps(numbers, last)
        reframed = (numbers[:, FRAME] != last[:, FRAME]).any(1)
        to_be_placed = np.isfinite(self._pending_places[rows, 0])
        eventful = np.unique(rows[leapt | reframed | to_be_placed])
        if not len(eventful):
            return reports
        for row in eventful:
            k = newest[row]
            self._follow(row, numbers[[k]], reports.stamps[k], leapt[k], expected)
        is_newest = newest[rows] == np.arange(len(rows))
        return reports.where(is_newest | ~np.isin(rows, eventful))

    def _follow(
        self, row: int, report: Array, stamp: float, leapt: bool, expected: Expected
    ) -> None:
        """Find one robot's origin after a first ``report (1, width)``, a leap or a new frame."""
        is_first = np.isnan(self._last_reports[row, 0])
        to_be_placed = np.isfinite(self._pending_places[row, 0])
        if is_first:
            self._after_first_report(row, report)
        else:
            in_old_frame = report.copy()
            in_old_frame[:, FRAME] = self._last_reports[row, FRAME]
            if leapt and not to_be_placed:
                place, variance = expected(row, stamp)
                self._after_leap(row, in_old_frame, place, variance)
            if (in_old_frame != report).any():
                self._after_change_of_frame(row, report, in_old_frame)
        if to_be_placed:
            self._put(row, report, self._pending_places[row])
            self._pending_places[row] = np.nan

    def _after_first_report(self, row: int, report: Array) -> None:
        if self._recalled[row] or not begins_at_start(report[0], self.origins[row]):
            return
        self.origins[row] = 0
        self._starts[row] = 0
        self.in_world[row] = True
        name = self._names[row]
        self._problems.add(f"{name} reports its start pose by itself, so that is not added")

    def _after_change_of_frame(self, row: int, report: Array, in_old_frame: Array) -> None:
        """Let the frame that a localiser gives replace any earlier guess of the origin."""
        before = self._places(in_old_frame, self.origins[[row]])
        self.origins[row] = self._starts[row]
        self._forget_reboot(row)
        self.shift[row] += apart(self._places(report, self.origins[[row]]), before)[0]

    def _after_leap(self, row: int, report: Array, expected: Array, variance: Array) -> None:
        """Take a leap to zero for a reboot, and a leap back again for the end of a glitch."""
        origins = np.array([self.origins[row], self._before_reboot[row]])
        error_now, error_without_reboot = apart(
            self._places(report.repeat(2, 0), origins), expected
        )
        at_zero = jumps.reads_zero(_own_places(report))[0]
        if at_zero and self._may_be_reset[row]:
            self.origins[row] = self._starts[row]
            self._forget_reboot(row)
        elif at_zero and jumps.is_step(error_now, variance):
            name = self._names[row]
            self._before_reboot[row] = self.origins[row]
            self.reboot_error[row] = np.sqrt(variance[:2].max())
            self._put(row, report, expected)
            self._problems.add(
                f"{name}'s odometry jumped to zero, as at a reboot. It carries on from where it "
                f"was last known, {spelled(expected[:2])}. If it was moved, publish its pose on "
                f"{name}/initialpose"
            )
        elif lengths(error_without_reboot) < lengths(error_now) / 2:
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
            self._localisers[row].add_pose(stamp, place)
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

    def _latest_place(self, row: int) -> Array:
        return self._places(self._last_reports[[row]], self.origins[[row]])[0]

    def _move(self, row: int, offset: Array) -> None:
        """Correct one robot's frame so that its place moves by ``offset (4,)``."""
        self._put(row, self._last_reports[[row]], self._latest_place(row) + offset)
        self.shift[row] += offset

    def _places(self, numbers: Array, origins: Array) -> Array:
        return in_world(numbers, origins, self._twist_frame)[:, PLACE]

    def _put(self, row: int, report: Array, place: Array) -> None:
        """Choose the origin from which this ``report`` lies at ``place``."""
        own = self._places(report, np.zeros((1, 4)))[0]
        turn = place[HEADING] - own[HEADING]
        self.origins[row] = np.append(place[POSITION] - turned(own[POSITION], turn), turn)


def _own_places(numbers: Array) -> Array:
    """Return the places ``(k, 4)`` of reports in their own frames."""
    return np.column_stack([numbers[:, XYZ], headings_of(numbers[:, ORIENTATION])])


def _leaps(numbers: Array, last: Array) -> Array:
    """Return the mask ``(k,)`` of the reports that are a step from the ``last`` ones."""
    return jumps.is_step(apart(_own_places(numbers), _own_places(last)))
