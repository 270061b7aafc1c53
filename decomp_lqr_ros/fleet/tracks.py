"""The newest track of every robot, from whoever told of it."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.messages import FAR, numbers_of, track_type, tracks_at
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.safety.barrier import Traffic

_LONG_AGO = -1e12  # s, which is before any clock began
_APART = 0.02  # m, from which a second place that a robot may be in is an obstacle of its own


class Tracks:
    """``table`` has a row for each robot, which is zero until the robot is ``known``.

    A robot that is held goes further than one that brakes hard, by ``coasting`` times its speed.
    """

    def __init__(self, count: int, dimensions: int, coasting: float = 0.0) -> None:
        self.table = np.zeros(count, track_type(dimensions))
        self._dimensions = dimensions
        self._everyone = np.arange(count)
        self.table["robot"] = self._everyone
        self._heard = np.full(count, -np.inf)
        self._run_on = STALE_SECONDS + coasting

    @property
    def known(self) -> Array:
        """Which robots have a track."""
        return np.isfinite(self._heard)

    def hear(self, tracks: Array, now: float) -> None:
        """Keep those that are news. An old one is, once a clock has jumped back."""
        robots = tracks["robot"].astype(int)
        ahead = tracks["stamp"] - self.table["stamp"][robots]
        news = (ahead > 0) & (tracks["doubt"] >= 0)
        if not news.all():
            news = (ahead > 0) | (ahead < -STALE_SECONDS) | ~self.known[robots]
            news &= tracks["doubt"] >= 0
            self.forget(robots[tracks["doubt"] == FAR])
            robots = robots[news]
            tracks = tracks_at(tracks, news)
        numbers_of(self.table)[robots] = numbers_of(tracks)
        self._heard[robots] = now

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
        d = self._dimensions
        tracks = tracks_at(self.table, self._everyone)
        silence = now - self._heard
        lost = silence >= STALE_SECONDS
        seconds = time - tracks["stamp"]
        overdue = np.minimum(np.maximum(seconds, 0), silence)
        tracks["stamp"] = time
        tracks["fit"] = tracks["fit"] > 0
        if any_lost := lost.any():
            # Messages to it were still on their way, for as long as its own last one was.
            under_way = (self._heard - self.table["stamp"])[lost].clip(0, STALE_SECONDS)
            seconds[lost] = overdue[lost] = self._run_on + under_way
            tracks["fit"][lost] = 0
            tracks["doubt"][~self.known] = -1
        x = tracks["x"]
        ahead = tracks["ahead"]
        way = seconds[:, None] * ahead[:, d:]
        tracks["unseen"] += overdue[:, None] * x[:, d:]
        x[:, :d] += seconds[:, None] * x[:, d:]
        ahead[:, :d] += way
        tracks["stop"] += way
        if any_lost:
            rest = tracks["stop"][lost]
            tracks["unseen"][lost] += rest - x[lost, :d]
            x[lost] = ahead[lost] = np.hstack([rest, 0 * rest])
        return tracks

    def traffic(self, now: float, radii: Array) -> Traffic:
        """The robots that are known, for the barriers. ``radii`` are those of all."""
        d = self._dimensions
        tracks = self.at(now, now)
        unheard = now - self._heard
        age = np.maximum(now - self.table["stamp"], 0)
        lost = unheard >= STALE_SECONDS  # by then it holds still
        if lost.any():
            age[lost] = unheard[lost] = 0
            known = self.known
            tracks, age, unheard, lost = (each[known] for each in (tracks, age, unheard, lost))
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
