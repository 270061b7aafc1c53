"""When the agents run the gentle start: once for each epoch, once their robots are at rest."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.fleet.agent.frames import HEADING, POSITION, facing
from decomp_lqr_ros.fleet.agent.gentle_start import GentleStart
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.mistakes import Y_IS_UP
from decomp_lqr_ros.fleet.findings import Cause, Finding
from decomp_lqr_ros.fleet.messages import Mode, Orders
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

_SETTLING = {False: 2.0, True: 6.0}  # s of braking first, or of hovering, once they were driven
_KEPT_APART = 0.9  # of the safe distance, which the pulses of two neighbours leave between them
_SAME_SPOT = 0.03  # m; no two robots can stand closer


class StartTiming:
    """``profiles`` and ``findings`` are those of the measurement ``epoch``, once it is over."""

    def __init__(
        self, setup: Setup, members: Array, link: CoordinatorLink, worker: Executor
    ) -> None:
        self._setup, self._members, self._link, self._worker = setup, members, link, worker
        self.epoch, self._wait, self._driven = -1, 0.0, False
        self._misled = False
        self.profiles: Profiles | None = None
        self.findings: list[Finding] = []
        self._start: GentleStart | None = None
        self._heights = np.zeros(len(members))

    def begins(self, orders: Orders) -> bool:
        """Whether ``orders`` call for a new measurement."""
        self._driven |= orders.mode in (Mode.PROBE, Mode.TRACK) and bool(
            orders.profiles.measured.any()
        )
        if orders.mode != Mode.MEASURE or orders.epoch == self.epoch:
            return False
        setup = self._setup
        self._misled = self.epoch < 0 and setup.saved_gain is not None and not setup.flying
        self.epoch, self._wait, self._driven = (
            orders.epoch,
            _SETTLING[setup.flying] * self._driven,
            False,
        )
        self.profiles, self.findings, self._start = None, [], None
        return True

    @property
    def blind(self) -> bool:
        """Whether the robots are braking after a saved gain has turned out not to be theirs."""
        return self._misled and self._wait > -self._setup.period

    def under_way(self, orders: Orders) -> bool:
        """Whether the robots are past braking, so that what was known of them counts no more."""
        return orders.mode == Mode.MEASURE and self._wait <= 0

    def command(
        self, orders: Orders, own: Array, poses: Readings, jump: float, undoing: Callable[[], Array]
    ) -> Array | None:
        """The start's commands, or None if it is not their time."""
        setup, link = self._setup, self._link
        self._heights[poses.agents] = poses.values[:, POSITION][:, 2]
        if not self.under_way(orders):
            self._wait -= setup.period
            return np.pad(undoing(), ((0, 0), (0, 1))) if self.blind else None
        self._misled = False
        if not self._start and not self.profiles:
            self._begin(orders)
        if not self._start or self.profiles:
            return np.zeros((len(own), setup.dimensions + 1))
        self._start.shift(jump)
        centres = poses.values.copy()
        centres[:, :2] -= setup.look_ahead * facing(centres[:, HEADING], 2)
        commands = self._start.command(
            link.now, replace(poses, values=centres), (own["fit"] > 0) & link.led
        )
        if self._start.done.all():
            self.profiles, self.findings = self._start.profiles, self._start.findings
        return commands

    def _begin(self, orders: Orders) -> None:
        setup, members, d = self._setup, self._members, self._setup.dimensions
        places, fit = orders.traffic["x"][:, :d], np.flatnonzero(orders.traffic["fit"])
        distances, others = cKDTree(places[fit]).query(places[members], 2)
        crowded = np.flatnonzero((distances[:, 1] < _SAME_SPOT) & np.isin(members, fit))
        for row in crowded:
            robot, name = int(members[row]), setup.names[members[row]]
            other = next(k for k in fit[others[row]] if k != robot)
            seen = f"{name} reports the same place as {setup.names[other]}"
            remedy = "If its odometry starts at zero, give its start pose in robots.each"
            cause, text = Cause.NO_START, f"{seen}. {remedy}"
            if d == 2 and np.ptp(self._heights[np.isin(members, [robot, other])]) > _SAME_SPOT:
                cause, text = Cause.Y_UP, f"{seen} but another z, {Y_IS_UP}"
            self.findings.append(Finding(robot, cause, text))
        if len(fit) > 1 and cKDTree(places[fit]).query_pairs(_SAME_SPOT):
            self.profiles = Profiles.unknown(len(members), d)  # nobody knows where anybody is
            return
        room = (distances[:, 1] - _KEPT_APART * setup.control.safe_distance) / 2
        room = np.minimum(room, self._link.walls.clearance(places[members]) - setup.world.keep)
        self._start = GentleStart(setup, members, room, self._link.now, self._worker)
