"""Whether each robot stands where its pose says, by what its teammates' lidars show."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Verdict
from decomp_lqr_ros.lqr.matrices import Array

_EVIDENCE_SECONDS = 0.5  # s for which a scan's evidence stands
_CONFIRMED_SECONDS = 2.0  # s for which a robot that was sighted can be taken to know where it is
_MISSING_SECONDS = 1.0  # s for which a robot that was seen before must be missing
_NEVER_SEEN_SECONDS = 5.0  # s for any other, which may be lower than the lidars


class Presence:
    """Judges the robots ``names``. Only the first so many ``agents`` can be stopped for it."""

    def __init__(self, names: tuple[str, ...], agents: int, events: EventLog) -> None:
        count = len(names)
        self._names = names
        self._events = events
        self._is_agent = np.arange(count) < agents
        self._has_lidar = np.zeros(count, bool)
        self._sees_teammates = np.zeros(count, bool)
        self._was_seen = np.zeros(count, bool)
        self._since_agreed = np.full(count, np.inf)  # s since it sighted a teammate, or was sighted
        self._since_missed = np.full(count, np.inf)
        self._missing_for = np.zeros(count)
        self._reported = np.zeros(count, bool)  # missing once, and not again until it is sighted

    def placed_anew(self, robots: Array) -> None:
        """The marked ``robots`` have new poses, of which nothing is known yet."""
        self._reported[robots] = False
        self._missing_for[robots] = 0

    def hear(self, observer: int, sighted: Array, missing: Array) -> None:
        """Take in the teammates that one scan has ``sighted``, and those ``missing`` from it."""
        self._has_lidar[observer] = True
        if len(sighted):
            self._sees_teammates[observer] = True
            self._was_seen[sighted] = True
            self._since_agreed[[observer, *sighted]] = 0
        # An observer that no teammate confirms may itself be the one that is misplaced.
        confirmed = self._since_agreed < _CONFIRMED_SECONDS
        if self._sees_teammates[observer] and (confirmed[observer] or not confirmed.any()):
            self._since_missed[missing] = 0

    def verdicts(self, seconds: float, stopped: Array) -> Array:
        """Each robot's ``Verdict`` after so many more ``seconds``. Some are ``stopped`` by one."""
        self._since_agreed += seconds
        self._since_missed += seconds
        agrees = self._since_agreed < _EVIDENCE_SECONDS
        self._reported = (self._reported | stopped) & ~agrees
        missed = (self._since_missed < _EVIDENCE_SECONDS) & ~agrees & ~self._reported
        self._missing_for = np.where(missed, self._missing_for + seconds, 0)
        missing = self._missing_for > np.where(
            self._was_seen, _MISSING_SECONDS, _NEVER_SEEN_SECONDS
        )
        certain = missing & self._is_agent & (self._was_seen | self._has_lidar)
        for robot in np.flatnonzero(missing & ~certain):
            caveat = "" if self._was_seen[robot] else ", unless it is lower than the lidars"
            self._events.warn(
                f"Lidars see nothing where {self._names[robot]} reports to be. Its pose is likely "
                f"wrong{caveat}"
            )
        return np.select([certain, agrees], [Verdict.MISSING, Verdict.SIGHTED], Verdict.NONE)
