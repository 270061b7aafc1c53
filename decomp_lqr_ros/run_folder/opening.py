"""Opens the journal and the summary of a run that has ended, was killed, or is still going."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import DecompLqrError, InputError
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.journal import Journal, read_journal
from decomp_lqr_ros.run_folder.summary import read_summary, summarise


@contextmanager
def opened(folder: Path) -> Iterator[tuple[Journal, dict[str, Any]]]:
    """Yield a folder's journal and summary. A summary that is missing is made from the journal.

    An error that their content causes inside the block becomes an ``InputError``.
    """
    try:
        journal = read_journal(folder)
        summary = read_summary(folder)
        # A summary that ends before the journal is from before a restart of the coordinator.
        if summary is None or len(summary["events"]) < len(journal.events):
            yield journal, _summary_from_journal(folder, journal)
        else:
            yield journal, _migrate_summary(folder, journal, summary)
    except DecompLqrError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"The journal or summary in {folder} is damaged: {error!r}") from None


def _migrate_summary(folder: Path, journal: Journal, summary: dict[str, Any]) -> dict[str, Any]:
    """Return the summary of any release in the present form.

    An earlier release's lacks the figures of what was learned. They are worked out again, if the
    folder's scenario still loads.
    """
    has_learned = summary["certificate"] and summary["events"]
    if not has_learned or "modes" in summary:
        return summary
    try:
        return _summary_from_journal(folder, journal) | summary
    except DecompLqrError:
        return summary


def _summary_from_journal(folder: Path, journal: Journal) -> dict[str, Any]:
    scenario = load_scenario([f"scenario:={folder / 'scenario.yaml'}"])
    return summarise(folder, journal, scenario, resolve(scenario), "killed, or still running")
