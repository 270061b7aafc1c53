"""``decomp-lqr compare``: several run folders side by side, in one report."""

import time
from argparse import Namespace
from operator import attrgetter
from pathlib import Path

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.folder import check_free
from decomp_lqr_ros.run_folder.opening import opened
from decomp_lqr_ros.scenario.keys import KEYS
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.comparison import (
    Run,
    comparison_charts,
    comparison_page,
    rows_of,
    study_of,
    verdicts,
)
from decomp_lqr_ros.views.study_report import printed, write_for_paper
from decomp_lqr_ros.views.text_tables import table


def main(options: Namespace) -> int:
    """Print the figures, and write the page and any charts into a new folder."""
    folders = [Path(each).absolute() for each in options.folders]
    if len(folders) < 2:
        raise InputError("compare needs two run folders or more. For one, use decomp-lqr report")
    out = Path(options.out or time.strftime("runs/comparison-%Y%m%d-%H%M%S"))
    check_free(str(out))
    distinct = len({each.name for each in folders}) == len(folders)
    names = [each.name for each in folders] if distinct else options.folders
    runs = list(map(_read, names, folders))
    say(table("The runs' figures", ["", *names], rows_of(runs)))
    study = study_of(runs)
    ranking = verdicts(runs)
    say(printed(study, ranking))
    with writing(f"in {out}"):
        out.mkdir(parents=True, exist_ok=True)
    charts = comparison_charts(runs)
    page = comparison_page(runs, study, ranking, charts)
    say(f"Report: {html.save(out / 'report.html', page)}")
    if options.charts:
        html.save_charts(out, charts, options.charts)
        write_for_paper(out, study)
    return 0


def _read(name: str, folder: Path) -> Run:
    with opened(folder) as (journal, summary):
        scenario = load_scenario([f"scenario:={folder / 'scenario.yaml'}"])
        # Files count from the run's own folder, or the same file would differ between runs.
        settings = {key: str(attrgetter(key)(scenario)).replace(f"{folder}/", "") for key in KEYS}
        run = Run(name, journal, summary, settings)
        rows_of([run])  # so that a damaged summary is found while its folder can be named
    return run
