"""``decomp-lqr sweep``: every combination of some keys' values, on the same seeds."""

import math
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from decomp_lqr_ros.errors import InputError, MissingExtraError
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.sweep.plan import MOST_RUNS, Variant, variants_of, varied_keys
from decomp_lqr_ros.sweep.results import Results, write_table
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.study import Group, Study
from decomp_lqr_ros.views.study_report import printed, study_page, write_for_paper


def main(options: Namespace) -> int:
    """Make the runs that the folder lacks, and write its table and its report."""
    varied = varied_keys(options.vary)
    if options.seeds < 1 or (options.jobs is not None and options.jobs < 1):
        raise InputError("--seeds and --jobs must each be 1 or more")
    count = options.seeds * math.prod(map(len, varied.values()))
    if count > MOST_RUNS:
        raise InputError(f"A sweep is limited to {MOST_RUNS} runs, and this one has {count}")
    settings = settings_from(options.arguments)
    first_seed = settings.get("seed", 0)
    seeds = range(first_seed, first_seed + options.seeds)
    variants = variants_of(options.arguments, varied)
    folder = Path(settings.get("out") or time.strftime("runs/sweep-%Y%m%d-%H%M%S"))
    results = Results(folder)
    try:
        _run_the_rest(results, variants, seeds, options)
    except KeyboardInterrupt:
        say(f"Interrupted. To carry on, give the same command with out:={folder}")
        raise
    finally:
        groups = [_group(results, variant, seeds) for variant in variants]
        if rows := [row for group in groups for row in group.rows]:
            write_table(folder / "runs.csv", rows)

    study = Study(groups)
    say(printed(study))
    write_for_paper(folder, study)
    say(f"\nReport: {html.save(folder / 'report.html', study_page(study))}")
    return 0 if any(group.successful_seeds for group in groups) else 1


def _run_the_rest(
    results: Results, variants: Sequence[Variant], seeds: range, options: Namespace
) -> None:
    try:
        from tqdm import tqdm

        from decomp_lqr_ros.sweep import workers
    except ImportError:
        raise MissingExtraError("decomp-lqr sweep", "sweep") from None
    runs = [(variant, seed) for seed in seeds for variant in variants]
    left = [run for run in runs if results.of(*run) is None]
    if done := len(runs) - len(left):
        say(f"{done} of the {len(runs)} runs are in the folder already")
    with tqdm(total=len(runs), initial=done, unit="run") as bar:
        for run, figures in workers.results(left, options.jobs or -1, options.dask):
            results.add(*run, figures)
            bar.update()


def _group(results: Results, variant: Variant, seeds: range) -> Group:
    found = {seed: results.of(variant, seed) for seed in seeds}
    return Group(variant.values, {seed: each for seed, each in found.items() if each})
