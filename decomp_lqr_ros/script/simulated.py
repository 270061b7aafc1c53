"""A script's connection to a fleet that is simulated in its own process."""

from dataclasses import replace
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.resolve import Named, resolve
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.script.recording import Recording
from decomp_lqr_ros.sim.simulation import Simulation
from decomp_lqr_ros.views.console import close_run


class SimulatedConnection:
    """Steps a ``simulation`` while the script waits, and only then.

    If the scenario has ``out``, the run is recorded.
    """

    def __init__(self, scenario: Scenario, law: Law | type | None = None) -> None:
        if scenario.robots.source == "mujoco":
            raise InputError("robots.source mujoco needs decomp-lqr run, and Fleet()")
        self._scenario = replace(scenario, duration=0.0)  # the script says when the run ends
        self._recording: Recording | None = None
        if scenario.out:
            self._recording = Recording(self._scenario, law)
            self.simulation = self._recording.simulation
        else:
            self.simulation = Simulation(self._scenario, resolve(self._scenario), law)
        self.wait()

    def now(self) -> float:
        """The clock by which calls time out."""
        return self.simulation.now

    def send(self, request: dict[str, Any]) -> None:
        """Hand a request to the coordinator."""
        self._requests().hear(request)

    def wait(self) -> dict[str, Any]:
        """Simulate a tick, and return its status message."""
        outbox = self._recording.step() if self._recording else self.simulation.step()
        self._status = outbox.status
        self._message = self._requests().status_message(outbox.status)
        return self._message

    def latest(self) -> dict[str, Any]:
        """The last status message."""
        return self._message

    def gain(self) -> Gain | None:
        """The active gain."""
        active = self._status.tuned.gain
        return active.gain if active else None

    def true_positions(self) -> Array:
        """Where the robots truly are."""
        return self.simulation.true_positions()[: self._scenario.count]

    def close(self) -> None:
        """Complete the run folder, if there is one."""
        if recording := self._recording:
            coordinator = self.simulation.coordinator
            close_run(recording.writer, self._scenario, recording.setup, coordinator, finished=True)

    def _requests(self) -> Requests:
        return Requests(self.simulation.coordinator, Named(self._scenario))
