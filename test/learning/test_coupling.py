"""Plants beyond the paper's: coupled along the graph, coupled otherwise, and filtered."""

import runpy
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

from decomp_lqr_ros import Problem, Trajectory, cost, iterates, learn, response, solve
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.errors import DataError, DecompLqrWarning
from support import point_mass, record, relative_error

RING = nx.cycle_graph(6)
PROBLEM = Problem.from_graph(RING, np.eye(2), np.eye(1))


def swing(k, graph=RING, noise=0.0):
    """Six machines, as one plant of twelve states: their data, and SciPy's optimal gain."""
    A = np.kron(np.eye(6), [[0, 1], [0, -0.5]])
    A -= k * np.kron(nx.laplacian_matrix(graph).toarray(), [[0, 0], [5, 0]])
    B, (Q, R) = np.kron(np.eye(6), [[0], [5]]), PROBLEM.weights()
    data = record(
        A, B, 1, 12, feedback=np.kron(np.eye(6), [[0.5, 0.5]]), noise=(noise, noise), white=0.2
    )
    K = B.T @ linalg.solve_continuous_are(A, B, Q, R)
    return Trajectory(data.t, data.x.reshape(-1, 6, 2), data.u.reshape(-1, 6, 1)), K


@pytest.mark.parametrize(
    "k, noise, error", [(0.2, 0, 1e-7), (1, 0, 1e-7), (5, 0, 1e-7), (0.2, 3e-3, 0.01)]
)
def test_swing_machines_on_a_ring_are_learned_exactly(k, noise, error):
    data, K = swing(k, noise=noise)
    with pytest.warns(DecompLqrWarning, match="coupled along the graph"):
        assert relative_error(learn(PROBLEM, data).matrix(), K) < error


def test_adp_and_the_command_take_coupled_agents_too(tmp_path, capsys):
    data, K = swing(1)
    with pytest.warns(DecompLqrWarning):
        assert relative_error(learn(PROBLEM, data, method="adp").matrix(), K) < 0.01
    rows = [
        [t, i, *x[i], *u[i]]
        for t, x, u in zip(data.t, data.x, data.u, strict=True)
        for i in range(6)
    ]
    np.savetxt(tmp_path / "log.csv", rows, "%.12g", ",", header="t,agent,x0,x1,u0", comments="")
    assert (
        main(["learn", str(tmp_path / "log.csv"), f"out:={tmp_path / 'out'}", "report:=false"]) == 0
    )
    assert "coupled along the graph" in capsys.readouterr().out


@pytest.mark.parametrize("k", [0.5, 5])
def test_a_coupling_along_another_graph_is_called_a_misfit_and_not_noise(k):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            learn(PROBLEM, swing(k, nx.star_graph(5))[0])
            said = " ".join(str(each.message) for each in caught)
        except DataError as error:
            said = str(error)
    assert "No model of ours fits" in said
    assert "excitation" not in said


@pytest.mark.parametrize("seconds", [0.1, 0.2])
def test_a_filter_is_found_in_a_log_that_begins_in_motion(seconds):
    problem, (A, B) = Problem.from_graph(RING, np.eye(4), np.eye(2)), point_mass()
    data = record(A, B, 6, 14, probe=3)
    x, share = data.x.copy(), 0.02 / (0.02 + seconds)
    for k in range(1, len(x)):
        x[k, :, 2:] = x[k - 1, :, 2:] + share * (x[k, :, 2:] - x[k - 1, :, 2:])
    with pytest.warns(
        DecompLqrWarning, match=f"^The velocities are low-passed over {1e3 * seconds:.0f} ms"
    ):
        gain = learn(problem, Trajectory(data.t[100:], x[100:], data.u[100:]))
    assert cost(problem, gain, A, B) / cost(problem, solve(problem, A, B), A, B) - 1 < 1e-5


def test_the_iterates_fall_to_the_gain_that_adp_learns():
    problem, (A, B) = Problem.from_graph(RING, np.eye(4), np.eye(2)), point_mass()
    steps = iterates(problem, data := record(A, B, 6), initial_gain=np.kron([[5, 1]], np.eye(2)))
    costs = [cost(problem, gain, A, B) for gain in steps]
    assert len(steps) > 3
    assert (np.diff(costs) < 1e-6).all()
    assert relative_error(steps[-1].matrix(), learn(problem, data, method="adp").matrix()) < 1e-5


def test_the_platoon_example_learns_the_optimum_and_beats_its_baseline(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "platoon.py"))
    costs = [
        cost(found["problem"], found[name], found["A"], found["B"])
        for name in ("learned", "baseline")
    ]
    assert costs[0] / found["best"] - 1 < 1e-6 < 0.1 < costs[1] / found["best"] - 1
    assert "learned: 0.00% above the optimum" in capsys.readouterr().out
    assert (tmp_path / "platoon.png").stat().st_size > 10_000


def test_feedback_on_the_neighbours_with_no_probing_is_not_taken_for_a_coupling():
    A, B, x0 = [[0, 1], [0, -1]], [0, 1], np.random.default_rng(0).normal(size=(6, 2))
    K = np.kron(PROBLEM.G1.toarray(), [[1, 2]])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        gain = learn(PROBLEM, response(PROBLEM, K, A, B, x0, np.arange(0, 10, 0.01)))
    assert not any("coupled along" in str(each.message) for each in heard)
    assert cost(PROBLEM, gain, A, B) / cost(PROBLEM, solve(PROBLEM, A, B), A, B) < 1.001


def test_adp_learns_a_plant_of_the_first_order():
    problem = Problem.from_graph(RING, 1, 1)
    data = response(problem, np.eye(6), -1, 1, np.ones((6, 1)), np.arange(0, 9, 0.01), probing=1)
    best = linalg.solve_continuous_are(-np.eye(6), np.eye(6), problem.G1.toarray(), np.eye(6))
    assert relative_error(learn(problem, data, method="adp").matrix(), best) < 1e-3
