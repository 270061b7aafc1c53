"""Cooperative localisation: one Kalman filter for the odometry frames of the whole fleet.

As in Roumeliotis and Bekey (2002), it keeps the covariances between robots, so evidence that goes
round the fleet is not counted twice. A robot's error is a rigid motion of the world, which makes it
an invariant filter (Barrau and Bonnabel, 2017): no sighting seems to show how the fleet stands as a
whole. Each robot also has the shares by which its odometry miscounts distance and turn, and the
turn that it misses in a metre. Last come the errors of its lidar's mount and stamps, which would
otherwise pull its frame. Points are complex numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array

DISTANCE, TURN, VEER = range(3)
"""The columns of ``miscounts``."""
YAW = 2
LAG = 3
ORDER = 4
"""The columns of ``mounts`` that follow x and y.

A scan is older than its stamp by the lag. The order is 1 if its first ray is the oldest, and −1 if
that is the newest.
"""

_STATES = 11
_POSE = slice(0, 3)
_MISCOUNTS = slice(3, 6)
_MOUNT = slice(6, 11)
_USUAL = np.array([0.02, 0.02, 0.02, 0.02, 0.04, 0.01])  # σ at the start: m, m, rad and miscounts
_POSSIBLE = np.array([0.08, 0.08, 0.1, 0.1, 0.12, 0.025])  # those that scans are allowed to show
_GROSS = 3.0  # times those of a miscount, once it has exceeded them
_MOUNTED = np.array([0.025, 0.025, 0.06, 0.1, 1.0])  # m, m, rad, s and the order
_WANDERING = {YAW: 0.003, LAG: 0.01}  # rad and s in a second's root: mounts slip, and clocks drift
_LAG_SHARE = 0.1  # of each residual in a robot's running mean
_SCATTER = 0.015  # m of that mean, which noise explains
_MOST_SLIP = 0.015  # m beyond that, so that one wrong sighting cannot loosen a robot
_LOOSENED = 2.0  # times the rest, by which the robot may have slipped
_HEADING_ERROR = 0.5  # rad of a localiser's error for each of its metres
_SLIP = (0.015, 0.015, 0.02)  # m and rad in a metre's root, and rad in a radian's
_NUDGED = (0.003, 0.005)  # m and rad in a second's root, of motion that no wheel counts


def into_world(points: Any, frames: Array) -> Array:
    """Points of odometry frames that lie at ``frames (..., 3)``: x, y and heading."""
    return frames[..., :2] @ [1, 1j] + np.exp(1j * frames[..., 2]) * points


def out_of_frames(points: Any, frames: Array) -> Array:
    """The inverse."""
    return (points - frames[..., :2] @ [1, 1j]) * np.exp(-1j * frames[..., 2])


@dataclass(frozen=True, eq=False)
class Measurement:
    """Each ``observer`` saw at ``point`` a ``target`` that counted itself at ``place``.

    Both are in their own odometry frames. The errors are ``along`` and ``across`` the ray from the
    sensor's ``origin``. As the observer sees it, the target moves at ``velocity``. ``phase`` is
    as in a sighting.
    """

    observer: Array
    target: Array
    point: Array
    place: Array
    origin: Array
    along: Array
    across: Array
    velocity: Array
    phase: Array

    def __getitem__(self, index: Any) -> "Measurement":
        return Measurement(*(getattr(self, each.name)[index] for each in fields(self)))


class OdometryFilter:
    """Estimates ``frames``, ``miscounts (N, 3)`` and ``mounts (N, 5)``, with covariance ``P``.

    A robot that has a localiser is not ``adrift``. Its frame stays, and it is off by ``error``.
    """

    def __init__(self, count: int) -> None:
        self.frames = np.zeros((count, 3))
        self.miscounts = np.zeros((count, 3))
        self.mounts = np.zeros((count, 5))
        self.P = np.zeros((_STATES * count, _STATES * count))
        self.adrift = np.zeros(count, bool)
        self.error = np.zeros(count)
        self._prior = _USUAL
        self._gross = np.zeros((count, 3), bool)
        self._lagging = np.zeros(count, complex)
        self._places = np.zeros(count, complex)
        self._headings = np.zeros(count)
        self._centre: complex | None = None

    @property
    def sighted(self) -> bool:
        """Whether scans have come."""
        return self._prior is _POSSIBLE

    @property
    def deviations(self) -> tuple[Array, Array, Array]:
        """The standard deviations of each robot's position, ``miscounts`` and ``mounts``."""
        each = np.arange(len(self.frames))
        own = self._blocks[each, :, each]
        J = self._at(self._positions)
        position = np.einsum("nij,njk,nik->ni", J, own[:, _POSE, _POSE], J).max(1)
        others = np.sqrt(np.einsum("nii->ni", own).clip(0))
        return np.sqrt(position.clip(0)), others[:, _MISCOUNTS], others[:, _MOUNT]

    def offset_deviations(self, observer: int, targets: Array) -> Array:
        """The largest standard deviations of where the ``observer`` expects to see ``targets``."""
        frame = self.frames[observer]
        pairs = Measurement(
            observer=np.full(len(targets), observer),
            target=targets,
            point=out_of_frames(self._positions[targets], frame),
            place=self._places[targets],
            origin=np.full(len(targets), self._places[observer]),
            along=np.full(len(targets), 1e-3),
            across=np.full(len(targets), 1e-3),
            velocity=np.zeros(len(targets), complex),
            phase=np.zeros(len(targets)),
        )
        return self.gates(pairs)[1]

    def expect_sightings(self) -> None:
        """Allow for the gross errors that scans can settle."""
        self._prior = _POSSIBLE
        self._add_to(self.adrift, np.sqrt(_POSSIBLE**2 - _USUAL**2))

    def begin(self, robots: Array, frames: Array, places: Array, headings: Array) -> None:
        """Take these ``robots`` to be where they think they are, with no tie to the others."""
        self.frames[robots] = frames[robots]
        self.miscounts[robots] = 0
        self._gross[robots] = False
        self._places[robots] = places[robots]
        self._headings[robots] = headings[robots]
        if self._centre is None:  # errors turn about it, so it must not be a continent away
            self._centre = self._positions[robots].mean()
        rows = robots.repeat(_STATES)
        self.P[rows] = 0
        self.P[:, rows] = 0
        self._add_to(robots & self.adrift, self._prior)
        self._add_to(robots, np.append(np.zeros(_MOUNT.start), _MOUNTED))

    def steps(self, places: Array, headings: Array) -> tuple[Array, Array]:
        """The way and the turn that odometry has counted since ``predict``."""
        return places - self._places, wrapped(headings - self._headings)

    def predict(self, moved: Array, places: Array, headings: Array, seconds: float) -> None:
        """Follow the robots that have ``moved`` on to these poses of their odometry."""
        step, turn = (np.where(moved & self.adrift, d, 0) for d in self.steps(places, headings))
        forwards = (step * np.exp(-1j * (self._headings + turn / 2))).real
        missed = self.miscounts[:, TURN] * turn + self.miscounts[:, VEER] * forwards
        step = step * np.exp(1j * (self.frames[:, 2] + missed / 2))
        positions = self._positions + (1 + self.miscounts[:, DISTANCE]) * step
        self._places[moved] = places[moved]
        self._headings[moved] = headings[moved]
        self.frames[:, 2] += missed
        origins = positions - np.exp(1j * self.frames[:, 2]) * self._places
        self.frames[self.adrift, :2] = np.column_stack([origins.real, origins.imag])[self.adrift]
        count = len(step)
        local = np.zeros((len(step), 3, 3))
        local[:, 0, DISTANCE] = step.real
        local[:, 1, DISTANCE] = step.imag
        local[:, 2, TURN] = turn
        local[:, 2, VEER] = forwards
        F = np.tile(np.eye(_STATES), (count, 1, 1))
        F[:, _POSE, _MISCOUNTS] = self._from_own[:, _POSE, _POSE] @ local
        for _ in range(2):
            self.P = (F @ self.P.reshape(count, _STATES, -1)).reshape(self.P.shape).T.copy()
        creep = np.square(_NUDGED) * seconds * self.sighted
        slip = _SLIP[0] ** 2 * np.abs(step) + creep[0]
        twist = _SLIP[1] ** 2 * np.abs(step) + _SLIP[2] ** 2 * np.abs(turn) + creep[1]
        noise = np.sqrt(np.column_stack([slip, slip, twist])) * self.adrift[:, None]
        self._add(np.eye(_STATES, 3) * noise[:, None])
        for column, deviation in _WANDERING.items():
            states = np.arange(_MOUNT.start + column, len(self.P), _STATES)
            self.P[states, states] += deviation**2 * seconds

    def gates(self, pairs: Measurement) -> tuple[Array, Array]:
        """Each one's squared Mahalanobis distance, and its innovation's largest deviation."""
        residual, H, states, R = self._linearised(pairs)
        S = H @ self.P[states[..., None], states[..., None, :]] @ H.swapaxes(-1, -2) + R
        squares = (residual * np.linalg.solve(S, residual[..., None])[..., 0]).sum(-1)
        return squares, np.sqrt(np.linalg.eigvalsh(S)[..., -1])

    def jointly(self, measurements: Sequence[Measurement]) -> float:
        """Their squared Mahalanobis distance together."""
        residual, _, S = self._stacked(measurements)
        return float(residual @ np.linalg.solve(S, residual))

    def correct(self, measurements: Sequence[Measurement]) -> None:
        """Take in sightings of teammates."""
        self._allow_for_slip(_joined(measurements))
        residual, HP, S = self._stacked(measurements)
        K = np.linalg.solve(S, HP).T
        self.P -= K @ HP
        self.P = (self.P + self.P.T) / 2
        change = (K @ residual).reshape(-1, _STATES)
        centre = self._centre or 0
        turn = change[:, 2]
        along_arc = np.exp(0.5j * turn) * np.sinc(turn / (2 * np.pi))
        origins = centre + np.exp(1j * turn) * (self.frames[:, :2] @ [1, 1j] - centre)
        origins += along_arc * (change[:, :2] @ [1, 1j])
        moved = np.column_stack([origins.real, origins.imag, self.frames[:, 2] + turn])
        self.frames[self.adrift] = moved[self.adrift]
        self.miscounts += change[:, _MISCOUNTS]
        self.mounts += change[:, _MOUNT]
        self._allow_for_gross_miscounts()

    def _allow_for_gross_miscounts(self) -> None:
        """Wheels that miscount by more than is likely may well be the wrong size altogether."""
        gross = (np.abs(self.miscounts) > _POSSIBLE[_MISCOUNTS]) & ~self._gross
        self._gross |= gross
        robots, columns = np.nonzero(gross)
        states = _STATES * robots + _MISCOUNTS.start + columns
        self.P[states, states] += (_GROSS * _POSSIBLE[_MISCOUNTS][columns]) ** 2

    def _allow_for_slip(self, pairs: Measurement) -> None:
        """A robot that is off to the same side in sighting after sighting has wheels that slip.

        That must loosen its own position. Its miscounts would carry the whole fleet off.
        """
        residuals = self._linearised(pairs)[0] @ [1, 1j]
        robots = np.append(pairs.target, pairs.observer)
        for robot, residual in zip(robots, np.append(residuals, -residuals), strict=True):
            self._lagging[robot] += _LAG_SHARE * (residual - self._lagging[robot])
        slip = np.zeros(len(self.frames))
        slip[robots] = (np.abs(self._lagging[robots]) - _SCATTER).clip(0, _MOST_SLIP)
        if slip.any():
            self._add(np.eye(_STATES, 2) * (_LOOSENED * slip * self.adrift)[:, None, None])

    @property
    def _blocks(self) -> Array:
        count = len(self.frames)
        return self.P.reshape(count, _STATES, count, _STATES)

    @property
    def _positions(self) -> Array:
        return into_world(self._places, self.frames)

    def _at(self, points: Array) -> Array:
        """How a robot's error moves these points of the world: ``(..., 2, 3)``."""
        arms = points - (self._centre or 0)
        J = np.zeros((*points.shape, 2, 3))
        J[..., :2] = np.eye(2)
        J[..., 0, 2] = -arms.imag
        J[..., 1, 2] = arms.real
        return J

    @property
    def _from_own(self) -> Array:
        """The errors that amount to those of each robot's own position, heading and miscounts."""
        G = np.tile(np.eye(_STATES), (len(self.frames), 1, 1))
        G[:, :2, 2] = -self._at(self._positions)[..., 2]
        return G

    def _add_to(self, robots: Array, deviations: Array) -> None:
        """Add errors with these ``deviations`` to the first states of the marked ``robots``."""
        root = np.eye(_STATES, len(deviations)) * deviations
        self._add(np.where(robots[:, None, None], root, 0))

    def _add(self, roots: Array) -> None:
        """Add independent errors of the robots' own, given by square roots ``(N, states, k)``."""
        each = np.arange(len(roots))
        G = self._from_own @ roots
        self._blocks[each, :, each] += G @ G.swapaxes(1, 2)

    def _linearised(self, pairs: Measurement) -> tuple[Array, Array, Array, Array]:
        """The residuals, their Jacobians in some of the states, which those are, and the noise."""
        frames = self.frames[pairs.observer]
        mounts = self.mounts[pairs.observer]
        ahead = np.exp(1j * (self._headings[pairs.observer] + frames[..., 2]))
        arm = (pairs.point - pairs.origin) * np.exp(1j * (frames[..., 2] + mounts[..., YAW]))
        seen = into_world(pairs.origin, frames) + ahead * (mounts[..., :YAW] @ [1, 1j]) + arm
        predicted = into_world(pairs.place, self.frames[pairs.target])

        J = self._at(predicted)
        velocity = pairs.velocity * np.exp(1j * frames[..., 2])
        by_mount = _columns(ahead, 1j * ahead, 1j * arm, velocity, -pairs.phase * velocity)
        H = np.concatenate([J, -J, -by_mount], axis=-1)
        own = np.arange(_STATES)
        target = _STATES * pairs.target[..., None]
        observer = _STATES * pairs.observer[..., None]
        states = [target + own[_POSE], observer + own[_POSE], observer + own[_MOUNT]]

        ray = np.exp(1j * np.angle(arm))
        across = np.hypot(pairs.across, _HEADING_ERROR * self.error[pairs.observer] * np.abs(arm))
        root = _columns(ray * pairs.along, 1j * ray * across)
        located = self.error[pairs.observer] ** 2 + self.error[pairs.target] ** 2
        R = root @ root.swapaxes(-1, -2) + located[..., None, None] * np.eye(2)
        return _columns(seen - predicted)[..., 0], H, np.concatenate(states, axis=-1), R

    def _stacked(self, measurements: Sequence[Measurement]) -> tuple[Array, Array, Array]:
        """The residual, H·P and the innovation's covariance."""
        residual, parts, states, R = self._linearised(_joined(measurements))
        each = np.arange(len(residual))
        blocks = np.zeros((len(each), 2, len(self.P)))
        blocks[each[:, None], :, states] = parts.swapaxes(1, 2)
        H = blocks.reshape(2 * len(each), -1)
        HP = H @ self.P
        S = HP @ H.T
        S.reshape(len(each), 2, len(each), 2)[each, :, each] += R
        return residual.ravel(), HP, S


def _joined(measurements: Sequence[Measurement]) -> Measurement:
    names = (each.name for each in fields(Measurement))
    return Measurement(*(np.concatenate([getattr(m, n) for m in measurements]) for n in names))


def _columns(*vectors: Array) -> Array:
    """Complex ``vectors`` as the columns of real matrices ``(..., 2, k)``."""
    stacked = np.stack(vectors, axis=-1)
    return np.stack([stacked.real, stacked.imag], axis=-2)
