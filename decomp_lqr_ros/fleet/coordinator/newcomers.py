"""Robots that come up during a run. They are calibrated and learned apart, where they stand."""

import numpy as np

from decomp_lqr_ros.errors import DataError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.gain_keeper import GainKeeper
from decomp_lqr_ros.fleet.coordinator.presence import Presence
from decomp_lqr_ros.fleet.coordinator.probing_data import (
    BETWEEN_ATTEMPTS,
    FIRST_ATTEMPT,
    ProbingData,
)
from decomp_lqr_ros.fleet.messages import Part
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles

_SETTLING = 1.5  # s in which a robot's subscriptions are matched, and its filter begins
_TAKING_OVER = 0.3  # s until the samples show the new profiles


class Newcomers:
    """One ``cohort`` at a time has its ``part``, at its ``places``. Any others wait their turn.

    Those that fail are ``refused`` until they have been silent, or that is cleared.
    """

    def __init__(self, gains: GainKeeper, presence: Presence, events: EventLog) -> None:
        self._gains, self._presence, self._events = gains, presence, events
        self.cohort, self.refused = np.zeros((2, gains.setup.problem.N), bool)
        self.part, self.epoch, self.places = Part.WAITING, -1, np.zeros(0)
        self._found, self._began, self._due = gains.profiles, 0.0, 0.0
        self._data: ProbingData

    @property
    def profiles(self) -> Profiles:
        """The fleet's, with those of a cohort that is calibrated."""
        probing = self.cohort.any() and self.part == Part.PROBING
        return self._found if probing else self._gains.profiles

    def add(self, data: Trajectory) -> None:
        """Take in aligned samples."""
        if self.cohort.any() and self.part == Part.PROBING and data.t[0] >= self._began:
            self._data.add(data.of(np.flatnonzero(self.cohort)))

    def step(self, new: Array, fit: Array, positions: Array) -> None:
        """Move on. ``new`` marks the members with no model, while the others track under a gain."""
        setup, time = self._gains.setup, self._events.time
        self.refused &= fit
        settling = self.part == Part.WAITING and time < self._began + _SETTLING
        if (self.cohort & ~(new & (fit | settling))).any():
            self.cohort = np.zeros_like(new)
        if not self.cohort.any():
            self.cohort, self.part, self._began = new & fit & ~self.refused, Part.WAITING, time
        elif self.part == Part.WAITING and not settling:
            self.part, self.epoch = Part.CALIBRATING, self._presence.new_epoch(time)
            names = setup.named(np.flatnonzero(self.cohort))
            self._events.tell("joining", f"Calibrating and learning {names}; the others carry on")
        elif self.part == Part.CALIBRATING:
            self._gather_profiles(positions)
        elif self.part == Part.PROBING and self._data.seconds >= self._due:
            self._attempt()

    def _gather_profiles(self, positions: Array) -> None:
        if not (found := self._presence.profiles(self.epoch, self.cohort)):
            return
        mistaken = [each.robot for each in self._presence.findings if each.fatal]
        self.refused[mistaken] = True
        self.cohort &= found.measured
        known, problem = self._gains.profiles, self._gains.setup.problem
        self._found = Profiles.unknown(problem.N, problem.m)
        self._found.table[:] = known.table
        self._found.errors[: len(known.errors)] = known.errors
        self._found.put(self.cohort, found.part(self.cohort))
        self.part, self.places, rows = Part.PROBING, positions.copy(), np.flatnonzero(self.cohort)
        self._began, self._due = self._events.time + _TAKING_OVER, FIRST_ATTEMPT
        self._data = ProbingData(self._gains.setup, rows, self._began, found.slowdown)

    def _attempt(self) -> None:
        setup, rows, seconds = self._gains.setup, np.flatnonzero(self.cohort), self._data.seconds
        self._due, late = seconds + BETWEEN_ATTEMPTS, seconds > setup.learning.timeout
        try:
            models = self._data.models(rows >= 0)
        except DataError as error:
            if late:
                self._events.warn(
                    f"{setup.named(rows)} cannot join: {error.cause}. formation/start tries again"
                )
                self.refused |= self.cohort
                self.cohort = np.zeros_like(self.cohort)
            return
        if models.precise or late:
            self._gains.enrol(rows, self._found, models.model)
            self._events.tell("joined", f"{setup.named(rows)} joined the formation")
            self.cohort = np.zeros_like(self.cohort)
