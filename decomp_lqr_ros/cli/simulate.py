"""``decomp-lqr simulate``: the fleet in one process, without ROS."""

from argparse import Namespace
from dataclasses import replace

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.sim.simulation import Simulation
from decomp_lqr_ros.views.console import Progress, close_run

DEFAULT_SECONDS = 30.0


def main(options: Namespace) -> int:
    """Simulate the scenario and write its run folder."""
    scenario = load_scenario(options.arguments)
    if scenario.robots.source == "mujoco":
        raise InputError("robots.source mujoco needs decomp-lqr run, not simulate")
    scenario = replace(scenario, duration=scenario.duration or DEFAULT_SECONDS)
    setup = resolve(scenario)
    simulation = Simulation(scenario, setup)
    folder, coordinator = create_run_folder(scenario), simulation.coordinator
    writer = RunWriter(folder, scenario, setup, coordinator, Immediate(), restartable=False)
    progress = Progress(round(max(scenario.duration / 10, 2) * scenario.rate))
    while not (coordinator.lifecycle.finished or options.interrupts.insisted):
        if options.interrupts.received:
            coordinator.lifecycle.end()
        truth = Truth(simulation.true_positions(), simulation.robots.clutter)
        outbox = simulation.step()
        writer.record(outbox, truth)
        progress.show(outbox)
    return close_run(writer, scenario, setup, coordinator)
