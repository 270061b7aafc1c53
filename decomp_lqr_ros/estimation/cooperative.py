"""Cooperative localisation: one Kalman filter for the odometry frames of the whole fleet.

As in Roumeliotis and Bekey (2002), it keeps the covariances between robots, so evidence that goes
round the fleet is not counted twice. A robot's error is a rigid motion of the world, which makes it
an invariant filter (Barrau and Bonnabel, 2017): no sighting seems to show how the fleet stands as a
whole. Points are complex numbers. Each robot has eleven states:

- Three for its odometry frame: x, y and the heading.
- Three miscounts: the relative errors of its odometry's distance and turn, and the turn that it
  misses in a metre.
- Five errors of its lidar, which would otherwise pull its frame: the mount's x, y and yaw, the lag
  of the stamps, and the order of the rays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array

# The columns of ``miscounts``.
DISTANCE = 0  # share of the distance
TURN = 1  # share of the turn
VEER = 2  # rad/m

# The columns of ``mounts`` that follow x and y. ``frames`` has its heading at YAW too.
YAW = 2  # rad
LAG = 3  # s by which a scan is older than its stamp
ORDER = 4  # 1 if a scan's first ray is the oldest, and −1 if it is the newest

_STATES = 11
_POSE = slice(0, 3)
_MISCOUNTS = slice(3, 6)
_MOUNT = slice(6, 11)

# Standard deviations at the start, of the frame and the miscounts: without scans, and with them.
_USUAL_PRIOR = np.array([0.02, 0.02, 0.02, 0.02, 0.04, 0.01])
_WIDE_PRIOR = np.array([0.08, 0.08, 0.1, 0.1, 0.12, 0.025])
_MOUNT_PRIOR = np.array([0.025, 0.025, 0.06, 0.1, 1.0])
_GROSS = 3.0  # times a miscount's wide prior that is added, once it has exceeded that

# Process noise.
_SLIP_BY_DISTANCE = 0.015  # m/√m
_TURN_BY_DISTANCE = 0.015  # rad/√m
_TURN_BY_TURN = 0.02  # rad/√rad
_NUDGES = 0.003  # m/√s of motion that no wheel counts
_TURN_NUDGES = 0.005  # rad/√s of such turns
_MOUNT_WALK = {YAW: 0.003, LAG: 0.01}  # rad/√s and s/√s: mounts slip, and clocks drift

# Wheels that slip show in the running mean of a robot's residuals.
_RESIDUAL_SHARE = 0.1  # of each residual in that mean
_SCATTER = 0.015  # m of that mean, which noise explains
_MOST_SLIP = 0.015  # m beyond that, so that one wrong sighting cannot loosen a robot
_LOOSENED = 2.0  # times that excess, by which the robot may have slipped

_HEADING_ERROR = 0.5  # rad of a localiser's error for each of its metres


def into_world(points: Any, frames: Array) -> Array:
    """Return ``points`` in the world, from frames at ``frames (..., 3)``: x, y and heading."""
    return frames[..., :2] @ [1, 1j] + np.exp(1j * frames[..., YAW]) * points


def out_of_frames(points: Any, frames: Array) -> Array:
    """Return ``points`` of the world in the frames at ``frames (..., 3)``."""
    return (points - frames[..., :2] @ [1, 1j]) * np.exp(-1j * frames[..., YAW])


@dataclass(frozen=True, eq=False)
class Measurement:
    """Sightings of one robot by another. All arrays have one shape, and lengths are in m.

    Attributes:
        observer: The index of the robot that saw.
        target: The index of the robot that was seen.
        point: Where the target was seen, in the observer's odometry frame.
        place: Where the target's odometry had it, in the target's odometry frame.
        origin: Where the lidar was, in the observer's odometry frame.
        along: The standard deviation of the point along the ray.
        across: Its standard deviation across the ray.
        velocity: The target's velocity as the observer sees it, in m/s.
        phase: The seconds after the stamp that it was seen, if the scan's first ray is the oldest.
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


class _Linearised(NamedTuple):
    """Measurements, linearised in the eleven states that each depends on."""

    residual: Array  # (..., 2), in m
    H: Array  # (..., 2, 11)
    states: Array  # (..., 11) indices into P, for the columns of H
    R: Array  # (..., 2, 2)


class OdometryFilter:
    """The extended Kalman filter for N robots.

    Attributes:
        frames: ``(N, 3)`` x, y and heading of each odometry frame in the world.
        miscounts: ``(N, 3)`` errors of the odometry, by ``DISTANCE``, ``TURN`` and ``VEER``.
        mounts: ``(N, 5)`` errors of the lidars: x, y, ``YAW``, ``LAG`` and ``ORDER``.
        P: ``(11·N, 11·N)`` covariance of all those.
        odometry_only: ``(N,)`` mask of the robots that have only odometry. The others have a
            localiser, and their frames stay as they are.
        error: ``(N,)`` standard deviations of those localisers' positions, in m.
    """

    def __init__(self, count: int) -> None:
        self.frames = np.zeros((count, 3))
        self.miscounts = np.zeros((count, 3))
        self.mounts = np.zeros((count, 5))
        self.P = np.zeros((_STATES * count, _STATES * count))
        self.odometry_only = np.zeros(count, bool)
        self.error = np.zeros(count)
        self._prior = _USUAL_PRIOR
        self._gross = np.zeros((count, 3), bool)
        self._mean_residual = np.zeros(count, complex)
        self._places = np.zeros(count, complex)
        self._headings = np.zeros(count)
        self._centre: complex | None = None

    @property
    def sighted(self) -> bool:
        """Whether any scans have come."""
        return self._prior is _WIDE_PRIOR

    @property
    def deviations(self) -> tuple[Array, Array, Array]:
        """The standard deviations of the positions ``(N,)``, of ``miscounts`` and of ``mounts``."""
        robots = np.arange(len(self.frames))
        own = self._blocks[robots, :, robots]
        J = self._point_jacobians(self._positions)
        position_variance = np.einsum("nij,njk,nik->ni", J, own[:, _POSE, _POSE], J).max(1)
        by_state = np.sqrt(np.einsum("nii->ni", own).clip(0))
        return np.sqrt(position_variance.clip(0)), by_state[:, _MISCOUNTS], by_state[:, _MOUNT]

    def offset_deviations(self, observer: int, targets: Array) -> Array:
        """Return the standard deviation (m) of where ``observer`` expects each of ``targets``."""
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
        _, deviations = self.gates(pairs)
        return deviations

    def expect_sightings(self) -> None:
        """Widen the prior, since scans can settle gross errors."""
        self._prior = _WIDE_PRIOR
        self._add_deviations(self.odometry_only, np.sqrt(_WIDE_PRIOR**2 - _USUAL_PRIOR**2))

    def begin(self, robots: Array, frames: Array, places: Array, headings: Array) -> None:
        """Start the robots in the mask ``robots`` anew, uncorrelated with the others.

        Their odometry has them at ``places (N,)`` and ``headings (N,)``, in ``frames (N, 3)``.
        """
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
        self._add_deviations(robots & self.odometry_only, self._prior)
        self._add_deviations(robots, np.append(np.zeros(_MOUNT.start), _MOUNT_PRIOR))

    def steps(self, places: Array, headings: Array) -> tuple[Array, Array]:
        """Return the complex steps and the turns that odometry has counted since ``predict``."""
        return places - self._places, wrapped(headings - self._headings)

    def predict(self, moved: Array, places: Array, headings: Array, seconds: float) -> None:
        """Follow the robots in the mask ``moved`` to their odometry's places and headings."""
        step, turn = self.steps(places, headings)
        step = np.where(moved & self.odometry_only, step, 0)
        turn = np.where(moved & self.odometry_only, turn, 0)
        forwards = (step * np.exp(-1j * (self._headings + turn / 2))).real
        missed_turn = self.miscounts[:, TURN] * turn + self.miscounts[:, VEER] * forwards
        step_in_world = step * np.exp(1j * (self.frames[:, YAW] + missed_turn / 2))
        positions = self._positions + (1 + self.miscounts[:, DISTANCE]) * step_in_world

        self._places[moved] = places[moved]
        self._headings[moved] = headings[moved]
        self.frames[:, YAW] += missed_turn
        origins = positions - np.exp(1j * self.frames[:, YAW]) * self._places
        self.frames[self.odometry_only, :2] = np.column_stack([origins.real, origins.imag])[
            self.odometry_only
        ]
        self._propagate_covariance(step_in_world, turn, forwards)
        self._add_process_noise(np.abs(step_in_world), np.abs(turn), seconds)

    def gates(self, pairs: Measurement) -> tuple[Array, Array]:
        """Return each pair's squared Mahalanobis distance, and its largest deviation in m."""
        residual, H, states, R = self._linearised(pairs)
        S = H @ self.P[states[..., None], states[..., None, :]] @ H.swapaxes(-1, -2) + R
        squares = (residual * np.linalg.solve(S, residual[..., None])[..., 0]).sum(-1)
        return squares, np.sqrt(np.linalg.eigvalsh(S)[..., -1])

    def jointly(self, measurements: Sequence[Measurement]) -> float:
        """Return the squared Mahalanobis distance of all the ``measurements`` together."""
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
        self._move_frames(change[:, _POSE])
        self.miscounts += change[:, _MISCOUNTS]
        self.mounts += change[:, _MOUNT]
        self._allow_for_gross_miscounts()

    def _move_frames(self, twists: Array) -> None:
        """Move the frames by the exponential map of ``twists (N, 3)``, about the centre."""
        centre = self._centre or 0
        turn = twists[:, YAW]
        along_arc = np.exp(0.5j * turn) * np.sinc(turn / (2 * np.pi))
        origins = centre + np.exp(1j * turn) * (self.frames[:, :2] @ [1, 1j] - centre)
        origins += along_arc * (twists[:, :2] @ [1, 1j])
        moved = np.column_stack([origins.real, origins.imag, self.frames[:, YAW] + turn])
        self.frames[self.odometry_only] = moved[self.odometry_only]

    def _propagate_covariance(self, step: Array, turn: Array, forwards: Array) -> None:
        """P ← F·P·Fᵀ, for robots that have made a complex ``step`` and a ``turn``."""
        count = len(step)
        by_miscount = np.zeros((count, 3, 3))  # the Jacobian of x, y and the heading
        by_miscount[:, 0, DISTANCE] = step.real
        by_miscount[:, 1, DISTANCE] = step.imag
        by_miscount[:, YAW, TURN] = turn
        by_miscount[:, YAW, VEER] = forwards
        F = np.tile(np.eye(_STATES), (count, 1, 1))
        F[:, _POSE, _MISCOUNTS] = self._own_to_invariant[:, _POSE, _POSE] @ by_miscount
        # F is block diagonal. Two rounds of P ← (F·P)ᵀ apply it from both sides.
        for _ in range(2):
            self.P = (F @ self.P.reshape(count, _STATES, -1)).reshape(self.P.shape).T.copy()

    def _add_process_noise(self, distance: Array, turn: Array, seconds: float) -> None:
        position = _SLIP_BY_DISTANCE**2 * distance
        heading = _TURN_BY_DISTANCE**2 * distance + _TURN_BY_TURN**2 * turn
        if self.sighted:
            position += _NUDGES**2 * seconds
            heading += _TURN_NUDGES**2 * seconds
        deviations = np.sqrt(np.column_stack([position, position, heading]))
        deviations[~self.odometry_only] = 0
        self._add_noise(np.eye(_STATES, 3) * deviations[:, None])
        for column, deviation in _MOUNT_WALK.items():
            states = np.arange(_MOUNT.start + column, len(self.P), _STATES)
            self.P[states, states] += deviation**2 * seconds

    def _allow_for_gross_miscounts(self) -> None:
        """Widen each miscount that exceeds its prior: the wheels may be the wrong size."""
        gross = (np.abs(self.miscounts) > _WIDE_PRIOR[_MISCOUNTS]) & ~self._gross
        self._gross |= gross
        robots, columns = np.nonzero(gross)
        states = _STATES * robots + _MISCOUNTS.start + columns
        self.P[states, states] += (_GROSS * _WIDE_PRIOR[_MISCOUNTS][columns]) ** 2

    def _allow_for_slip(self, pairs: Measurement) -> None:
        """Widen the position of a robot that is off to the same side in sighting after sighting.

        Its wheels slip. If its miscounts had to explain that, they would carry the whole fleet off.
        """
        residuals = self._linearised(pairs).residual @ [1, 1j]
        robots = np.append(pairs.target, pairs.observer)
        for robot, residual in zip(robots, np.append(residuals, -residuals), strict=True):
            self._mean_residual[robot] += _RESIDUAL_SHARE * (residual - self._mean_residual[robot])
        slip = np.zeros(len(self.frames))
        slip[robots] = (np.abs(self._mean_residual[robots]) - _SCATTER).clip(0, _MOST_SLIP)
        if slip.any():
            deviations = np.where(self.odometry_only, _LOOSENED * slip, 0)
            self._add_noise(np.eye(_STATES, 2) * deviations[:, None, None])

    @property
    def _blocks(self) -> Array:
        """A view ``(N, 11, N, 11)`` of P."""
        count = len(self.frames)
        return self.P.reshape(count, _STATES, count, _STATES)

    @property
    def _positions(self) -> Array:
        return into_world(self._places, self.frames)

    def _point_jacobians(self, points: Array) -> Array:
        """Return the derivatives ``(..., 2, 3)`` of points in the world by a frame's error."""
        arms = points - (self._centre or 0)
        J = np.zeros((*points.shape, 2, 3))
        J[..., :2] = np.eye(2)
        J[..., 0, 2] = -arms.imag
        J[..., 1, 2] = arms.real
        return J

    @property
    def _own_to_invariant(self) -> Array:
        """The maps ``(N, 11, 11)`` from errors about each robot itself to the filter's states."""
        G = np.tile(np.eye(_STATES), (len(self.frames), 1, 1))
        G[:, :2, 2] = -self._point_jacobians(self._positions)[..., 2]
        return G

    def _add_deviations(self, robots: Array, deviations: Array) -> None:
        """Add errors with these ``deviations`` to the first states of the marked ``robots``."""
        root = np.eye(_STATES, len(deviations)) * deviations
        self._add_noise(np.where(robots[:, None, None], root, 0))

    def _add_noise(self, roots: Array) -> None:
        """Add independent errors of the robots' own, given by square roots ``(N, states, k)``."""
        each = np.arange(len(roots))
        G = self._own_to_invariant @ roots
        self._blocks[each, :, each] += G @ G.swapaxes(1, 2)

    def _linearised(self, pairs: Measurement) -> _Linearised:
        """Return the measurement model: where a target was seen, less where it is predicted."""
        frames = self.frames[pairs.observer]
        mounts = self.mounts[pairs.observer]
        ahead = np.exp(1j * (self._headings[pairs.observer] + frames[..., YAW]))
        arm = (pairs.point - pairs.origin) * np.exp(1j * (frames[..., YAW] + mounts[..., YAW]))
        seen = into_world(pairs.origin, frames) + ahead * (mounts[..., :YAW] @ [1, 1j]) + arm
        predicted = into_world(pairs.place, self.frames[pairs.target])

        J = self._point_jacobians(predicted)
        velocity = pairs.velocity * np.exp(1j * frames[..., YAW])
        # By the mount's x, y and yaw, the lag, and the order.
        by_mount = _columns(ahead, 1j * ahead, 1j * arm, velocity, -pairs.phase * velocity)
        H = np.concatenate([J, -J, -by_mount], axis=-1)
        own = np.arange(_STATES)
        target = _STATES * pairs.target[..., None]
        observer = _STATES * pairs.observer[..., None]
        states = [target + own[_POSE], observer + own[_POSE], observer + own[_MOUNT]]

        ray = np.exp(1j * np.angle(arm))
        across = np.hypot(pairs.across, _HEADING_ERROR * self.error[pairs.observer] * np.abs(arm))
        root = _columns(ray * pairs.along, 1j * ray * across)
        localiser_variance = self.error[pairs.observer] ** 2 + self.error[pairs.target] ** 2
        R = root @ root.swapaxes(-1, -2) + localiser_variance[..., None, None] * np.eye(2)
        residual = _columns(seen - predicted)[..., 0]
        return _Linearised(residual, H, np.concatenate(states, axis=-1), R)

    def _stacked(self, measurements: Sequence[Measurement]) -> tuple[Array, Array, Array]:
        """Return the residual ``(2·k,)`` of k measurements, H·P, and their covariance S."""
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
    columns = {
        field.name: np.concatenate([getattr(each, field.name) for each in measurements])
        for field in fields(Measurement)
    }
    return Measurement(**columns)


def _columns(*vectors: Array) -> Array:
    """Complex ``vectors`` as the columns of real matrices ``(..., 2, k)``."""
    stacked = np.stack(vectors, axis=-1)
    return np.stack([stacked.real, stacked.imag], axis=-2)
