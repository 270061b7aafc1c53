"""The safety stage: it picks the filter that suits the robots, and cuts back any that run away."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.fleet.agent.drive import Drive
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.runaway import RunawayLimiter
from decomp_lqr_ros.fleet.agent.steering import Wanted
from decomp_lqr_ros.fleet.findings import Cause, Finding
from decomp_lqr_ros.fleet.messages import Mode
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.safety import Allowed, SafetyFilter, Traffic
from decomp_lqr_ros.formation.stopping import StoppingWays, steered_round
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_FAR = 1e3  # m to a wall that is not heeded


class SafetyStage:
    """Makes the inputs of the ``members`` safe. ``findings`` holds those that have run away."""

    def __init__(self, setup: Setup, members: Array, link: CoordinatorLink) -> None:
        self._setup, self._members, self._link, control = setup, members, link, setup.control
        self._filter = SafetyFilter(
            control.safe_distance, setup.limit, control.max_speed, setup.stiffness
        )
        self._limiter = RunawayLimiter(len(members), setup.limit, control.max_speed)
        self._stamps = np.zeros(len(members))
        self._velocity = np.zeros((len(members), setup.dimensions))
        self.findings: dict[int, Finding] = {}

    def _watch(self, states: Readings, probing: bool) -> None:
        """Take in believed states, and cut back the force on robots that run away."""
        setup = self._setup
        self._stamps[states.agents] = states.stamps
        self._velocity[states.agents] = states.values[:, setup.dimensions :]
        cut = self._limiter.update(self._stamps, self._velocity, setup.period * (not probing))
        for robot in self._members[cut].tolist():
            text = (
                f"{setup.names[robot]} runs away, so its force is cut back. Check its sign, "
                "or lower control.max_force or raise the rate"
            )
            self.findings[robot] = Finding(robot, Cause.RUNAWAY, text)
        if self.findings and self._limiter.caps.min() == setup.limit:
            self.findings.clear()

    def __call__(
        self, wanted: Wanted, states: Readings, response: Response, push: Array, drive: Drive
    ) -> tuple[Array, Allowed | None]:
        """The safe inputs and, for a drive that cannot go every way, all that are allowed."""
        setup, link, d = self._setup, self._link, self._setup.dimensions
        known = np.union1d(np.flatnonzero(link.tracks.known), self._members)
        tracks = link.tracks.at(link.now, link.now)[known]
        own = np.searchsorted(known, self._members)
        yields = (tracks["fit"] > 0) & (link.orders.active[known] if link.orders else True)
        traffic = Traffic(tracks["ahead"], yields, tracks["doubt"].clip(0), stretch=setup.stretch)
        if link.walls:
            normals, distances = link.walls.planes(tracks["ahead"][own, :d])
            doubt = tracks["doubt"][own, None].clip(0)
            floor = (normals[..., -1] == 1) & np.reshape(wanted.descending, (-1, 1))
            gaps = np.where(floor, _FAR, distances - setup.world.keep - doubt)
            # Only a robot that is being steered, and is on the free side, is eased away.
            steered = link.led and link.orders and link.orders.mode in (Mode.PROBE, Mode.TRACK)
            gaps = np.where((distances > 0) & bool(steered), gaps, gaps.clip(0))
            traffic = replace(traffic, walls=(normals, gaps))
        if not setup.by_velocity:
            self._watch(states, probing=wanted.probing)
            u = self._filter(wanted.u, own, traffic, response, push, wanted.astray)
            u = np.where(yields[own, None], u, wanted.u)  # a guess is nothing to dodge by
            return limited(u, np.minimum(self._limiter.caps, drive.limit)[:, None]), None
        age = float((link.now - link.tracks.table["stamp"][known][yields]).max(initial=0))
        age += float(drive.profiles["tilting"].max())  # a drone is that late to brake
        ways = StoppingWays(traffic, tracks["x"][:, :d], tracks["stop"], max(age, setup.period))
        allowed = ways.allowed(
            own, 1 / drive.response.damping, drive.profiles.braking, setup.control.safe_distance
        )
        u = limited(wanted.u, drive.limit[:, None])
        safe = steered_round(allowed, u, setup.limit, wanted.astray)
        # A drone that is not believed has only a guess to dodge by, and must come down.
        return np.where((wanted.descending & (tracks["fit"][own] <= 0))[:, None], u, safe), allowed
