"""The leader, which the fleet does not command: where it is, and how it moves."""

import numpy as np

from decomp_lqr_ros.estimation.filter import FILTERED
from decomp_lqr_ros.estimation.frames import HEADING
from decomp_lqr_ros.estimation.motion import P_, V_, Motion
from decomp_lqr_ros.fleet.coordinator.state.snapshot import LeaderState
from decomp_lqr_ros.fleet.messages import Condition, has_position
from decomp_lqr_ros.fleet.robot_tracker import RobotTracker
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_AGILITY = 0.7  # m/s² of process noise, which stands for the leader's driver
_TURN_AGILITY = 1.5  # rad/s²
_MOVING = 2.5  # standard deviations of a velocity
_BRAKING = 1.0  # m/s², which any robot manages


class LeaderTracker:
    """Estimates the leader's motion with a constant-velocity model.

    Attributes:
        name: The leader's name. In tracks it has the number N.
        tracker: The same estimator and fault checks that a member's poses pass.
        problems: Warnings that have not been passed on yet.
    """

    def __init__(self, setup: Setup, name: str, remembered: Array) -> None:
        shape = (1, setup.dimensions + 1)
        motion = Motion(
            gain=np.ones(shape),
            damping=np.zeros(shape),
            delay=np.zeros(shape),
            gust=np.array([[*[_AGILITY] * setup.dimensions, _TURN_AGILITY]]),
            steady=np.zeros(shape, bool),
            known=np.ones(shape, bool),
            limit=np.ones(1),
            coasts=True,
        )
        self.name = name
        self.problems: set[str] = set()
        self.tracker = RobotTracker(setup, np.array([setup.problem.N]), motion, self.problems)
        self.tracker.commanded[:] = False
        self._setup = setup
        self._axes = [*range(setup.dimensions), HEADING]
        self._remembered: Array | None = remembered
        self._state = LeaderState(
            name,
            followed=False,
            fault=None,
            pose=np.zeros(4),
            rate=np.zeros(4),
            tracks=remembered[:0],
        )

    @property
    def state(self) -> LeaderState:
        """The leader as it is now."""
        return self._state

    def step(
        self,
        now: float,
        seconds: float,
        jump: float,
        reports: Readings,
        frames: Array | None,
        members: Tracks,
    ) -> None:
        """Go on to ``now``, with the ``reports`` that have come, and all robots' ``frames``."""
        setup = self._setup
        tracker = self.tracker
        no_input = np.zeros((1, setup.dimensions + 1))
        tracker.advance(now, no_input, round(seconds / setup.period), jump)
        if self._remembered is not None:
            tracker.recall(self._remembered)
            self._remembered = None
        own = Readings(np.zeros_like(reports.agents), reports.stamps, reports.values)
        tracker.observe(own, np.zeros(1, bool), None if frames is None else frames[-1:])
        if tracker.estimator.health.stopped[0] or tracker.faults.findings:
            traffic = members.traffic(now, setup.radii)
            tracker.faults.update(tracker.frames.origins, traffic, setup.world.walls)
        self._state = self._estimated()

    def _estimated(self) -> LeaderState:
        """The leader's present state. One that is silent stays where it was last seen."""
        tracker = self.tracker
        d = self._setup.dimensions
        estimate = tracker.estimator.estimate()
        tracks = tracker.tracks(estimate)
        heard = bool(tracker.heard[0])
        pose = self._state.pose.copy()
        rate = np.zeros(4)
        if heard or not len(self._state.tracks):
            pose[self._axes] = estimate.now[P_, 0]
        if heard:
            rate[self._axes] = estimate.now[V_, 0]
            # Followers could never rest beside a velocity that is only noise.
            variance = tracker.estimator.filter.P[V_, V_, FILTERED, 0]
            squares = estimate.now[V_, 0] ** 2 / np.maximum(variance, 1e-12)
            travels = squares[:-1].sum() > _MOVING**2
            turns = squares[-1] > _MOVING**2
            rate = np.where([travels, travels, travels, turns], rate, 0)
        else:
            tracks["unseen"] = 0
            if len(self._state.tracks):
                tracks["doubt"] = self._state.tracks["doubt"]
        tracks["x"] = np.append(pose[:d], rate[:d])
        tracks["ahead"] = tracks["x"]
        tracks["stop"] = pose[:d] + rate[:d] * lengths(rate[:d]) / (2 * _BRAKING)
        return LeaderState(
            name=self.name,
            followed=bool(tracks["fit"][0] == Condition.HEALTHY),
            fault=tracker.faults.findings.get(0),
            pose=pose,
            rate=rate,
            tracks=tracks[has_position(tracks)],
        )
