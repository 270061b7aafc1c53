"""The stages from a robot's report to its track: frame, plausibility, state."""

import numpy as np

from decomp_lqr_ros.fleet.agent.drive import Drive
from decomp_lqr_ros.fleet.agent.estimator import Estimator
from decomp_lqr_ros.fleet.agent.frames import HEADING, Frames, facing
from decomp_lqr_ros.fleet.agent.intake import Intake
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.plausibility import PlausibilityCheck
from decomp_lqr_ros.fleet.agent.velocities import Velocities
from decomp_lqr_ros.fleet.messages import track_type
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_OTHER_MODEL = 0.2  # change of authority beyond which earlier predictions mean nothing
_UNDOING = 3.0  # 1/s; brisk, yet slow beside the ticks at any rate


class Senses:
    """What the ``members`` know of their own robots. Readings go by row, not by robot."""

    def __init__(self, setup: Setup, members: Array, link: CoordinatorLink) -> None:
        self._setup, self._members, self._link = setup, members, link
        names = [setup.names[i] for i in members]
        self._frames = Frames(setup.robots, names, setup.dimensions)
        self._intake, self._velocities = Intake(names, link.problems), Velocities(setup.dimensions)
        self._estimator = Estimator(setup, len(members))
        self.check = PlausibilityCheck(setup, members, self._estimator, self._frames.origins)
        self.heading_ahead = np.zeros(len(members))

    @property
    def heard(self) -> Array:
        """Which robots have reported lately."""
        return self._intake.heard(self._link.now)

    @property
    def push(self) -> Array:
        """The steady push on each robot, in the input's units."""
        return self._estimator.observer.push

    def undoing(self) -> Array:
        """Forces that take back the velocity that earlier ones gave, with no feedback.

        That stops a robot whatever its true mass and delay are.
        """
        estimator = self._estimator
        u = estimator.response.input_for(0, -_UNDOING * estimator.commanded_velocity)
        return limited(u, self._setup.limit) * (not self._setup.by_velocity)

    def expect(self, response: Response, delay: Array) -> None:
        """Predict by this model from now on."""
        before = self._estimator.response.authority
        if (
            changed := np.abs(response.authority - before).max(1) > _OTHER_MODEL * before.max(1)
        ).any():
            self.check.forget(changed)
        self._estimator.response, self._estimator.delay = response, delay

    def advance(self, drive: Drive, ticks: int, jump: float) -> None:
        """Move the estimates on by the input that was applied."""
        if jump:
            self._intake.shift(jump)
            self.check.shift(jump)
        self._estimator.advance(self._link.now, drive.applied, drive.turned, ticks)

    def in_the_world(self, reports: Readings) -> Readings:
        """The sound poses of the points that hold the slots."""
        rows = Readings(
            np.searchsorted(self._members, reports.agents), reports.stamps, reports.values
        )
        poses = self._intake.sound(self._frames.poses(rows), self._link.now)
        while self._frames.remarks:
            self._link.problems.add(self._frames.remarks.pop())
        if self._setup.look_ahead:
            poses.values[:, :2] += self._setup.look_ahead * facing(poses.values[:, HEADING], 2)
        return poses

    def believable(self, poses: Readings, armed: bool, grounded: Array) -> Readings:
        """The poses that pass the check, if it is ``armed`` and their drone is not ``grounded``."""
        if grounded.any():
            self.check.forget(grounded)
        others = self._link.tracks.table["x"][:, : self._setup.dimensions]
        return self.check(poses, others, armed & ~grounded[poses.agents])

    def estimate(self, poses: Readings, drive: Drive) -> Readings:
        """Bring the estimates up to date, and return the states as they were measured."""
        setup = self._setup
        by_pose = (drive.profiles["by_pose"][:, 0] > 0) | (
            setup.robots.state != "odometry" or setup.look_ahead > 0
        )
        states = self._velocities.states(poses, by_pose)
        self._estimator.observe(poses, states)
        if self._estimator.observer.saturated:
            self._link.problems.add("A push of over half the input limit leaves an offset")
        return states

    def tracks(self, drive: Drive) -> Array:
        """The members' tracks, which the link gets too."""
        link, estimator, d = self._link, self._estimator, self._setup.dimensions
        own = np.zeros(len(self._members), track_type(d))
        own["robot"], own["stamp"], own["delay"] = self._members, link.now, drive.delay[:, 0]
        own["x"], own["heading"] = estimator.states(ahead=False)
        own["ahead"], self.heading_ahead = estimator.states(ahead=True)
        if self._setup.differential:
            drive.dead_band.heed(own, estimator.belief)
        own["stop"], own["u"] = drive.stopping(own["ahead"]), drive.applied
        own["fit"] = np.where(self.check.believed, self.heard & estimator.seen, -1)
        centre, doubt = self.check.doubt(own["x"], self.heard)
        own["doubt"], shift = np.where(estimator.seen, doubt, -1), centre - own["x"][:, :d]
        told = own.copy()
        for name in ("x", "ahead", "stop"):
            told[name][:, :d] += shift
        link.tracks.hear(told, link.now)
        link.direct.hear(told, link.now)
        own[own["fit"] <= 0] = told[own["fit"] <= 0]
        return own
