"""The leader, which the fleet does not command: where it is, and how it moves."""

import numpy as np

from decomp_lqr_ros.estimation.estimator import FILTERED, Estimator
from decomp_lqr_ros.estimation.frames import HEADING, SHIFT, measurements
from decomp_lqr_ros.estimation.motion import P_, V_, Motion
from decomp_lqr_ros.estimation.sources import Sources
from decomp_lqr_ros.fleet.coordinator.state.snapshot import LeaderState
from decomp_lqr_ros.fleet.messages import SIGMAS, track_type
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup, origins_of

_AGILITY = (0.7, 1.5)  # m/s² and rad/s² of the filter's gusts, which stand for its driver
_MOVING = 2.5  # standard deviations of a velocity
_BRAKING = 1.0  # m/s², which any robot manages


class LeaderTracker:
    """The robot ``name``, which is number N in tracks. Its model is a constant velocity.

    ``place`` and ``rate`` are of x, y, z and the heading. What is wrong goes into ``problems``.
    """

    def __init__(self, setup: Setup, name: str) -> None:
        self.name, self._setup, self.problems, d = name, setup, set[str](), setup.dimensions
        odometry = np.array([setup.robots.of(name).state == "odometry"])
        origins = origins_of(setup.robots, [name], d)
        self.sources = Sources([name], odometry, origins, setup.robots.twist_frame, self.problems)
        ones, gusts = np.ones((1, d + 1)), np.repeat([_AGILITY], [d, 1], axis=1)
        motion = Motion(
            ones, 0 * ones, 0 * ones, gusts, ones < 0, ones > 0, ones[:, 0], coasts=True
        )
        self._estimator, self._axes = Estimator(motion, setup.period), [*range(d), HEADING]
        self._estimator.interval = self.sources.intake.interval
        self.place, self.rate, self._shift = np.zeros((3, 4))
        self.heard, self.tracks = False, np.zeros(0, track_type(d))

    def step(
        self, now: float, seconds: float, jump: float, reports: Readings, frames: Array | None
    ) -> None:
        """Go on to ``now``, with the ``reports`` that have come, and all robots' ``frames``."""
        estimator, row, d = self._estimator, np.zeros(1, int), self._setup.dimensions
        if jump:
            self.sources.shift(jump)
        estimator.advance(now, np.zeros((1, d + 1)), round(seconds / self._setup.period), jump)
        own = Readings(0 * reports.agents, reports.stamps, reports.values)
        wanted = None if frames is None else frames[-1:]
        poses, placed = self.sources.poses(own, now, self._expected, wanted)
        if len(poses.stamps):
            estimator.restart(placed | (not self.heard))
            shift, self._shift = poses.values[-1, SHIFT] - self._shift, poses.values[-1, SHIFT]
            estimator.shift(row, shift[None, self._axes])
            z = measurements(poses.values[-1:], row < 0, d)
            estimator.observe(row, poses.stamps[-1:], z, armed=row < 0)
        self.heard = bool(self.sources.intake.heard(now)[0])
        if self.heard:
            estimate = estimator.estimate()
            self.place[self._axes], self.rate[self._axes] = estimate.now[[P_, V_], 0]
            # Followers could never rest beside a velocity that is only noise.
            squares = estimate.now[V_, 0] ** 2 / estimator.P[V_, V_, FILTERED, 0]
            self.rate *= np.repeat([squares[:-1].sum(), squares[-1]], [3, 1]) > _MOVING**2
            self.tracks = np.zeros(1, track_type(d))
            self.tracks["doubt"], self.tracks["unseen"] = (
                SIGMAS * estimate.deviation,
                estimate.unseen,
            )
        self.rate *= self.heard
        self._note(now, self.place[:d], self.rate[:d])

    def state(self) -> LeaderState:
        """The leader as it is now."""
        return LeaderState(
            self.name, self.heard, self.place.copy(), self.rate.copy(), self.tracks.copy()
        )

    def _expected(self) -> tuple[Array, Array]:
        estimate = self._estimator.estimate()
        deviations = np.column_stack([estimate.deviation, estimate.heading_deviation])
        return self.place[None], deviations * self.heard

    def _note(self, now: float, position: Array, velocity: Array) -> None:
        """A robot that is silent stays where it was last seen."""
        tracks = self.tracks
        tracks["robot"], tracks["stamp"], tracks["fit"] = self._setup.problem.N, now, self.heard
        tracks["heading"], tracks["adrift"] = self.place[HEADING], self.sources.adrift
        tracks["frame"] = self.sources.moved
        tracks["x"] = tracks["ahead"] = np.append(position, velocity)
        tracks["stop"] = position + velocity * lengths(velocity) / (2 * _BRAKING)
