"""Searches the probing data, as ``learn`` searches a log, for what calibration cannot know.

A network's delay changes, and a driver's filter hardly shows during calibration.
"""

from collections.abc import Callable
from functools import partial

from decomp_lqr_ros.learning.timing import Timing, find_timing, is_suspect, low_pass_in
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.robots.profiles import Profiles

_FIRST_SEARCH = 2.4  # s of data, and again whenever they have doubled
_LEAST_FILTER = 0.012  # s; a shorter one costs under 0.05 %, which is not worth probing again for
_LEAST_DELAY = 0.03  # s; a smaller change costs under 1 %, which is not worth a halt to measure


class TimingCheck:
    """Looks for a velocity filter or a changed delay, in robots with these ``profiles``.

    Delays that are ``fresh`` were only just measured, and are not searched for.
    """

    def __init__(self, profiles: Profiles, fresh: bool) -> None:
        self._known_delay = float(profiles["delay"][:, 0].max())
        self._fresh = fresh
        self._uses_velocities = not profiles["by_pose"][profiles.measured].all()
        self._pieces: list[Trajectory] = []
        self._due = _FIRST_SEARCH

    def add(self, data: Trajectory) -> None:
        """Take in aligned samples."""
        if not self._fresh:
            self._pieces.append(data)

    def search(self, windows: Windows, seconds: float) -> Callable[[], Timing]:
        """A function that searches the ``seconds`` of data so far, for a worker to call.

        Unless a search is due, that function returns an empty ``Timing`` at once.
        """
        if seconds < self._due:
            return Timing
        self._due = 2 * seconds
        return partial(self._found, tuple(self._pieces), windows)

    def _found(self, pieces: tuple[Trajectory, ...], windows: Windows) -> Timing:
        if self._uses_velocities:
            low_pass = low_pass_in(windows)
            if low_pass > _LEAST_FILTER:
                return Timing(low_pass=low_pass)
        if not (pieces and is_suspect(windows)):
            return Timing()
        delay = find_timing([Trajectory.joined(*pieces)], windows, self._known_delay).delay
        return Timing(delay) if abs(delay) > _LEAST_DELAY else Timing()
