"""The newest track of every robot, and its extrapolation to the present."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.messages import (
    FAR,
    NEVER_SEEN,
    Condition,
    has_position,
    numbers_of,
    track_type,
    tracks_at,
)
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.safety.barrier import Traffic

_LONG_AGO = -1e12  # s, which is before any clock began
_APART = 0.02  # m, from which a second place that a robot may be in is an obstacle of its own


class Tracks:
    """Keeps the newest track of each of ``count`` robots.

    ``table`` has a row for each robot, which is zero until the robot is ``known``. A robot that is
    held goes further than one that brakes hard, by ``coasting`` seconds times its speed.
    """

    def __init__(self, count: int, dimensions: int, coasting: float = 0.0) -> None:
        self.table = np.zeros(count, track_type(dimensions))
        self._dimensions = dimensions
        self._everyone = np.arange(count)
        self.table["robot"] = self._everyone
        self._heard_at = np.full(count, -np.inf)
        self._run_on_seconds = STALE_SECONDS + coasting

    @property
    def known(self) -> Array:
        """The mask ``(N,)`` of the robots that have a track."""
        return np.isfinite(self._heard_at)

    def hear(self, tracks: Array, now: float) -> None:
        """Store those of the ``tracks`` that are newer than the stored ones.

        A much older track is stored too, since it means that a clock has jumped back.
        """
        robots = tracks["robot"].astype(int)
        newer_by = tracks["stamp"] - self.table["stamp"][robots]
        with_position = has_position(tracks)
        if not ((newer_by > 0) & with_position).all():
            is_new = (newer_by > 0) | (newer_by < -STALE_SECONDS) | ~self.known[robots]
            stored = is_new & with_position
            self.forget(robots[tracks["doubt"] == FAR])
            robots = robots[stored]
            tracks = tracks_at(tracks, stored)
        numbers_of(self.table)[robots] = numbers_of(tracks)
        self._heard_at[robots] = now

    def recall(self, tracks: Array) -> None:
        """Store ``tracks`` from before a restart. Their robots count as lost until they report."""
        robots = tracks["robot"].astype(int)
        self.table[robots] = tracks
        self._heard_at[robots] = _LONG_AGO

    def forget(self, robots: Array | int) -> None:
        """Take these robots to be nowhere near."""
        self._heard_at[robots] = -np.inf

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped. After a jump back the robots may be anywhere: a reset."""
        self.table["stamp"][self.known] += seconds
        self._heard_at += seconds - STALE_SECONDS if seconds < 0 else seconds

    def heard(self, now: float) -> Array:
        """Return the mask ``(N,)`` of the robots that report, with a sensor fault or without."""
        return (now - self._heard_at < STALE_SECONDS) & (self.table["fit"] != Condition.SILENT)

    def healthy(self, now: float) -> Array:
        """Return the mask ``(N,)`` of the healthy robots: they report, and have no sensor fault."""
        return (now - self._heard_at < STALE_SECONDS) & (self.table["fit"] == Condition.HEALTHY)

    def at(self, time: float, now: float) -> Array:
        """Return every robot's track, extrapolated to ``time`` at constant velocity.

        A robot that is cut off runs on until it misses the coordinator, and then comes to rest.
        It may as well have broken down, so all its displacement since its last track is ``unseen``.
        """
        d = self._dimensions
        tracks = tracks_at(self.table, self._everyone)
        silence = now - self._heard_at
        lost = silence >= STALE_SECONDS
        seconds = time - tracks["stamp"]
        overdue = np.minimum(np.maximum(seconds, 0), silence)
        tracks["stamp"] = time
        tracks["fit"] = tracks["fit"] == Condition.HEALTHY
        any_lost = lost.any()
        if any_lost:
            # Messages to it were still on their way, for as long as its own last one was.
            latency = (self._heard_at - self.table["stamp"])[lost].clip(0, STALE_SECONDS)
            seconds[lost] = self._run_on_seconds + latency
            overdue[lost] = seconds[lost]
            tracks["fit"][lost] = Condition.SILENT
            tracks["doubt"][~self.known] = NEVER_SEEN
        x = tracks["x"]
        ahead = tracks["ahead"]
        displacement = seconds[:, None] * ahead[:, d:]
        tracks["unseen"] += overdue[:, None] * x[:, d:]
        x[:, :d] += seconds[:, None] * x[:, d:]
        ahead[:, :d] += displacement
        tracks["stop"] += displacement
        if any_lost:
            rest = tracks["stop"][lost]
            tracks["unseen"][lost] += rest - x[lost, :d]
            x[lost] = np.hstack([rest, np.zeros_like(rest)])
            ahead[lost] = x[lost]
        return tracks

    def traffic(self, now: float, radii: Array) -> Traffic:
        """Return the known robots as obstacles for the barriers. ``radii (N,)`` are in metres.

        A robot that may be in either of two places is listed twice.
        """
        d = self._dimensions
        tracks = self.at(now, now)
        unheard = now - self._heard_at
        age = np.maximum(now - self.table["stamp"], 0)
        lost = unheard >= STALE_SECONDS  # by then it holds still
        if lost.any():
            age[lost] = 0
            unheard[lost] = 0
            tracks = tracks_at(tracks, self.known)
        tracks["x"][:, :d] -= tracks["unseen"]
        ambiguous = lengths(tracks["elsewhere"]) > _APART
        if ambiguous.any():
            second = tracks[ambiguous]
            second["x"][:, :d] += second["elsewhere"]
            second["stop"] += second["elsewhere"]
            tracks = np.concatenate([tracks, second])
        robots = tracks["robot"].astype(int)
        return Traffic(
            robots=robots,
            x=tracks["x"],
            stop=tracks["stop"],
            radius=radii[robots],
            margin=tracks["doubt"],
            age=age[robots],
            healthy=tracks["fit"] == Condition.HEALTHY,
            unheard=unheard[robots],
            lost=lost[robots],
        )
