"""The neighbour-only gain: its gap, and its cost for a million agents."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy import sparse

from decomp_lqr_ros.bench.measure import CurvePoint, Session, alone, timed
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.lqr.neighbours.gap_bound import envelope_bound
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table


def hops(session: Session) -> Iterator[str]:
    """The gap by graph and hops."""
    side = 6 if session.quick else 20
    model = Experiment.of(1).true.of(0)
    rows = []
    graphs = {
        "small world": nx.connected_watts_strogatz_graph(side**2, 4, 0.3, seed=0),
        "grid": nx.grid_2d_graph(side, side),
        "geometric": nx.random_geometric_graph(side**2, 1.6 / side, seed=0),
        "star": nx.star_graph(side**2 - 1),
    }
    for name, graph in graphs.items():
        problem = Problem.from_graph(graph, np.eye(4), np.eye(2))
        for reach in (1, 2, 3):
            gain = solve(problem, model.A, model.B, hops=reach)
            excess = gap(problem, gain, model.A, model.B)
            bound = getattr(gain, "gap_bound", np.nan)
            rows.append([name, str(reach), f"{100 * excess:.2g} %", f"{100 * bound:.3g} %"])
    yield table(f"The neighbour-only gain, N = {side**2}", ("graph", "hops", "gap", "bound"), rows)
    yield _unequal(side**2)


def _unequal(count: int) -> str:
    """Three hops on unequal robots, with the bound that only a larger fleet would report."""
    rows = []
    for spread in (0.02, 0.1, 0.5):
        case = Experiment.of(count, spread)
        problem = case.problem()
        true = case.true
        gain = neighbour_gain(problem, true, 3)
        gaps = (
            gap(problem, gain, true.A, true.B),
            gain.gap_bound,
            envelope_bound(gain, problem, true),
        )
        rows.append([f"± {100 * spread:.0f} %", *(f"{100 * each:.3g} %" for each in gaps)])
    header = ("mass and drag", "gap", "bound", "envelope's bound")
    return table(f"Three hops for {count} unequal robots", header, rows)


def million(session: Session) -> Iterator[str]:
    """Three hops on large grids, each in a process of its own."""
    rows = []
    for side in (30,) if session.quick else (316, 1000):
        count = side**2
        (seconds, product_seconds), memory = alone(_on_a_grid, side, 0.02 if session.quick else 3)
        session.add_point("solve, 3 hops", CurvePoint(count, seconds, memory, gap=np.nan))
        rows.append(
            [
                f"{count:,}",
                duration(seconds),
                f"{1e9 * seconds / count:.0f} ns",
                f"{seconds / product_seconds:.0f}",
                f"{memory / 2**20:.0f} MiB",
            ]
        )
    title = "Check, design and apply three hops on a grid; x is the fleet's N×4 state"
    yield table(title, ("N", "time", "an agent", "products G1·x", "process"), rows)


def _on_a_grid(side: int, budget: float) -> tuple[float, float]:
    """The seconds to design the gain and apply it once, and those of one product G1·x."""
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    model = Experiment.of(1).true.of(0)
    G1 = anchored_laplacian(sparse.kronsum(line, line, format="csr"), 0.5)
    x = np.random.default_rng(0).standard_normal((side**2, 4))

    def design_and_apply() -> None:
        gain = solve(Problem(G1, None, np.eye(4), np.eye(2)), model.A, model.B, hops=3)
        gain(x)

    seconds, _ = timed(design_and_apply, budget)
    product_seconds, _ = timed(lambda: G1 @ x, budget / 3)
    return seconds, product_seconds
