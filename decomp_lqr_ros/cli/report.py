"""``decomp-lqr report``: rebuild a run's page, also after the run was killed."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import DecompLqrError, InputError, writing
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.journal import Journal, read_journal
from decomp_lqr_ros.run_folder.summary import read_summary, summarise
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.animation import Animation
from decomp_lqr_ros.views.report import write_report


@contextmanager
def opened(folder: Path) -> Iterator[tuple[Journal, dict[str, Any]]]:
    """A folder's journal and summary. What fails inside for their content is called damage."""
    try:
        journal = read_journal(folder)
        summary = read_summary(folder)
        # A summary that ends before the journal is from before a restart of the coordinator.
        if summary is None or len(summary["events"]) < len(journal.events):
            summary = _summarised(folder, journal)
        elif summary["certificate"] and summary["events"] and "modes" not in summary:
            with suppress(DecompLqrError):  # an earlier release's summary lacks what was learned
                summary = _summarised(folder, journal) | summary
        yield journal, summary
    except DecompLqrError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"The journal or summary in {folder} is damaged: {error!r}") from None


def main(options: Namespace) -> int:
    """Write ``report.html`` from whatever the folder holds."""
    folder = Path(options.folder)
    with opened(folder) as (journal, summary):
        say(f"Report: {write_report(folder, journal, summary, options.charts)}")
        animation = options.gif and journal.frames and Animation(journal, 6.4).animation()
    if options.gif:
        if not animation:
            raise InputError(f"{folder} has no frames to animate")
        with writing(options.gif):
            Path(options.gif).write_bytes(animation)
    return 0


def _summarised(folder: Path, journal: Journal) -> dict[str, Any]:
    scenario = load_scenario([f"scenario:={folder / 'scenario.yaml'}"])
    return summarise(folder, journal, scenario, resolve(scenario), "killed, or still running")
