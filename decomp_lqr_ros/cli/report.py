"""``decomp-lqr report``: rebuild a run's page, also after the run was killed."""

from argparse import Namespace
from pathlib import Path

from decomp_lqr_ros.errors import DecompLqrError, InputError
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.journal import read_journal
from decomp_lqr_ros.run_folder.summary import read_summary, summarise
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.animation import Animation
from decomp_lqr_ros.views.report import write_report


def main(arguments: Namespace) -> int:
    """Write ``report.html`` from whatever the folder holds."""
    folder = Path(arguments.folder)
    try:
        journal, summary = read_journal(folder), read_summary(folder)
        # A summary that ends before the journal is from before a restart of the coordinator.
        if summary is None or len(summary["events"]) < len(journal.events):
            scenario = load_scenario([f"scenario:={folder / 'scenario.yaml'}"])
            summary = summarise(
                folder, journal, scenario, resolve(scenario), "killed, or still running"
            )
        say(f"Report: {write_report(folder, journal, summary)}")
        animation = arguments.gif and journal.frames and Animation(journal, 4.2).animation()
    except DecompLqrError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"The journal or summary in {folder} is damaged: {error!r}") from None
    if arguments.gif:
        if not animation:
            raise InputError(f"{folder} has no frames to animate")
        try:
            Path(arguments.gif).write_bytes(animation)
        except OSError as error:
            raise InputError(f"Cannot write {arguments.gif}: {error.strerror}") from None
    return 0
