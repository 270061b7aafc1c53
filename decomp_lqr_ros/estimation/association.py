"""Which of the blobs in a scan are teammates.

A blob must lie within the gate of a teammate's predicted place. Where the gate is so narrow that
nothing else can stand in it, that is enough. Otherwise a second sighting must be jointly compatible
with it (Neira and Tardós, 2001): the teammate's of the observer, or an earlier one from which the
blob has come along with the teammate. A chair's leg neither looks back nor moves.
"""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.cooperative import Measurement, OdometryFilter, out_of_frames
from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.lqr.matrices import Array

SIGHTING = np.dtype(
    [
        *((name, float) for name in ("robot", "stamp")),
        *((name, complex) for name in ("origin", "point")),
        *((name, float) for name in ("along", "across")),
    ]
)
"""A blob at ``point``, seen from ``origin``, in the odometry frame of the ``robot`` that saw it.

``along`` and ``across`` the ray are its standard deviations. A point that is the origin says that
the scan showed no blob."""

_GATES = {1: 11.8, 2: 16.3}  # χ² at 99.7 % for one sighting, and for two
_NEAR, _MOST = 1.2, 10  # m from where a teammate is predicted, and blobs of a scan that are told of
_SHAPE = 0.02  # m, by which what is seen of a robot is off its origin
_LOOKED_BACK, _KEPT = 0.6, 4.0  # s for the teammate's own scan, and for an earlier sighting
_MOVED = 0.25  # m


def sightings_in(view: View, frame: Array, teammates: Array, size: float) -> Array:
    """The blobs that are no wider than a robot's ``size``, and near any of the ``teammates``."""
    blobs = view.blobs
    off = np.abs(blobs.centre[:, None] - teammates).min(1, initial=np.inf)
    chosen = np.flatnonzero((blobs.width < 1.2 * size) & (off < _NEAR))
    chosen = chosen[np.argsort(off[chosen])[:_MOST]]
    points = blobs.centre[chosen] if len(chosen) else np.array([view.origin])
    found, distances = np.zeros(len(points), SIGHTING), np.abs(points - view.origin)
    found["robot"], found["stamp"] = view.scan.robot, view.stamp
    found["origin"], found["point"] = (out_of_frames(p, frame) for p in (view.origin, points))
    found["along"] = np.hypot(_SHAPE, blobs.width[chosen] / 8 if len(chosen) else 0)
    found["across"] = np.hypot(found["along"], distances * np.hypot(view.scan.step / 2, view.blur))
    return found


@dataclass(frozen=True, eq=False)
class _Candidate:
    stamp: float
    measurement: Measurement


class Association:
    """For the estimates of a ``filter``. Nothing else stands within ``clearance`` of a robot."""

    def __init__(self, filter: OdometryFilter, clearance: float) -> None:
        self._filter, self._clearance = filter, clearance
        self._unconfirmed: dict[tuple[int, int], deque[_Candidate]] = defaultdict(deque)

    def teammates(self, scan: Array, targets: Array, places: Array) -> list[Measurement]:
        """The measurements in one ``scan``'s sightings.

        The ``targets`` were then at ``places``, each in its own odometry frame.
        """
        scan = scan[scan["point"] != scan["origin"]]
        if not (len(scan) and len(targets)):
            return []
        observer, stamp, rays = (
            int(scan["robot"][0]),
            scan["stamp"][0],
            scan["point"] - scan["origin"],
        )
        pairs = Measurement(
            np.full((len(targets), len(scan)), observer),
            *np.broadcast_arrays(targets[:, None], scan["point"], places[:, None]),
            *np.broadcast_arrays(
                rays / np.abs(rays), scan["along"], scan["across"], places[:, None]
            )[:3],
        )
        squares, extent = self._filter.gates(pairs)
        inside, accepted = squares < _GATES[1], {}
        for k in np.flatnonzero(inside.any(1)):
            blobs = np.flatnonzero(inside[k])
            if len(blobs) > 1 or _GATES[1] * extent[k, blobs[0]] ** 2 > self._clearance**2:
                candidates = [_Candidate(stamp, pairs[k, blob : blob + 1]) for blob in blobs]
                blobs = blobs[self._confirmed(candidates, scan["point"])]
            if len(blobs) == 1:
                accepted[k] = blobs[0]
        taken = list(accepted.values())
        return [pairs[k, b : b + 1] for k, b in accepted.items() if taken.count(b) == 1]

    def _confirmed(self, candidates: list[_Candidate], blobs: Array) -> Array:
        stamp, first = candidates[0].stamp, candidates[0].measurement
        pair = int(first.observer[0]), int(first.target[0])
        own, theirs = self._unconfirmed[pair], self._unconfirmed[pair[::-1]]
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
