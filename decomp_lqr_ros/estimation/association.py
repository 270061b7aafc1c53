"""Data association: which of the blobs in a scan are teammates.

A blob must lie within the gate of a teammate's predicted place. Where the gate is so narrow that
nothing else can stand in it, that is enough. Otherwise a second sighting must be jointly compatible
with it (Neira and Tardós, 2001): the teammate's sighting of the observer, or an earlier one since
which the blob has moved with the teammate. A chair's leg neither looks back nor moves.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from decomp_lqr_ros.estimation.cooperative import (
    LAG,
    ORDER,
    YAW,
    Measurement,
    OdometryFilter,
    out_of_frames,
)
from decomp_lqr_ros.estimation.odometry_history import OdometryHistory
from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.lqr.matrices import Array

SIGHTING = np.dtype(
    [
        ("robot", float),  # the observer's index
        ("stamp", float),  # s
        ("origin", complex),  # the lidar's position, in m
        ("point", complex),  # the blob's centre, in m
        ("along", float),  # its standard deviation along the ray, in m
        ("across", float),  # its standard deviation across the ray, in m
        ("phase", float),  # s after the stamp that it was seen, if the first ray is the oldest
    ]
)
"""One blob of a scan, in the odometry frame of the robot that saw it.

A row whose point equals its origin says that the scan showed no blob.
"""

_GATE = 11.8  # χ² at 99.7 % for one sighting
_JOINT_GATE = 16.3  # the same for two sightings together
_NEAR = 1.2  # m from a teammate's predicted place, within which a blob is reported
_MOST_BLOBS = 10  # that are reported of one scan
_MOST_WITNESSES = 10  # newest sightings that are tried as the second one
_SHAPE_ERROR = 0.02  # m by which what is seen of a robot is off its origin
_MUTUAL_WITHIN = 0.6  # s between two robots' sightings of each other
_KEPT = 4.0  # s for which an unconfirmed sighting may confirm a later one
_MOVED = 0.25  # m that a teammate must have gone between those two
_VELOCITY_SPAN = 0.3  # s over which a velocity is taken
_WIDEST = 2.4  # radii, that a robot may seem wide


def sightings_in(view: View, frame: Array, teammates: Array, radii: Array) -> Array:
    """Return a ``SIGHTING`` for each blob that is near a teammate, and no wider than it.

    Args:
        frame: ``(3,)`` x, y and heading of the observer's odometry frame in the world.
        teammates: ``(K,)`` predicted places of the other robots, as complex numbers.
        radii: ``(K,)`` their radii, in m.
    """
    blobs = view.blobs
    scan = view.scan
    slim = blobs.width[:, None] < _WIDEST * radii
    distances = np.where(slim, np.abs(blobs.centre[:, None] - teammates), np.inf)
    to_nearest = distances.min(1, initial=np.inf)
    near = np.flatnonzero(to_nearest < _NEAR)
    chosen = near[np.argsort(to_nearest[near])[:_MOST_BLOBS]]
    if not len(chosen):
        return no_sighting(view)
    points = blobs.centre[chosen]
    found = no_sighting(view).repeat(len(points))
    found["origin"] = out_of_frames(view.origin, frame)
    found["point"] = out_of_frames(points, frame)
    found["along"] = np.hypot(np.hypot(_SHAPE_ERROR, view.smear / 2), blobs.width[chosen] / 8)
    bearing_error = np.hypot(scan.step / 2, view.blur)
    found["across"] = np.hypot(found["along"], bearing_error * np.abs(points - view.origin))
    ray_phases = np.flatnonzero(scan.hit) / len(scan.ranges) - 0.5  # in sweeps, from the middle
    blob_phases = np.bincount(blobs.label, ray_phases) / np.bincount(blobs.label)
    found["phase"] = scan.sweep * blob_phases[chosen]
    return found


def no_sighting(view: View) -> Array:
    """Return one ``SIGHTING`` that says only which robot has scanned, and when."""
    row = np.zeros(1, SIGHTING)
    row["robot"] = view.scan.robot
    row["stamp"] = view.stamp
    row["along"] = _SHAPE_ERROR
    row["across"] = _SHAPE_ERROR
    return row


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A blob that may be a teammate, as a ``measurement`` of one row."""

    stamp: float
    measurement: Measurement


class Association:
    """Matches blobs with teammates, by the estimates of a ``filter``.

    Nothing else is taken to stand within ``clearance`` metres of a robot.
    """

    def __init__(self, filter: OdometryFilter, clearance: float) -> None:
        self._filter = filter
        self._clearance = clearance
        self._unconfirmed: dict[tuple[int, int], deque[_Candidate]] = defaultdict(deque)

    def teammates(self, scan: Array, targets: Array, history: OdometryHistory) -> list[Measurement]:
        """Return a measurement of each robot in ``targets`` that one ``scan``'s sightings show."""
        scan = scan[scan["point"] != scan["origin"]]
        if not (len(scan) and len(targets)):
            return []
        stamp = scan["stamp"][0]
        pairs = self._pairs(scan, targets, history)
        squares, deviations = self._filter.gates(pairs)
        inside = squares < _GATE
        blob_of = {}
        for target in np.flatnonzero(inside.any(1)):
            blobs = np.flatnonzero(inside[target])
            gate_is_wide = _GATE * deviations[target, blobs[0]] ** 2 > self._clearance**2
            if len(blobs) > 1 or gate_is_wide:
                candidates = [_Candidate(stamp, pairs[target, blob : blob + 1]) for blob in blobs]
                blobs = blobs[self._confirmed(candidates, pairs.point[target])]
            if len(blobs) == 1:
                blob_of[target] = blobs[0]
        # A witness may confirm only the distance, so a blob must be no other teammate's either.
        claims = inside.copy()
        for target, blob in blob_of.items():
            claims[target] = np.arange(len(scan)) == blob
        return [
            pairs[target, blob : blob + 1]
            for target, blob in blob_of.items()
            if claims[:, blob].sum() == 1
        ]

    def _pairs(self, scan: Array, targets: Array, history: OdometryHistory) -> Measurement:
        """Return measurements ``(targets, blobs)``, each at the time when its blob was seen."""
        observer = int(scan["robot"][0])
        stamp = scan["stamp"][0]
        lag, order = self._filter.mounts[observer, [LAG, ORDER]]
        times = stamp - lag + order * scan["phase"]
        stamped_places, stamped_headings = history.at(stamp)
        places, headings = history.at(times)
        turn = np.exp(1j * (headings[:, observer] - stamped_headings[observer]))
        point = places[:, observer] + turn * (scan["point"] - stamped_places[observer])
        origin = places[:, observer] + turn * (scan["origin"] - stamped_places[observer])

        places_before, headings_before = history.at(times - _VELOCITY_SPAN / 2)
        places_after, headings_after = history.at(times + _VELOCITY_SPAN / 2)
        velocities = (places_after - places_before) / _VELOCITY_SPAN
        turn_rate = (headings_after - headings_before)[:, observer] / _VELOCITY_SPAN
        frame_headings = self._filter.frames[:, YAW]
        into_observers_frame = np.exp(1j * (frame_headings[targets] - frame_headings[observer]))
        of_targets = velocities[:, targets] * into_observers_frame
        velocity = of_targets.T - velocities[:, observer] - 1j * turn_rate * (point - origin)

        for_every_pair = partial(np.broadcast_to, shape=velocity.shape)
        return Measurement(
            observer=for_every_pair(observer),
            target=for_every_pair(targets[:, None]),
            point=for_every_pair(point),
            place=places[:, targets].T,
            origin=for_every_pair(origin),
            along=for_every_pair(scan["along"]),
            across=for_every_pair(scan["across"]),
            velocity=velocity,
            phase=for_every_pair(scan["phase"]),
        )

    def _confirmed(self, candidates: list[_Candidate], blobs: Array) -> Array:
        """Return the mask of the ``candidates`` for one teammate that a second sighting confirms.

        ``blobs`` are the points of all blobs in the scan. The candidates are kept, to confirm later
        ones.
        """
        stamp = candidates[0].stamp
        first = candidates[0].measurement
        observer = int(first.observer[0])
        target = int(first.target[0])
        earlier = self._unconfirmed[observer, target]
        while earlier and abs(stamp - earlier[0].stamp) > _KEPT:
            earlier.popleft()

        looking_back = self._unconfirmed[target, observer]
        witnesses = [each for each in looking_back if abs(stamp - each.stamp) < _MUTUAL_WITHIN]
        if not witnesses:
            for each in earlier:
                teammate_has_moved = abs(each.measurement.place - first.place) > _MOVED
                blob_has_left = np.abs(blobs - each.measurement.point).min() > _MOVED / 2
                if teammate_has_moved and blob_has_left:
                    witnesses.append(each)
        earlier.extend(candidates)
        witnesses = witnesses[-_MOST_WITNESSES:]
        return np.array([self._has_witness(candidate, witnesses) for candidate in candidates])

    def _has_witness(self, candidate: _Candidate, witnesses: list[_Candidate]) -> bool:
        return any(
            self._filter.jointly([candidate.measurement, witness.measurement]) < _JOINT_GATE
            for witness in witnesses
        )
