"""``decomp-lqr simulate``: the fleet in one process, without ROS."""

from argparse import Namespace

from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.script.recording import Recording, with_duration
from decomp_lqr_ros.views.console import Progress, close_run


def main(options: Namespace) -> int:
    """Simulate the scenario and write its run folder."""
    scenario = with_duration(load_scenario(options.arguments))
    run = Recording(scenario)
    coordinator = run.simulation.coordinator
    seconds_between_lines = max(scenario.duration / 10, 2)
    progress = Progress(round(seconds_between_lines * scenario.rate))
    while not (coordinator.lifecycle.finished or options.interrupts.second_ctrl_c):
        if options.interrupts.received:
            coordinator.lifecycle.end()
        progress.show(run.step())
    return close_run(run.writer, scenario, run.setup, coordinator)
