"""A run in the terminal: its progress, and its figures at the end."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.run_folder.folder import record_cost
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import OUTCOMES, figures, summarise, write_summary
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say

_NOTABLE = 0.03  # m of uncertainty, which is about what a robot may rest beside its slot


def close_run(
    writer: RunWriter,
    scenario: Scenario,
    setup: Setup,
    coordinator: Coordinator,
    tell: Callable[..., None] = lambda **_: None,
) -> int:
    """Complete the run folder, and return the exit status. ``tell`` hears before and after."""
    folder, machine, failure = writer.folder, coordinator.machine, ""
    lost = [robot for robot in coordinator.unheard() if coordinator.roster.enrolled[robot]]
    if coordinator.due and not machine.gains.active_gain:
        cut_short = machine.training and machine.training.failure(coordinator.events.warnings)
        failure = cut_short or "No gain was learned: the run was too short"
        failure = machine.failure.reason if machine.failure else failure
    elif coordinator.due and len(lost):
        failure = f"The run ended without {setup.named(lost)}"
    outcome = "failed" if failure else "finished" if coordinator.due else "interrupted"
    tell(outcome=OUTCOMES.get(outcome, outcome), failure=failure, files="")
    try:
        journal, held = writer.close(), machine.gains.active_gain
        summary = summarise(folder, journal, scenario, setup, outcome, held.gain if held else None)
        summary["failure"] = failure or None
        publish(folder, journal, summary, scenario.report)
        if machine.gains.active_gain:
            weights: Any = summary["scaled_cost"] or {"Q0": 1.0, "R0": 1.0}
            record_cost(folder, **weights)
    except (InputError, OSError) as error:
        say(f"Warning: the run folder is not complete: {error}")
    if failure:
        say(failure)
    files = f"Report: {report}" if (report := folder / "report.html").exists() else ""
    tell(outcome=OUTCOMES.get(outcome, outcome), failure=failure, files=files or f"Files: {folder}")
    say(f"Run folder: {folder}")
    return 1 if failure else 0


def publish(folder: Path, journal: Journal, summary: dict[str, Any], report: bool) -> None:
    """Show the figures, and write the summary and the report."""
    say("\n" + "\n".join(f"{label + ':':<34} {value}" for label, value in figures(summary)))
    with writing(f"{folder}/summary.json"):
        write_summary(folder, summary)
    if report:
        from decomp_lqr_ros.views.report import write_report  # matplotlib is slow to import

        write_report(folder, journal, summary)


class Progress:
    """Prints each event, and the phase when it changes and every ``ticks`` ticks."""

    def __init__(self, ticks: int) -> None:
        self._ticks, self._since, self._phase = ticks, 0, "waiting"

    def show(self, outbox: Outbox) -> None:
        """Print what is worth saying about one tick."""
        status = outbox.status
        for event in outbox.events:
            say(f"{event.time:7.1f} s  {'Warning: ' * (event.kind == 'warning')}{event.text}")
        self._since += 1
        changed = status.phase != self._phase and self._since > self._ticks / 10
        if changed or self._since >= self._ticks:
            figures = (
                f"error {status.error:7.3f} m   cost {status.cost:<9.3g}" if outbox.state else ""
            )
            if outbox.state and status.uncertainty > _NOTABLE:
                figures += f" positions ± {status.uncertainty:.2f} m "
            figures += f" led by the {status.lead} " * bool(status.lead)
            say(f"{status.time:7.1f} s  {status.phase:<9} {figures} {status.detail}".rstrip())
            self._since, self._phase = 0, status.phase
