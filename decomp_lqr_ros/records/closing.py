"""The end of a run: the summary, the report, and the figures in the terminal."""

from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator import Coordinator
from decomp_lqr_ros.fleet.scenario import Scenario
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.records.journal import Journal, read_journal
from decomp_lqr_ros.records.summary import figures, summarise, write_summary
from decomp_lqr_ros.terminal import say


def close_run(folder: Path, scenario: Scenario, setup: Setup, coordinator: Coordinator) -> int:
    """Complete the run folder, and return the exit status."""
    governor, lost, failure = coordinator.governor, coordinator.unheard(), ""
    if coordinator.finished and not governor.in_force:
        cut_short = governor.training and governor.training.failure(coordinator.bulletin.warnings)
        failure = governor.failure or cut_short or "No gain was in force: the run was too short"
    elif coordinator.finished and len(lost):
        failure = f"The run ended without {setup.named(lost)}"
    outcome = "failed" if failure else "finished" if coordinator.finished else "interrupted"
    try:
        journal = read_journal(folder)
        summary = summarise(folder, journal, scenario, setup, outcome) | {
            "failure": failure or None
        }
        publish(folder, journal, summary, scenario.report)
    except InputError as error:
        say(f"Warning: the run folder is not complete: {error}")
    if failure:
        say(failure)
    say(f"Run folder: {folder}")
    return 1 if failure else 0


def publish(folder: Path, journal: Journal, summary: dict[str, Any], report: bool) -> None:
    """Show the figures, and write the summary and the report."""
    say("\n" + "\n".join(f"{label + ':':<34} {value}" for label, value in figures(summary)))
    try:
        write_summary(folder, summary)
    except OSError as error:
        raise InputError(f"Cannot write {folder}/summary.json: {error.strerror}") from None
    if report:
        from decomp_lqr_ros.records.report import write_report  # matplotlib is slow to import

        write_report(folder, journal, summary)
