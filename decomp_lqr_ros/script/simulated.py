"""A script's connection to a fleet that is simulated in its own process."""

from dataclasses import replace
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.resolve import Named, resolve
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.script.recording import step_and_record
from decomp_lqr_ros.sim.simulation import Simulation
from decomp_lqr_ros.views.console import close_run


class SimulatedConnection:
    """Time passes only while the script waits for news. With ``out``, the run is recorded."""

    def __init__(self, scenario: Scenario, law: Law | type | None = None) -> None:
        if scenario.robots.source == "mujoco":
            raise InputError("robots.source mujoco needs decomp-lqr run, and Fleet()")
        self._scenario = replace(scenario, duration=0.0)  # the script says when the run ends
        self._setup = resolve(self._scenario)
        self.simulation = Simulation(self._scenario, self._setup, law)
        self._writer = self._begin_recording() if scenario.out else None
        self.wait()

    def now(self) -> float:
        """The clock by which calls time out."""
        return self.simulation.now

    def send(self, request: dict[str, Any]) -> None:
        """Hand a request to the coordinator."""
        self._requests().hear(request)

    def wait(self) -> dict[str, Any]:
        """The next news."""
        if self._writer:
            outbox = step_and_record(self.simulation, self._setup, self._writer)
        else:
            outbox = self.simulation.step()
        self._status = outbox.status
        self._news = self._requests().news(outbox.status)
        return self._news

    def latest(self) -> dict[str, Any]:
        """The news of the present."""
        return self._news

    def gain(self) -> Gain | None:
        """The active gain."""
        held = self._status.tuned.gain
        return held.gain if held else None

    def true_positions(self) -> Array:
        """Where the robots truly are."""
        return self.simulation.true_positions()[: self._scenario.count]

    def close(self) -> None:
        """Complete the run folder, if there is one."""
        if self._writer:
            coordinator = self.simulation.coordinator
            close_run(self._writer, self._scenario, self._setup, coordinator, finished=True)

    def _requests(self) -> Requests:
        return Requests(self.simulation.coordinator, Named(self._scenario))

    def _begin_recording(self) -> RunWriter:
        return RunWriter(
            create_run_folder(self._scenario),
            self._scenario,
            self._setup,
            self.simulation.coordinator,
            Immediate(),
            restartable=False,
        )
