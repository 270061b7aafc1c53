"""Cooperative localisation: one Kalman filter for the odometry frames of the whole fleet.

As in Roumeliotis and Bekey (2002), it keeps the covariances between robots, so evidence that goes
round the fleet is not counted twice. A robot's error is a rigid motion of the world, which makes it
an invariant filter (Barrau and Bonnabel, 2017): no sighting seems to show how the fleet stands as a
whole. Each robot also has the shares by which its odometry miscounts distance and turn, and the
turn that it misses in a metre. Points are complex numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array

DISTANCE, TURN, VEER = range(3)
"""The columns of ``miscounts``."""
_USUAL = np.array([0.02, 0.02, 0.02, 0.02, 0.04, 0.01])  # σ at the start: m, m, rad and miscounts
_POSSIBLE = np.array([0.08, 0.08, 0.1, 0.2, 0.15, 0.03])  # those that scans are allowed to show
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

    Both are in their own odometry frames. The errors are ``along`` and ``across`` a unit ``ray``.
    """

    observer: Array
    target: Array
    point: Array
    place: Array
    ray: Array
    along: Array
    across: Array

    def __getitem__(self, index: Any) -> "Measurement":
        return Measurement(*(getattr(self, each.name)[index] for each in fields(self)))


class OdometryFilter:
    """Estimates ``frames (N, 3)`` and ``miscounts (N, 3)``, with the errors' covariance ``P``.

    A robot that has a localiser is not ``adrift``. Its frame stays, and it is off by ``error``.
    """

    def __init__(self, count: int) -> None:
        self.frames, self.miscounts = np.zeros((2, count, 3))
        self.P, self._prior = np.zeros((6 * count, 6 * count)), _USUAL
        self.adrift, self.error = np.zeros(count, bool), np.zeros(count)
        self._places, self._headings = np.zeros(count, complex), np.zeros(count)
        self._centre: complex | None = None

    @property
    def sighted(self) -> bool:
        """Whether scans have come."""
        return self._prior is _POSSIBLE

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The standard deviations of each robot's position, and of its ``miscounts``."""
        count, each = len(self.frames), np.arange(len(self.frames))
        own, J = self.P.reshape(count, 6, count, 6)[each, :, each], self._at(self._positions)
        variances = np.einsum("nij,njk,nik->ni", J, own[:, :3, :3], J).max(1)
        return np.sqrt(variances.clip(0)), np.sqrt(np.einsum("nii->ni", own)[:, 3:].clip(0))

    def expect_sightings(self) -> None:
        """Allow for the gross errors that scans can settle."""
        self._prior = _POSSIBLE
        self._add(np.diag(np.sqrt(_POSSIBLE**2 - _USUAL**2)) * self.adrift[:, None, None])

    def begin(self, robots: Array, frames: Array, places: Array, headings: Array) -> None:
        """Take these ``robots`` to be where they think they are, with no tie to the others."""
        self.frames[robots], self._places[robots] = frames[robots], places[robots]
        self._headings[robots], self.miscounts[robots] = headings[robots], 0
        if self._centre is None:  # errors turn about it, so it must not be a continent away
            self._centre = self._positions[robots].mean()
        rows = robots.repeat(6)
        self.P[rows], self.P[:, rows] = 0, 0
        self._add(np.diag(self._prior) * (robots & self.adrift)[:, None, None])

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
        self._places[moved], self._headings[moved] = places[moved], headings[moved]
        self.frames[:, 2] += missed
        origins = positions - np.exp(1j * self.frames[:, 2]) * self._places
        self.frames[self.adrift, :2] = np.column_stack([origins.real, origins.imag])[self.adrift]
        count, local = len(step), np.zeros((len(step), 3, 3))
        local[:, 0, DISTANCE], local[:, 1, DISTANCE] = step.real, step.imag
        local[:, 2, TURN], local[:, 2, VEER] = turn, forwards
        F = np.tile(np.eye(6), (count, 1, 1))
        F[:, :3, 3:] = self._from_own[:, :3, :3] @ local
        for _ in range(2):
            self.P = (F @ self.P.reshape(count, 6, -1)).reshape(self.P.shape).T.copy()
        creep = np.square(_NUDGED) * seconds * self.sighted
        slip = _SLIP[0] ** 2 * np.abs(step) + creep[0]
        twist = _SLIP[1] ** 2 * np.abs(step) + _SLIP[2] ** 2 * np.abs(turn) + creep[1]
        noise = np.sqrt(np.column_stack([slip, slip, twist])) * self.adrift[:, None]
        self._add(np.eye(6, 3) * noise[:, None])

    def gates(self, pairs: Measurement) -> tuple[Array, Array]:
        """Each one's squared Mahalanobis distance, and its innovation's largest deviation."""
        residual, J, R = self._linearised(pairs)
        P = self.P.reshape(len(self.frames), 6, -1, 6)[:, :3, :, :3]
        i, j = pairs.observer, pairs.target
        between = P[i, :, i] + P[j, :, j] - P[i, :, j] - P[j, :, i]
        S = J @ between @ J.swapaxes(-1, -2) + R
        squares = (residual * np.linalg.solve(S, residual[..., None])[..., 0]).sum(-1)
        return squares, np.sqrt(np.linalg.eigvalsh(S)[..., -1])

    def jointly(self, measurements: Sequence[Measurement]) -> float:
        """Their squared Mahalanobis distance together."""
        residual, _, S = self._stacked(measurements)
        return float(residual @ np.linalg.solve(S, residual))

    def correct(self, measurements: Sequence[Measurement]) -> None:
        """Take in sightings of teammates."""
        residual, HP, S = self._stacked(measurements)
        K = np.linalg.solve(S, HP).T
        self.P -= K @ HP
        self.P = (self.P + self.P.T) / 2
        change = (K @ residual).reshape(-1, 6)
        centre, turn = self._centre or 0, change[:, 2]
        along_arc = np.exp(0.5j * turn) * np.sinc(turn / (2 * np.pi))
        origins = centre + np.exp(1j * turn) * (self.frames[:, :2] @ [1, 1j] - centre)
        origins += along_arc * (change[:, :2] @ [1, 1j])
        moved = np.column_stack([origins.real, origins.imag, self.frames[:, 2] + turn])
        self.frames[self.adrift] = moved[self.adrift]
        self.miscounts += change[:, 3:]

    @property
    def _positions(self) -> Array:
        return into_world(self._places, self.frames)

    def _at(self, points: Array) -> Array:
        """How a robot's error moves these points of the world: ``(..., 2, 3)``."""
        arms, J = points - (self._centre or 0), np.zeros((*points.shape, 2, 3))
        J[..., :2], J[..., 0, 2], J[..., 1, 2] = np.eye(2), -arms.imag, arms.real
        return J

    @property
    def _from_own(self) -> Array:
        """The errors that amount to those of each robot's own position, heading and miscounts."""
        G = np.tile(np.eye(6), (len(self.frames), 1, 1))
        G[:, :2, 2] = -self._at(self._positions)[..., 2]
        return G

    def _add(self, roots: Array) -> None:
        """Add independent errors of the robots' own, given by square roots ``(N, 6, k)``."""
        count, each, G = len(roots), np.arange(len(roots)), self._from_own @ roots
        self.P.reshape(count, 6, count, 6)[each, :, each] += G @ G.swapaxes(1, 2)

    def _linearised(self, pairs: Measurement) -> tuple[Array, Array, Array]:
        """The residuals, how the target's error less the observer's makes them, and their noise."""
        predicted = into_world(pairs.place, self.frames[pairs.target])
        off = into_world(pairs.point, self.frames[pairs.observer]) - predicted
        ray = pairs.ray * np.exp(1j * self.frames[pairs.observer, 2])
        axes = np.stack([ray * pairs.along, 1j * ray * pairs.across], axis=-1)
        root = np.stack([axes.real, axes.imag], axis=-2)
        located = self.error[pairs.observer] ** 2 + self.error[pairs.target] ** 2
        R = root @ root.swapaxes(-1, -2) + located[..., None, None] * np.eye(2)
        return np.stack([off.real, off.imag], axis=-1), self._at(predicted), R

    def _stacked(self, measurements: Sequence[Measurement]) -> tuple[Array, Array, Array]:
        """The residual, H·P and the innovation's covariance."""
        names = (each.name for each in fields(Measurement))
        pairs = Measurement(*(np.concatenate([getattr(m, n) for m in measurements]) for n in names))
        (residual, J, R), each = self._linearised(pairs), np.arange(len(pairs.target))
        blocks = np.zeros((len(each), 2, len(self.frames), 6))
        blocks[each, :, pairs.target, :3], blocks[each, :, pairs.observer, :3] = J, -J
        H = blocks.reshape(2 * len(each), -1)
        S = (HP := H @ self.P) @ H.T
        S.reshape(len(each), 2, len(each), 2)[each, :, each] += R
        return residual.ravel(), HP, S
