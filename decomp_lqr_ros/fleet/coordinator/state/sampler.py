"""Puts the agents' raw states and inputs on one time grid, for the learners and for the log."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.coordinator.state.clock import RunClock
from decomp_lqr_ros.fleet.coordinator.state.snapshot import AlignedSamples
from decomp_lqr_ros.fleet.messages import Condition, Telemetry
from decomp_lqr_ros.learning.alignment import BRIDGE_SECONDS, Aligner, Readings, bridge_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import hop_steps
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_AGE_SHARE = 0.1  # of each tick in the average age of the samples
_ADP_BRIDGE = 1.6  # periods, so none is bridged: ADP takes an interpolated sample for a fact


class Sampler:
    """Aligns samples from the run's ``time`` on. ``home (N, dimensions)`` is where robots began."""

    def __init__(self, setup: Setup, time: float, home: Array) -> None:
        period = setup.period
        bridge = _ADP_BRIDGE * period if setup.learning.method == "adp" else bridge_for(period)
        sizes = (setup.problem.N, 3 * setup.dimensions, setup.dimensions)
        self.home = home
        self._period = period
        self._aligner = Aligner(sizes, period * np.floor(time / period), period, bridge)
        self._age = 0.0

    def add(self, telemetry: Telemetry, linear: Array, clock: RunClock) -> None:
        """Take in the states as measured, and the inputs with the times at which they act.

        Only the inputs of healthy robots that are marked ``linear`` explain their motion.
        """
        tracks = telemetry.tracks
        states = telemetry.samples
        robots = tracks["robot"].astype(int)
        inputs = Readings(robots, tracks["stamp"] + tracks["delay"], tracks["u"])
        usable = inputs.where(linear[robots] & (tracks["fit"] == Condition.HEALTHY))
        self._aligner.add(states.shifted(-clock.origin), usable.shifted(-clock.origin))
        if len(states.stamps):
            oldest = clock.now - min(states.stamps.min(), inputs.stamps.min())
            self._age += _AGE_SHARE * (oldest - self._age)

    def take(self, time: float, slowdown: float) -> AlignedSamples | None:
        """The samples for which late readings can no longer be expected, a few at a time."""
        if slowdown > 1:  # the coarsest sensor may be silent for that long
            self._aligner.bridge = max(self._aligner.bridge, STALE_SECONDS * slowdown)
        until = time - BRIDGE_SECONDS * slowdown - self._age
        return self._in_both_frames(self._aligner.take(until, hop_steps(self._period)))

    def take_all(self, time: float) -> AlignedSamples | None:
        """All remaining samples, with those that were still waiting for late readings."""
        return self._in_both_frames(self._aligner.take(time))

    def _in_both_frames(self, data: Trajectory | None) -> AlignedSamples | None:
        if data is None:
            return None
        position, velocity, corrections = np.split(data.x, 3, axis=2)
        return AlignedSamples(
            motion=Trajectory(data.t, np.dstack([position - self.home, velocity]), data.u),
            world=Trajectory(data.t, np.dstack([position + corrections, velocity]), data.u),
        )
