"""``decomp-lqr paper``: the paper's two tables, beside ours."""

import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np

from decomp_lqr_ros.bench.dense import baseline, by_scipy, learned
from decomp_lqr_ros.bench.measure import timed
from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.learning.adp import check_memory
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.text_tables import duration, table

# J is the cost from the initial state x0. Trace P is the cost averaged over random states.
_HEADER = ("full Riccati", "learning", "J optimal", "J learned", "‖ΔK‖₂", "gap at x0")
_PUBLISHED_TABLE_1 = ("4.8635 s", "123.4 ms", "523.7658", "523.7662", "0.0037", "7.6e-05 %", "")
_PUBLISHED_TABLE_2 = ("7.0832 s", "118.4 ms", "538.7285", "549.1773", "0.8241", "1.94 %", "")

# A call is repeated until it has taken so long in all, and its median time is shown.
_SLOW_CALL_SECONDS = 0.01
_LEARNING_SECONDS = 0.1

# The options of each way to learn, by its label.
_AS_PUBLISHED: dict[str, dict] = {"ADP as published": {"method": "adp", "data": "agent"}}
_REGRESSION: dict[str, dict] = {"regression": {}}
_REFINED: dict[str, dict] = {"refined regression": {"refine": True}}


def main(options: Namespace) -> int:
    """Run both examples, and time the undecomposed baseline."""
    count = options.agents
    if not 2 <= count <= 300 or options.seeds < 1:
        raise InputError("--agents must be from 2 to 300, and --seeds at least 1")
    say(
        "The paper gives neither its graph nor its x0, so J cannot match; gaps and ratios can.\n"
        f"Ours: N = {count}, a small-world graph, 5 s at 50 Hz, and SciPy's full Riccati solver."
    )
    first = _rows(Experiment.of(count), _AS_PUBLISHED | _REGRESSION)
    header = ("", *_HEADER, "gap by trace P")
    label = "published (N = 100)"
    say(table("Table 1: identical agents", header, [(label, *_PUBLISHED_TABLE_1), *first]))
    fleets = (Experiment.of(count, spread=0.5, seed=seed) for seed in range(options.seeds))
    second = [row for case in fleets for row in _rows(case, _AS_PUBLISHED | _REFINED)]
    second.sort(key=lambda row: row[0].partition(",")[0])  # by method; the seeds keep their order
    say(table("Table 2: mass and drag 1 ± 0.5", header, [(label, *_PUBLISHED_TABLE_2), *second]))
    title = "Conventional ADP, with no decomposition (published: over an hour at N = 100)"
    say(table(title, ("N", "time", ""), list(_baseline_rows(count))))
    try:
        # With no decomposition, the fleet is one cluster with every agent's states and inputs.
        check_memory(count=1, n=4 * count, m=2 * count)
    except TooLargeError as error:
        say(f"At N = {count} it is refused: {error}")
    return 0


def _rows(case: Experiment, methods: dict[str, dict]) -> Iterator[tuple[str, ...]]:
    """Yield a table's row for each of the ``methods``, on the same recording."""
    problem = case.problem()
    true = case.true
    data = case.record()
    riccati_seconds, K = timed(partial(by_scipy, case), _SLOW_CALL_SECONDS)
    optimal_J = cost(problem, K, true.A, true.B, case.x0)
    optimal_trace = cost(problem, K, true.A, true.B)
    for name, options in methods.items():
        learning_seconds, gain = timed(partial(learned, case, data, **options), _LEARNING_SECONDS)
        learned_J = cost(problem, gain, true.A, true.B, case.x0)
        learned_trace = cost(problem, gain, true.A, true.B)
        yield (
            f"{name}, seed {case.seed}",
            duration(riccati_seconds),
            duration(learning_seconds),
            f"{optimal_J:.4f}",
            f"{learned_J:.4f}",
            f"{np.linalg.norm(gain.matrix() - K, 2):.2g}",
            _gap(learned_J, optimal_J),
            _gap(learned_trace, optimal_trace),
        )


def _gap(achieved: float, optimal: float) -> str:
    """The cost above the optimum, in per cent. Rounding must not make it negative."""
    return f"{100 * max(achieved / optimal - 1, 0):.3g} %"


def _baseline_rows(count: int) -> Iterator[tuple[str, str, str]]:
    """Yield the times of ADP on small whole fleets, and their extrapolation to ``count``."""
    sizes = [size for size in (2, 4, 7, 10) if size <= count]
    calls = (baseline(Experiment.of(size)) for size in sizes)
    times = [timed(call, _SLOW_CALL_SECONDS)[0] for call in calls]
    for size, seconds in zip(sizes, times, strict=True):
        yield str(size), duration(seconds), "measured"
    if count > sizes[-1] and len(sizes) > 1:
        power = math.log(times[-1] / times[-2]) / math.log(sizes[-1] / sizes[-2])
        yield (
            str(count),
            duration(times[-1] * (count / sizes[-1]) ** power),
            f"EXTRAPOLATED, as N^{power:.1f}",
        )
