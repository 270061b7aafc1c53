"""Holds the robots' odometry frames together by sightings, and knows how far they may drift."""

import numpy as np

from decomp_lqr_ros.estimation.association import Association
from decomp_lqr_ros.estimation.cooperative import DISTANCE, TURN, OdometryFilter, out_of_frames
from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.estimation.jumps import is_jump
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

MAX_ROBOTS = 64
"""The filter's work grows with the square of the fleet, for each scan."""
_EVERY = 0.5  # s between steps while there are no scans
_FASTEST = 3.0  # times the speed limit, which no robot exceeds
_NOTABLE, _SURE = 0.08, 4.0  # share of a miscount that is named, and its standard deviations


class Drift:
    """``deviation`` is that of each robot's position from its drift, with any leader's last.

    It works only for planar robots that have scans, or whose odometry counts from a ``start``.
    """

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup, self._events, count = setup, events, len(setup.everybody)
        self._able = setup.dimensions == 2 and count <= MAX_ROBOTS
        placed = any("start" in each for each in setup.robots.each.values())
        self._wanted = placed and setup.robots.source != "builtin"
        self.filter = OdometryFilter(count * self._able)
        self.association = Association(self.filter, setup.world.keep)
        self.deviation, self._seconds = np.zeros(count), np.zeros(count)
        self._begun, self._named = np.zeros(count, bool), np.zeros((count, 2), bool)
        self._waited, self._top = 0.0, setup.control.max_speed
        ahead = setup.by_robot({kind: np.array([kind.look_ahead]) for kind in setup.kinds()})
        self._look_ahead = np.append(ahead, [0] * bool(setup.leader))

    @property
    def frames(self) -> Array | None:
        """Where each robot is to put its odometry frame, once scans correct any."""
        return self.filter.frames.copy() if self.filter.sighted and self._begun.any() else None

    def step(self, seconds: float, tracks: Array, sightings: list[Array]) -> None:
        """Follow the ``tracks``, of which any leader's comes last, and take in scans' sightings."""
        self._waited += seconds
        if sightings and not self._able:
            self._events.warn(f"Scans correct the odometry of at most {MAX_ROBOTS} robots")
        elif sightings and not self.filter.sighted:
            self.filter.expect_sightings()
        due = self.filter.sighted or (self._wanted and self._waited >= _EVERY)
        if not (self._able and due and (tracks["adrift"].any() or self.filter.adrift.any())):
            return
        tracks = np.concatenate([tracks, np.zeros(len(self._begun) - len(tracks), tracks.dtype)])
        axles = tracks["x"][:, :2] @ [1, 1j] - self._look_ahead * np.exp(1j * tracks["heading"])
        self._follow(tracks, out_of_frames(axles, tracks["frame"]))
        for scan in sightings:
            late = tracks["stamp"] - scan["stamp"][0]
            places = out_of_frames(axles - late * (tracks["x"][:, 2:] @ [1, 1j]), tracks["frame"])
            usable = (tracks["fit"] > 0) & (np.abs(late) < LONGEST_DELAY)
            if usable[observer := int(scan["robot"][0])]:
                usable[observer] = False
                targets = np.flatnonzero(usable)
                if found := self.association.teammates(scan, targets, places[targets]):
                    self.filter.correct(found)
        self.deviation, unsure = self.filter.deviations
        self._name_miscounts(unsure)

    def _follow(self, tracks: Array, places: Array) -> None:
        """A robot whose odometry leaps has been put somewhere else, and begins anew."""
        fit, adrift, filter = tracks["fit"] > 0, tracks["adrift"] > 0, self.filter
        headings, self._seconds = (
            tracks["heading"] - tracks["frame"][:, 2],
            self._seconds + self._waited,
        )
        way = np.abs(filter.steps(places, headings)[0])
        beyond_motion = (way - _FASTEST * self._top * self._seconds).clip(0)
        far = is_jump(np.column_stack([beyond_motion, np.zeros_like(way)]))
        anew = fit & (~self._begun | far | (adrift != filter.adrift))
        filter.adrift[fit], filter.error = adrift[fit], np.where(adrift, 0, tracks["error"])
        if anew.any():
            filter.begin(anew, tracks["frame"], places, headings)
        filter.predict(fit, places, headings, self._waited)
        self._begun |= fit
        self._seconds[fit], self._waited = 0, 0.0

    def _name_miscounts(self, deviations: Array) -> None:
        miscounts = self.filter.miscounts[:, [DISTANCE, TURN]]
        sure = np.abs(miscounts) > np.maximum(_NOTABLE, _SURE * deviations[:, [DISTANCE, TURN]])
        sure &= deviations[:, [DISTANCE, TURN]] < _NOTABLE / _SURE
        for robot, axis in np.argwhere(sure & ~self._named):
            self._events.warn(
                f"The scans show that {self._setup.everybody[robot]}'s odometry counts "
                f"{1 / (1 + miscounts[robot, axis]):.2f} times its {('distance', 'turn')[axis]}. "
                "That is corrected"
            )
        self._named |= sure
