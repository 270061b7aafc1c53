"""``decomp-lqr report``: rebuild a run's page, also after the run was killed."""

from argparse import Namespace
from pathlib import Path

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.run_folder.opening import opened
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.animation import Animation
from decomp_lqr_ros.views.report import write_report

_GIF_INCHES = 6.4


def main(options: Namespace) -> int:
    """Write ``report.html`` from whatever the folder holds."""
    folder = Path(options.folder)
    with opened(folder) as (journal, summary):
        say(f"Report: {write_report(folder, journal, summary, options.charts)}")
        if not options.gif:
            return 0
        animation = Animation(journal, _GIF_INCHES).animation() if journal.frames else None
    if not animation:
        raise InputError(f"{folder} has no frames to animate")
    with writing(options.gif):
        Path(options.gif).write_bytes(animation)
    return 0
