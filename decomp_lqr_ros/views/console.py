"""Prints a run's progress, and closes the run: prints its figures, writes summary and report."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.coordinator.events import Event
from decomp_lqr_ros.run_folder.folder import record_cost
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import OUTCOMES, figures, summarise, write_summary
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say

_MOST_ALIKE = 8  # warnings of one tick that differ only in robots and figures
_NOTABLE = 0.03  # m of uncertainty, which is about what a robot may rest beside its slot


def close_run(
    writer: RunWriter,
    scenario: Scenario,
    setup: Setup,
    coordinator: Coordinator,
    *,
    finished: bool = False,
    cut_off: bool = False,
    on_ending: Callable[..., None] = lambda **_: None,
) -> int:
    """Complete the run folder, and return the exit status.

    A run has ``finished`` if its duration is over, or its script. One that is ``cut_off``, as by a
    shutdown, can be carried on. ``on_ending`` is called with the ``outcome``, any ``failure`` and
    where the ``files`` are: once before those are written, and once after.
    """
    folder = writer.folder
    finished = finished or coordinator.lifecycle.duration_is_over
    outcome, failure = _outcome(setup, coordinator, finished)
    outcome_in_words = OUTCOMES.get(outcome, outcome)
    on_ending(outcome=outcome_in_words, failure=failure, files="")
    try:
        journal, summary = summarise_run(writer, scenario, setup, coordinator, finished)
        summary["cut_off"] = cut_off and not finished
        publish(folder, journal, summary, scenario.report)
        # The scenario of a run that can be carried on must stay as the other hosts have it.
        if coordinator.active_gain and not summary["cut_off"]:
            # Only weights that are "auto" are replaced. Unless scaled, those are the identity.
            weights: Any = summary["scaled_cost"] or {"Q0": 1.0, "R0": 1.0}
            record_cost(folder, **weights)
    except (InputError, OSError) as error:
        say(f"Warning: the run folder is not complete: {error}")
    if failure:
        say(failure)
    report = folder / "report.html"
    files = f"Report: {report}" if report.exists() else f"Files: {folder}"
    on_ending(outcome=outcome_in_words, failure=failure, files=files)
    say(f"Run folder: {folder}")
    return 1 if failure else 0


def summarise_run(
    writer: RunWriter, scenario: Scenario, setup: Setup, coordinator: Coordinator, finished: bool
) -> tuple[Journal, dict[str, Any]]:
    """Close the ``writer``, and return the run's journal and its summary."""
    outcome, failure = _outcome(setup, coordinator, finished)
    journal = writer.close()
    active = coordinator.active_gain
    gain = active.gain if active else None
    summary = summarise(writer.folder, journal, scenario, setup, outcome, gain)
    return journal, summary | {"failure": failure or None}


def _outcome(setup: Setup, coordinator: Coordinator, finished: bool) -> tuple[str, str]:
    """How a run has ended, and why if it has failed."""
    if not finished:
        return "interrupted", ""
    if failure := _failure(setup, coordinator):
        return "failed", failure
    return "finished", ""


def _failure(setup: Setup, coordinator: Coordinator) -> str:
    """Why a run that has come to its end has not done what its scenario asked, if it has not."""
    status = coordinator.status
    if status is None or status.tuned.gain is None:
        return coordinator.tuning.why_no_gain
    if reason := coordinator.lifecycle.halted_because:
        return reason
    # A failed law halts the fleet, but a later landing of drones clears ``halted_because``.
    if coordinator.law and coordinator.law.failure:
        return coordinator.law.failure
    lost = np.flatnonzero(status.counted & ~status.healthy)
    if len(lost):
        return f"The run ended without {setup.named(lost)}"
    reason = coordinator.schedule.path_failure
    return f"The scenario's path was not followed. {reason}" if reason else ""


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
        self._ticks = ticks
        self._ticks_since_line = 0
        self._phase = "waiting"

    def show(self, outbox: Outbox) -> None:
        """Print what is worth saying about one tick."""
        _print_events(outbox.events)
        self._ticks_since_line += 1
        phase = outbox.status.phase
        # A phase that flickers is not printed at every change.
        changed = phase != self._phase and self._ticks_since_line > self._ticks / 10
        if changed or self._ticks_since_line >= self._ticks:
            say(_status_line(outbox))
            self._ticks_since_line = 0
            self._phase = phase


def _status_line(outbox: Outbox) -> str:
    status = outbox.status
    details = ""
    if outbox.state:
        details = f"error {status.error:7.3f} m   cost {status.cost:<9.3g}"
        if status.uncertainty > _NOTABLE:
            details += f" positions ± {status.uncertainty:.2f} m "
    if status.lead:
        details += f" led by the {status.lead} "
    return f"{status.time:7.1f} s  {status.phase:<9} {details} {status.detail}".rstrip()


def _print_events(events: list[Event]) -> None:
    """Print a tick's events. Of a large fleet's like warnings, only the first few are printed."""
    alike: Counter[str] = Counter()
    for event in events:
        if event.kind != "warning":
            say(f"{event.time:7.1f} s  {event.text}")
            continue
        kind = re.sub(r"\S*\d\S*", "", event.text)  # the text without names and figures
        alike[kind] += 1
        if alike[kind] <= _MOST_ALIKE:
            say(f"{event.time:7.1f} s  Warning: {event.text}")
    if left_out := sum(max(count - _MOST_ALIKE, 0) for count in alike.values()):
        say(f"{events[-1].time:7.1f} s  And {left_out} more like those, which are in the journal")
