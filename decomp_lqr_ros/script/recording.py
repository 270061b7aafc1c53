"""A simulated run that leaves a run folder."""

from dataclasses import replace

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.coordinator import Outbox
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.simulation import Simulation

DEFAULT_SECONDS = 30.0


def with_duration(scenario: Scenario) -> Scenario:
    """The scenario with the default duration if it has none, since it would then never end."""
    return replace(scenario, duration=scenario.duration or DEFAULT_SECONDS)


class Recording:
    """The ``simulation`` of a scenario's ``setup``, and the ``writer`` of its run folder.

    A ``law`` takes the place of the scenario's ``controller``.
    """

    def __init__(self, scenario: Scenario, law: Law | type | None = None) -> None:
        if scenario.robots.source == "mujoco":
            raise InputError("robots.source mujoco needs decomp-lqr run, not simulate")
        self.setup = resolve(scenario)
        self.simulation = Simulation(scenario, self.setup, law)
        folder = create_run_folder(scenario)
        coordinator = self.simulation.coordinator
        self.writer = RunWriter(
            folder, scenario, self.setup, coordinator, Immediate(), restartable=False
        )

    def step(self) -> Outbox:
        """Simulate a tick, and record it with the robots' true positions."""
        # The coordinator ticks half a period after the agents, and its slots are of that moment.
        positions = self.simulation.true_positions(ahead=self.setup.period / 2)
        truth = Truth(positions, self.simulation.robots.clutter)
        outbox = self.simulation.step()
        self.writer.record(outbox, truth)
        return outbox
