"""How far an honest reading may be from its prediction: noise, corrections, model error, gusts."""

import numpy as np

from decomp_lqr_ros.fleet.agent.estimator import SWEPT, TRAVELLED, Estimator
from decomp_lqr_ros.fleet.agent.frames import VELOCITY
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import lagged
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

CORRECTION, _TURN_CORRECTION = 0.07, 0.3  # m and rad that a localiser may shift a pose by
SIGMAS = 6.0  # of noise, which an hour of a hundred robots' poses stays within
BRIDGED = 0.3  # s of glitch that prediction bridges, and s of agreement before a robot rejoins

_FIRST_NOISE, _NOISE_SECONDS = 0.02, 2.0  # m assumed until it is measured, and its averaging
_MODEL_ERROR, _RECKONING_ERROR = 0.6, 0.2  # of the travel: what is put up with, and what is usual
_GUST_SHARE, _GUST_SPEED = 0.7, (0.15, 0.5)  # of the speed limit, but within these m/s
GUST_SECONDS = 1.0  # that a gust lasts; what goes on is a steady push, and is cancelled
_GUST_FORCE, _GUST_PUSH = 0.5, 1.5  # of the force limit, and m/s² however strong the robot is
_SPIN, _STEERED_SPIN = 4.0, 0.4  # rad/s at which a robot may be turned, if free and if on wheels
_DRIFT = 0.01  # m/s of error in the velocity that dead reckoning starts from, besides the noise
_WILD_SPEED = 0.5  # m/s from one reading to the next, which is bridged like any glitch
_DIFFERENCED = 0.1  # s over which a velocity may have been taken from noisy poses
_STEP_SIGMAS, _SPEED_SIGMAS = 1.8, 1.5  # in the mean length of a change of noise, and of noise


class Leeway:
    """Measures each robot's ``noise`` and ``speed_noise``, and says what else to allow for."""

    def __init__(self, setup: Setup, estimator: Estimator, count: int) -> None:
        self._setup, self._estimator = setup, estimator
        self.noise, self.speed_noise = np.full(count, _FIRST_NOISE), np.zeros(count)
        self._surprise, self._readings = np.zeros((count, setup.dimensions)), np.zeros(count)
        # Under a force, the noise in a velocity is carried on for as long as the robot coasts.
        self._speed_sigmas = 2 if setup.by_velocity else SIGMAS
        self._tame = np.full(count, -np.inf)

    def room(
        self, robots: Array, beliefs: Array, shadow: Array, seconds: Array, suspect: Array
    ) -> tuple[Array, Array]:
        """How far a position and a heading may be from where each belief puts them."""
        setup, top = self._setup, self._setup.control.max_speed
        authority = self._estimator.response.authority[robots].max(1)
        travel = (shadow[:, TRAVELLED] - beliefs["travelled"]).clip(0)
        speed = np.where(authority > 0, np.clip(_GUST_SHARE * top, *_GUST_SPEED), top)
        gust = speed * np.minimum(seconds, GUST_SECONDS)
        if not setup.by_velocity:
            gust += self._gust_push(authority) * seconds**2 / 2
        error = _MODEL_ERROR * travel + gust
        if suspect.any():  # then a lasting jump must not come to pass for a long gust
            error = np.where(suspect, self.reckoning(robots, travel, seconds), error)
        turn = _MODEL_ERROR * (shadow[:, SWEPT] - beliefs["swept"]).clip(0)
        spin = np.where(setup.differential & (authority > 0), _STEERED_SPIN, _SPIN) * seconds
        noise = SIGMAS * self.noise[robots]
        return CORRECTION + noise + error, _TURN_CORRECTION + 3 * noise + turn + spin * ~suspect

    def sped(self, robots: Array, beliefs: Array, velocity: Array) -> Array:
        """Where a force-driven robot's latest velocity is further from each belief's than a gust
        could make it. Feedback on a lie speeds a robot up long before its position shows it."""
        estimator, d = self._estimator, self._setup.dimensions
        stamps, response = beliefs["stamp"], estimator.response.part(robots)
        seconds = (stamps[0] - stamps).clip(0)
        shadow = estimator.shadow(np.tile(robots, len(stamps)), stamps.ravel())[:, d : 2 * d]
        shadow = shadow.reshape(velocity.shape)
        forced = shadow[0] - shadow * np.exp(-response.damping.clip(0) * seconds[..., None])
        push = self._gust_push(response.authority.max(1))
        noise = SIGMAS * (self.speed_noise + self.noise / _DIFFERENCED)[robots]
        room = _WILD_SPEED + push * seconds + _MODEL_ERROR * lengths(forced) + noise
        return lengths(velocity - velocity[0]) > room

    def _gust_push(self, authority: Array) -> Array:
        """The m/s² that a gust may give force-driven robots."""
        return np.minimum(_GUST_FORCE * self._setup.limit * authority, _GUST_PUSH)

    def usual(self, robots: Array, travel: Array, seconds: Array) -> Array:
        """How far an honest position may be from a belief when there is no gust."""
        carried = self.reckoning(robots, 2 * travel, seconds, self._speed_sigmas)
        return carried + CORRECTION + SIGMAS * self.noise[robots]

    def reckoning(self, robots: Array, travel: Array, seconds: Array, sigmas: float = 2) -> Array:
        """The usual error of a position that is carried on by the model alone."""
        damping = self._estimator.response.damping[robots].min(1).clip(0)
        drift = _DRIFT + sigmas * self.speed_noise[robots]
        return _RECKONING_ERROR * travel.clip(0) + lagged(drift, 0, damping, seconds.clip(0))[0]

    def track_noise(self, robots: Array, surprise: Array, seconds: Array) -> None:
        """Noise is what changes from one surprise to the next, so a drift is not taken for it."""
        off, self._surprise[robots] = lengths(surprise - self._surprise[robots]), surprise
        self._readings[robots] += 1
        share = np.maximum(seconds / _NOISE_SECONDS, 1 / (self._readings[robots] + 1)).clip(max=0.5)
        most = 3 * self.noise[robots] + 1e-3  # a correction is no noise
        self.noise[robots] += share * (np.minimum(off / _STEP_SIGMAS, most) - self.noise[robots])

    def tamed(
        self, poses: Readings, expected: Array, seconds: Array, known: Array, suspect: Array
    ) -> tuple[Readings, Array]:
        """The poses, with the ``expected`` velocity for one that is wild, and where that lasts."""
        robots, d = poses.agents, self._setup.dimensions
        if self._setup.robots.state != "odometry":
            return poses, known & False
        off = lengths(poses.values[:, VELOCITY][:, :d] - expected) * known
        wild = off > _WILD_SPEED + SIGMAS * self.speed_noise[robots]
        share = (seconds / _NOISE_SECONDS).clip(max=0.1) * ~suspect
        sample = np.minimum(off / _SPEED_SIGMAS, _WILD_SPEED / 5)
        self.speed_noise[robots] += share * (sample - self.speed_noise[robots])
        values, alone = poses.values.copy(), wild & (poses.stamps - self._tame[robots] < BRIDGED)
        values[alone, VELOCITY.start : VELOCITY.start + d] = expected[alone]
        self._tame[robots[~wild]] = poses.stamps[~wild]
        return Readings(robots, poses.stamps, values), wild & ~alone
