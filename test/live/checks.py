"""What a working fleet shows, however it was started. Launch and run tests share these."""

import json

import networkx as nx
import numpy as np
from scipy.spatial.distance import cdist

from decomp_lqr_ros import Problem, load_gain
from observer import wait_for
from support import full_cost, full_riccati

TWELVE = [f"agent_{i}" for i in range(12)]


def circle(count, spacing=1.0):
    angles = 2 * np.pi * np.arange(count) / count
    return spacing / 2 / np.sin(np.pi / count) * np.column_stack([np.cos(angles), np.sin(angles)])


def farthest(positions, slots):
    """The largest distance from a slot to the robot nearest to it."""
    slots = np.pad(slots, ((0, 0), (0, positions.shape[1] - slots.shape[1])))
    return cdist(slots, positions).min(1).max()


def check_learning(observer, count=12):
    """A versioned gain is broadcast, and the learners hear nothing but their samples."""
    gain = observer.latest("formation/gain")
    assert gain.layout.dim[0].label == "version"
    assert gain.data[0] >= 1
    expected = {"coordinator", "learner_0", "learner_1", *TWELVE[:count]}
    wait_for(lambda: expected <= set(observer.node.get_node_names()), "node for every role")
    heard = wait_for(
        lambda: observer.node.get_subscriber_names_and_types_by_node("learner_1", "/"),
        "subscription",
    )
    assert [topic for topic, _ in heard] == ["/formation/learner_1/samples"]


def check_convergence(observer, slots, within=0.01):
    def formed():
        return farthest(observer.positions(), slots) < within and observer.speeds().max() < within

    wait_for(formed, "formation")


def check_run_folder(folder, graph, A, B, most_gap=1e-4):
    """The folder is complete, and its gain is optimal by SciPy's full Riccati solution."""
    for name in ("scenario.yaml", "gain.npz", "log.csv", "summary.json", "report.html"):
        assert (folder / name).stat().st_size > 0
    assert json.loads((folder / "summary.json").read_text())["seconds_to_gain"] <= 10
    assert true_gap(folder, graph, A, B) <= most_gap


def true_gap(folder, graph, A, B):
    n, m = np.shape(B)[-2:]
    problem = Problem.from_graph(graph or nx.cycle_graph(12), np.eye(n), np.eye(m))
    ours = full_cost(problem, load_gain(folder / "gain.npz").matrix(), A, B)
    assert np.linalg.eigvalsh(ours + ours.T)[0] > 0, "the gain is not stable"
    return np.trace(ours) / np.trace(full_riccati(problem, A, B)[1]) - 1
