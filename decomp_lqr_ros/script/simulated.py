"""A script's connection to a fleet that is simulated in its own process."""

from dataclasses import replace
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.readers.resolve import Named, resolve
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.simulation import Simulation


class SimulatedConnection:
    """Time passes only while the script waits for news."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.robots.source == "mujoco":
            raise InputError("robots.source mujoco needs decomp-lqr run, and Fleet()")
        scenario = replace(scenario, duration=0.0)  # the script says when the run ends
        self.simulation = Simulation(scenario, resolve(scenario))
        coordinator = self.simulation.coordinator
        self._requests = Requests(coordinator, Named(scenario))
        self.send = self._requests.hear
        self._news = self.wait()

    def now(self) -> float:
        """The clock by which calls time out."""
        return self.simulation.now

    def wait(self) -> dict[str, Any]:
        """The next news."""
        self._news = self._requests.news(self.simulation.step().status)
        return self._news

    def latest(self) -> dict[str, Any]:
        """The news of the present."""
        return self._news

    def gain(self) -> Gain | None:
        """The active gain."""
        held = self.simulation.coordinator.machine.gains.active_gain
        return held.gain if held else None

    def close(self) -> None:
        """Nothing is left running."""
