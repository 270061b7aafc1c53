"""``decomp-lqr bench``: our figures and the peers', measured in one run."""

import os
import platform
import time
from argparse import Namespace
from importlib import import_module
from pathlib import Path

from decomp_lqr_ros.cli.main import BENCHMARKS
from decomp_lqr_ros.errors import InputError, check_choice, writing


def main(options: Namespace) -> int:
    """Run the chosen cases, print their tables, and save them with the curves."""
    chosen = [check_choice("The case", name, [*BENCHMARKS]) for name in options.cases or BENCHMARKS]
    if options.threads < 1:
        raise InputError(f"--threads must be at least 1, but is {options.threads}")
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = str(options.threads)
    # BLAS reads those when NumPy is first imported.
    import numpy
    import scipy

    from decomp_lqr_ros.bench import curves
    from decomp_lqr_ros.bench.measure import Session
    from decomp_lqr_ros.run_folder.folder import check_free
    from decomp_lqr_ros.terminal import say

    cases = [
        getattr(import_module(f"decomp_lqr_ros.bench.{BENCHMARKS[name]}"), name) for name in chosen
    ]
    folder = Path(options.out or time.strftime("runs/bench-%Y%m%d-%H%M%S"))
    session = Session(options.quick)
    check_free(str(folder))
    texts = [
        f"{platform.machine()}, {os.cpu_count()} cores, {options.threads} BLAS thread(s); Python "
        f"{platform.python_version()}, NumPy {numpy.__version__}, SciPy {scipy.__version__}. "
        "Times are medians."
    ]
    say(texts[0])
    for case in cases:
        for text in case(session):
            texts.append(text)
            say(text)
    with writing(f"in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "bench.txt").write_text("\n".join(texts) + "\n", encoding="utf-8")
        if session.curves:
            curves.draw(session, folder / "curves.png")
    say(f"\nResults: {folder}")
    return 0
