"""Keeps a rigid shape within its tolerance: how fast it may go, and when it must wait.

The tolerance is shared out. A part is for the poses' errors and for how well robots track. The
rest is the distance that the others travel when one robot stops dead, and that sets the speed.
"""

import math
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.messages import SIGMAS
from decomp_lqr_ros.formation.placement import deformation
from decomp_lqr_ros.formation.trajectory import MotionLimits
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_FOR_POSES = 0.25  # of the tolerance, at most, for the error of a distance between two poses
_SLOWS = 0.3  # of the tolerance, from which the shape slows
_STOPS = 0.55  # of the tolerance, at which it stops
_HALTS = 0.8  # of the tolerance, at which steering has failed to keep it, and all robots brake
_FILTER_LAG = 0.15  # s in which a robot's filter follows a sudden stop
_FINEST = 0.02  # m; wheels' dead bands allow no smaller tolerance
_ALIGNED = 0.06  # rad from its path, within which a robot has turned on the spot
_MISALIGNED = 0.35  # rad from its path, at which the shape stops for it to turn
_TURNING = 0.2  # rad/s
_AT_REST = 1e-6  # m/s


class RigidBody:
    """Limits the motion of a shape whose distances must stay within ``tolerance`` metres.

    Attributes:
        bearings: The direction in radians in which each two-wheeled robot is to go next, or NaN.
        detail: A message on why the shape waits, or empty.
        halt: A reason to stop the fleet, or empty.
    """

    def __init__(self, setup: Setup, tolerance: float) -> None:
        self._setup = setup
        self._tolerance = tolerance
        self._must_turn = np.zeros(setup.problem.N, bool)
        self._reverses = np.ones(setup.problem.N, bool)
        for kind in setup.kinds():
            self._must_turn[kind.spec.members] = kind.turns_round and not kind.look_ahead
            self._reverses[kind.spec.members] = kind.spec.reverses
        self._turning = False
        self.bearings = np.full(setup.problem.N, np.nan)
        self.detail = ""
        self.halt = ""
        self._was_in_tolerance = False

    def release(self) -> None:
        """Stop watching the distances, since the robots are not led in shape for now."""
        self._was_in_tolerance = False
        self.bearings = np.full_like(self.bearings, np.nan)
        self.detail = ""
        self.halt = ""

    def why_unsupported(self, snapshot: Snapshot) -> str:
        """Why the tolerance cannot be kept with these poses, or nothing."""
        error = _pose_error(snapshot)
        least = max(error / _FOR_POSES, _FINEST)
        if least <= self._tolerance:
            return ""
        cause = "wheels move in no finer steps"
        if least > _FINEST:
            cause = f"the poses leave a distance between robots uncertain by {error:.3f} m"
        suggested = math.ceil(110 * least) / 100  # a tenth more, in whole centimetres
        return (
            f"control.shape_tolerance {self._tolerance:g} m is refused, because {cause}. "
            f"The least that can be kept is {suggested:.2f} m"
        )

    def reduced_limits(self, snapshot: Snapshot, limits: MotionLimits) -> MotionLimits:
        """The ``limits``, with a speed v from which all robots stop in time.

        It solves v·reaction + v²/(2·acceleration) = reserve.
        """
        reaction = snapshot.reports.delay + snapshot.input_delay + self._setup.period + _FILTER_LAG
        reserve = (1 - _STOPS) * self._tolerance
        speed = (
            2 * reserve / (reaction + math.sqrt(reaction**2 + 2 * reserve / limits.acceleration))
        )
        speed = min(speed, limits.speed)
        return replace(limits, speed=speed, cruise=speed)

    def throttle(self, snapshot: Snapshot, states: Array, intended: Array) -> float:
        """The share of its speed for a shape whose references are at ``states``.

        The robots' ``intended`` velocities count only by their directions and proportions.
        """
        d = self._setup.dimensions
        active = snapshot.active
        # A robot may have stopped dead when its last pose was taken.
        unseen = lengths(snapshot.tracks["unseen"][active]).max()
        heard = snapshot.members & snapshot.heard & snapshot.known
        bent = deformation(snapshot.positions[heard], states[heard, :d])
        self._check_deformation(snapshot, states, bent)
        strain = bent + _pose_error(snapshot) + unseen
        throttle = float(np.interp(strain / self._tolerance, [_SLOWS, _STOPS], [1, 0]))
        self._align(snapshot, intended, at_rest=np.abs(states[:, d:]).max() < _AT_REST)

        missing = np.flatnonzero(snapshot.members & ~active)
        self.detail = ""
        if len(missing):
            self.detail = f"The rigid shape waits for {self._setup.named(missing)}"
        elif self._turning:
            self.detail = "The robots turn on the spot"
        elif not throttle and intended.any():
            robot = snapshot.distances_to(states).argmax()
            self.detail = f"The rigid shape waits for {self._setup.names[robot]}, which lags"
        return 0.0 if self.detail else throttle

    def _check_deformation(self, snapshot: Snapshot, states: Array, bent: float) -> None:
        """Set ``halt`` if a shape that was within its tolerance is ``bent`` by nearly all of it.

        The reference has stopped well before that, so some robot does not go where it is steered.
        """
        self.halt = ""
        if bent + _pose_error(snapshot) < _SLOWS * self._tolerance:
            self._was_in_tolerance = True
        elif self._was_in_tolerance and bent > _HALTS * self._tolerance:
            lags = lengths(snapshot.positions - states[:, : self._setup.dimensions])
            name = self._setup.names[np.nanargmax(lags)]
            self.halt = f"The rigid shape is bent by {bent:.3f} m, most of all by {name}"

    def _align(self, snapshot: Snapshot, intended: Array, at_rest: bool) -> None:
        """Set the ``bearings``, and note whether two-wheeled robots must first turn to them."""
        speeds = lengths(intended[:, :2])
        goes = self._must_turn & snapshot.active & (speeds > _AT_REST)
        self.bearings = np.where(goes, np.arctan2(intended[:, 1], intended[:, 0]), np.nan)
        if not goes.any():
            self._turning = False
            return
        angles = np.abs(wrapped(self.bearings - snapshot.tracks["heading"]))
        angles = np.where(self._reverses, np.minimum(angles, np.pi - angles), angles)
        misalignment = (angles * speeds / speeds.max())[goes].max()
        if at_rest:
            still_turning = np.abs(snapshot.tracks["turn_rate"][goes]).max() > _TURNING
            self._turning = bool(misalignment > _ALIGNED or still_turning)
        elif misalignment > _MISALIGNED:
            self._turning = True


def _pose_error(snapshot: Snapshot) -> float:
    """How far off the distance between two active robots may be, by their poses' errors."""
    errors = np.maximum(snapshot.tracks["doubt"], SIGMAS * snapshot.tracks["error"])
    errors = np.maximum(errors, SIGMAS * snapshot.drift)
    return float(lengths(np.sort(errors[snapshot.active])[-2:]))
