"""The paper's experiment: three gains, and what SciPy says that a step costs under each."""

import networkx as nx
import numpy as np

from decomp_lqr_ros import Problem
from support import full_cost, full_riccati, point_mass

PROBLEM = Problem.from_graph(nx.cycle_graph(6), np.eye(4), np.eye(2))
GAINS = {
    "optimal": full_riccati(PROBLEM, *point_mass())[0],
    **{
        f"pd_{kp}": np.kron(PROBLEM.G1.toarray(), np.kron([[kp, kd]], np.eye(2)))
        for kp, kd in ((1, 0.5), (0.3, 0.1))
    },
}


def given(name, folder):
    """The arguments that fly this gain."""
    np.save(folder / f"{name}.npy", GAINS[name])
    return ["scenario:=paper", "learning.method:=none", f"gain:={folder / name}.npy"]


def expected(name, summary):
    (start,) = (event for event in summary["events"] if event["kind"] == "metering")
    x0 = np.ravel(start["details"]["x0"])
    return x0 @ full_cost(PROBLEM, GAINS[name], *point_mass()) @ x0
