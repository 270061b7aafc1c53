"""Which of the blobs in a scan are teammates.

A blob must lie within the gate of a teammate's predicted place. Where the gate is so narrow that
nothing else can stand in it, that is enough. Otherwise a second sighting must be jointly compatible
with it (Neira and Tardós, 2001): the teammate's of the observer, or an earlier one from which the
blob has come along with the teammate. A chair's leg neither looks back nor moves.
"""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.cooperative import (
    LAG,
    ORDER,
    Measurement,
    OdometryFilter,
    out_of_frames,
)
from decomp_lqr_ros.estimation.odometry_history import OdometryHistory
from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.lqr.matrices import Array

SIGHTING = np.dtype(
    [
        *((name, float) for name in ("robot", "stamp")),
        *((name, complex) for name in ("origin", "point")),
        *((name, float) for name in ("along", "across", "phase")),
    ]
)
"""A blob at ``point``, seen from ``origin``, in the odometry frame of the ``robot`` that saw it.

``along`` and ``across`` the ray are its standard deviations. If the rays were taken in their
order, it was seen ``phase`` seconds after the stamp. A point that is the origin says that the scan
showed no blob."""

_GATES = {1: 11.8, 2: 16.3}  # χ² at 99.7 % for one sighting, and for two
_NEAR, _MOST = 1.2, 10  # m from where a teammate is predicted, and blobs of a scan that are told of
_SHAPE = 0.02  # m, by which what is seen of a robot is off its origin
_LOOKED_BACK, _KEPT = 0.6, 4.0  # s for the teammate's own scan, and for an earlier sighting
_MOVED = 0.25  # m
_MOMENT = 0.3  # s over which a velocity is taken
_WIDEST = 2.4  # times its radius, that a robot may seem


def sightings_in(view: View, frame: Array, teammates: Array, radii: Array) -> Array:
    """The blobs that are near one of the ``teammates``, and no wider than it."""
    blobs = view.blobs
    slim = blobs.width[:, None] < _WIDEST * radii
    off = np.where(slim, np.abs(blobs.centre[:, None] - teammates), np.inf).min(1, initial=np.inf)
    chosen = np.flatnonzero(off < _NEAR)
    if not len(chosen := chosen[np.argsort(off[chosen])[:_MOST]]):
        return no_sighting(view)
    points = blobs.centre[chosen]
    found = no_sighting(view).repeat(len(points))
    found["origin"] = out_of_frames(view.origin, frame)
    found["point"] = out_of_frames(points, frame)
    found["along"] = np.hypot(np.hypot(_SHAPE, view.smear / 2), blobs.width[chosen] / 8)
    angle = np.hypot(view.scan.step / 2, view.blur)
    found["across"] = np.hypot(found["along"], angle * np.abs(points - view.origin))
    shares = np.flatnonzero(view.scan.hit) / len(view.scan.ranges) - 0.5
    found["phase"] = (
        view.scan.sweep * (np.bincount(blobs.label, shares) / np.bincount(blobs.label))[chosen]
    )
    return found


def no_sighting(view: View) -> Array:
    """One row, which says only who has scanned, and when."""
    return np.array([(view.scan.robot, view.stamp, 0, 0, _SHAPE, _SHAPE, 0)], SIGHTING)


@dataclass(frozen=True, eq=False)
class _Candidate:
    stamp: float
    measurement: Measurement


class Association:
    """For the estimates of a ``filter``. Nothing else stands within ``clearance`` of a robot."""

    def __init__(self, filter: OdometryFilter, clearance: float) -> None:
        self._filter = filter
        self._clearance = clearance
        self._unconfirmed: dict[tuple[int, int], deque[_Candidate]] = defaultdict(deque)

    def teammates(self, scan: Array, targets: Array, history: OdometryHistory) -> list[Measurement]:
        """The measurements of any of the ``targets`` in one ``scan``'s sightings."""
        scan = scan[scan["point"] != scan["origin"]]
        if not (len(scan) and len(targets)):
            return []
        stamp = scan["stamp"][0]
        pairs = self._pairs(scan, targets, history)
        squares, extent = self._filter.gates(pairs)
        inside = squares < _GATES[1]
        accepted = {}
        for k in np.flatnonzero(inside.any(1)):
            blobs = np.flatnonzero(inside[k])
            if len(blobs) > 1 or _GATES[1] * extent[k, blobs[0]] ** 2 > self._clearance**2:
                candidates = [_Candidate(stamp, pairs[k, blob : blob + 1]) for blob in blobs]
                blobs = blobs[self._confirmed(candidates, pairs.point[k])]
            if len(blobs) == 1:
                accepted[k] = blobs[0]
        # A witness may confirm only the distance, so a blob must be no other teammate's either.
        claims = inside.copy()
        for k, blob in accepted.items():
            claims[k] = np.arange(len(scan)) == blob
        return [pairs[k, b : b + 1] for k, b in accepted.items() if claims[:, b].sum() == 1]

    def _pairs(self, scan: Array, targets: Array, history: OdometryHistory) -> Measurement:
        """Every target with every blob, at the time when that is thought to have been seen."""
        observer = int(scan["robot"][0])
        stamp = scan["stamp"][0]
        lag, order = self._filter.mounts[observer, [LAG, ORDER]]
        times = stamp - lag + order * scan["phase"]
        stamped_places, stamped_headings = history.at(stamp)
        places, headings = history.at(times)
        turn = np.exp(1j * (headings[:, observer] - stamped_headings[observer]))
        point = places[:, observer] + turn * (scan["point"] - stamped_places[observer])
        origin = places[:, observer] + turn * (scan["origin"] - stamped_places[observer])

        before = history.at(times - _MOMENT / 2)
        after = history.at(times + _MOMENT / 2)
        velocities = (after[0] - before[0]) / _MOMENT
        turn_rate = (after[1] - before[1])[:, observer] / _MOMENT
        frames = self._filter.frames[:, 2]
        theirs = velocities[:, targets] * np.exp(1j * (frames[targets] - frames[observer]))
        velocity = theirs.T - velocities[:, observer] - 1j * turn_rate * (point - origin)
        columns = (observer, targets[:, None], point, places[:, targets].T, origin)
        errors = (scan["along"], scan["across"])
        return Measurement(*np.broadcast_arrays(*columns, *errors, velocity, scan["phase"]))

    def _confirmed(self, candidates: list[_Candidate], blobs: Array) -> Array:
        stamp = candidates[0].stamp
        first = candidates[0].measurement
        pair = int(first.observer[0]), int(first.target[0])
        own = self._unconfirmed[pair]
        theirs = self._unconfirmed[pair[::-1]]
        while own and abs(stamp - own[0].stamp) > _KEPT:
            own.popleft()
        witnesses = [each for each in theirs if abs(stamp - each.stamp) < _LOOKED_BACK]
        witnesses = witnesses or [
            each
            for each in own
            if abs(each.measurement.place - first.place) > _MOVED
            and np.abs(blobs - each.measurement.point).min() > _MOVED / 2
        ]
        own.extend(candidates)
        return np.array(
            [
                any(
                    self._filter.jointly([each.measurement, witness.measurement]) < _GATES[2]
                    for witness in witnesses[-_MOST:]
                )
                for each in candidates
            ]
        )
