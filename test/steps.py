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


def _start(summary):
    (start,) = (event for event in summary["events"] if event["kind"] == "metering")
    return np.ravel(start["details"]["x0"])


def expected(name, summary):
    x0 = _start(summary)
    return x0 @ full_cost(PROBLEM, GAINS[name], *point_mass()) @ x0


def expected_late(name, summary, delay, step=0.001):
    """The cost of the same start when the inputs act ``delay`` late, by integration."""
    (A, B), (Q, R) = (np.kron(np.eye(PROBLEM.N), M) for M in point_mass()), PROBLEM.weights()
    x, total = _start(summary), 0.0
    inputs = [np.zeros(B.shape[1])] * round(delay / step)
    for k in range(round(20 / step)):
        inputs.append(-GAINS[name] @ x)
        total += step * (x @ Q @ x + inputs[k] @ R @ inputs[k])
        rate = A @ x + B @ inputs[k]
        x = x + step * rate + step**2 / 2 * A @ rate
    return total
