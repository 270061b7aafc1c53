"""Unequal fleets by the mean robot's modes, held to SciPy's solutions of the whole problem."""

import numpy as np
import pytest
from scipy import linalg

from decomp_lqr_ros import Problem, cost, solve
from decomp_lqr_ros.errors import IllPosedError, TooLargeError
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.unequal import mean_modes, mixed
from decomp_lqr_ros.lqr.unequal.axes import Axis, independent_axes
from support import definite, full_cost, full_riccati, paper_problem, point_masses, relative_error

N = 10


@pytest.fixture(autouse=True)
def by_modes_at_any_size(monkeypatch):
    monkeypatch.setattr(mixed, "_FEW_TO_SOLVE", 0)
    monkeypatch.setattr(mixed, "_FEW_TO_COST", 0)


@pytest.fixture
def nothing_dense(monkeypatch):
    monkeypatch.delattr(Axis, "plant")


def fleet(kind):
    rng, problem, (A, B) = np.random.default_rng(0), paper_problem(N), point_masses(N, 0.5, 0)
    G1, G2, Q0, R0 = problem.G1, None, problem.Q0, problem.R0
    if kind == "coupled":
        A, B = (M + 0.05 * rng.normal(size=M.shape) for M in (A, B))
    if kind == "full weights":
        G1, G2, Q0, R0 = (definite(rng, size) for size in (N, N, 4, 2))
    if kind == "one weight":  # Q + KᵀRK is singular, so P alone proves nothing
        A, B = A[:, :3, :3] + np.diag([1, 1], 1) - np.eye(3), B[:, 1:, 1:]
        Q0, R0 = np.diag([1, 0, 0]), 1
    if kind == "critically damped":
        G1, A = np.eye(N), A * 0 + np.kron([[0, 1], [0, -1]], np.eye(2))
    return Problem(G1, G2, Q0, R0), A, B


@pytest.mark.parametrize(
    "kind", ["point masses", "coupled", "full weights", "one weight", "critically damped"]
)
def test_the_modes_give_the_full_solution_and_any_gains_cost(kind, nothing_dense):
    problem, A, B = fleet(kind)
    K, x0 = full_riccati(problem, A, B)[0], np.arange(N * problem.n)
    assert relative_error(solve(problem, A, B).matrix(), K) < 1e-11
    for gain in (K, solve(problem, A.mean(0), B.mean(0)).matrix()):
        P = full_cost(problem, gain, A, B)
        assert cost(problem, gain, A, B) == pytest.approx(np.trace(P), rel=1e-11)
        assert cost(problem, gain, A, B, x0) == pytest.approx(x0 @ P @ x0, rel=1e-10)


def test_units_do_not_change_the_solution(nothing_dense):
    (problem, A, B), units = fleet("coupled"), np.array([1e-3, 1, 1e2, 1e3])
    scaled = Problem(problem.G1, None, np.diag(units**-2), problem.R0)
    K = solve(scaled, A * units[:, None] / units, B * units[:, None]).matrix() * np.tile(units, N)
    assert relative_error(K, full_riccati(problem, A, B)[0]) < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_robots_with_nothing_in_common_still_get_the_full_solution(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(N, 2, 2)), rng.normal(size=(N, 2, 1))
    problem = Problem(paper_problem(N).G1, None, np.eye(2), 1)
    (K, P), gain = full_riccati(problem, A, B), solve(problem, A, B)
    assert relative_error(gain.matrix(), K) < 1e-7
    assert cost(problem, gain, A, B) == pytest.approx(np.trace(P), rel=1e-7)


def test_a_solution_that_does_not_stabilise_is_not_accepted(monkeypatch):
    problem, A, B = fleet("coupled")
    (axis,) = independent_axes(problem, Model(A, B))
    (whole_A, whole_B), (Q, R) = axis.plant(), axis.weights()
    other_root = -linalg.solve_continuous_are(-whole_A, whole_B, Q, R)
    monkeypatch.setattr(mean_modes._Modes, "solved", lambda *_: other_root.copy())
    assert mean_modes.optimal_gain(axis, 1e-12) is None
    assert relative_error(solve(problem, A, B).matrix(), full_riccati(problem, A, B)[0]) < 1e-9


def test_one_robot_that_runs_away_costs_infinity_or_is_named():
    problem, A, B = fleet("point masses")
    gain = solve(problem, A, B)
    B[3] *= -0.01
    assert cost(problem, gain, A, B) == np.inf
    B[3] = 0
    with pytest.raises(IllPosedError, match="of agent 3 is not stabilisable"):
        solve(problem, A, B)


def test_equal_axes_are_one_until_the_gain_tells_them_apart_or_couples_them():
    problem, A, B = fleet("point masses")
    gain, found = solve(problem, A, B), []
    for entry in ((0, 0, 0, 0), (0, 1, 1, 1), (0, 0, 1, 1)):
        found.append([len(axis.places) for axis in independent_axes(problem, Model(A, B), gain)])
        gain.blocks[entry] += 0.01
    found.append([axis.states for axis in independent_axes(problem, Model(A, B), gain)])
    assert found == [[2], [1, 1], [1, 1], [4 * N]]
    expected = np.trace(full_cost(problem, gain.matrix(), A, B))
    assert cost(problem, gain, A, B) == pytest.approx(expected, rel=1e-11)


def test_the_limit_counts_coupled_states():
    A, B = point_masses(1501, 0.1, 0)
    A[0, 2, 3] = 0.1
    with pytest.raises(TooLargeError, match="6000 coupled states; this fleet has 6004"):
        solve(Problem(np.eye(1501), None, np.eye(4), np.eye(2)), A, B)
