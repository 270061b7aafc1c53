"""The newest track of every robot, from whoever told of it."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.messages import FAR, track_type
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.safety.barrier import Traffic

_LONG_AGO = -1e12  # s, which is before any clock began
_APART = 0.02  # m, from which a second place that a robot may be in is an obstacle of its own


class Tracks:
    """``table`` has a row for each robot, which is zero until the robot is ``known``.

    A robot that is held goes further than one that brakes hard, by ``coasting`` times its speed.
    """

    def __init__(self, count: int, dimensions: int, coasting: float = 0.0) -> None:
        self.table, self._dimensions = np.zeros(count, track_type(dimensions)), dimensions
        self.table["robot"] = np.arange(count)
        self._heard, self._run_on = np.full(count, -np.inf), STALE_SECONDS + coasting

    @property
    def known(self) -> Array:
        """Which robots have a track."""
        return np.isfinite(self._heard)

    def hear(self, tracks: Array, now: float) -> None:
        """Keep those that are news. An old one is, once a clock has jumped back."""
        robots = tracks["robot"].astype(int)
        ahead = tracks["stamp"] - self.table["stamp"][robots]
        news = (ahead > 0) | (ahead < -STALE_SECONDS) | ~self.known[robots]
        news &= tracks["doubt"] >= 0
        self.forget(robots[tracks["doubt"] == FAR])
        self.table[robots[news]], self._heard[robots[news]] = tracks[news], now

    def recall(self, tracks: Array) -> None:
        """Take up a predecessor's ``tracks``. Those robots count as lost until they are heard."""
        robots = tracks["robot"].astype(int)
        self.table[robots] = tracks
        self._heard[robots] = _LONG_AGO

    def forget(self, robots: Array | int) -> None:
        """Take these robots to be nowhere near."""
        self._heard[robots] = -np.inf

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped. After a jump back the robots may be anywhere: a reset."""
        self.table["stamp"] += seconds * self.known
        self._heard += seconds - (seconds < 0) * STALE_SECONDS

    def heard(self, now: float) -> Array:
        """Which robots report, with a sensor fault or without."""
        return (now - self._heard < STALE_SECONDS) & (self.table["fit"] != 0)

    def fit(self, now: float) -> Array:
        """Which robots are heard of, and have no sensor fault."""
        return (now - self._heard < STALE_SECONDS) & (self.table["fit"] > 0)

    def at(self, time: float, now: float) -> Array:
        """The tracks carried on to ``time``.

        A robot that is cut off runs on until it misses the coordinator, and then comes to rest.
        It may as well have broken down, so all its way since it was last heard is ``unseen``.
        """
        tracks, d, silence = self.table.copy(), self._dimensions, now - self._heard
        lost = silence >= STALE_SECONDS
        seconds = np.where(lost, self._run_on, time - tracks["stamp"])[:, None]
        overdue = np.where(lost[:, None], seconds, seconds.clip(0, silence[:, None]))
        tracks["unseen"] += overdue * tracks["x"][:, d:]
        for name in ("x", "ahead"):
            tracks[name][:, :d] += seconds * tracks[name][:, d:]
        tracks["stop"] += seconds * tracks["ahead"][:, d:]
        if lost.any():
            rest = tracks["stop"][lost]
            tracks["unseen"][lost] += rest - tracks["x"][lost, :d]
            tracks["x"][lost] = tracks["ahead"][lost] = np.hstack([rest, 0 * rest])
        tracks["stamp"] = time
        tracks["fit"], tracks["doubt"] = self.fit(now), np.where(self.known, tracks["doubt"], -1)
        return tracks

    def traffic(self, now: float, radii: Array) -> Traffic:
        """The robots that are known, for the barriers. ``radii`` are those of all."""
        known, d = self.known, self._dimensions
        tracks = self.at(now, now)[known]
        unheard = now - self._heard[known]
        lost = unheard >= STALE_SECONDS  # by then it holds still
        age, unheard = (now - self.table["stamp"][known]).clip(0) * ~lost, unheard * ~lost
        tracks["x"][:, :d] -= tracks["unseen"]
        if (twice := lengths(tracks["elsewhere"]) > _APART).any():
            other = tracks[twice]
            other["x"][:, :d] += other["elsewhere"]
            other["stop"] += other["elsewhere"]
            tracks = np.concatenate([tracks, other])
            age, unheard, lost = (np.append(each, each[twice]) for each in (age, unheard, lost))
        robots = tracks["robot"].astype(int)
        return Traffic(
            robots=robots,
            x=tracks["x"],
            stop=tracks["stop"],
            radius=radii[robots],
            margin=tracks["doubt"],
            age=age,
            fit=tracks["fit"] > 0,
            unheard=unheard,
            lost=lost,
        )
