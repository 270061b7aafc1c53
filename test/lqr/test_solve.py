from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solve_continuous_are

import support
from decomp_lqr_ros import Problem, cost, solve
from decomp_lqr_ros.learning import point_mass as axes
from support import (
    definite,
    full_cost,
    full_riccati,
    paper_problem,
    point_mass,
    point_masses,
    relative_error,
)

PLANTS = support.published_plants()


@pytest.mark.parametrize("seed", range(24))
def test_gain_and_cost_match_the_full_riccati_solution_for_any_weights(seed):
    rng = np.random.default_rng(seed)
    N, n, m = rng.integers(1, [25, 5, 4])
    form = (np.array, sparse.csr_matrix)[seed % 2]
    G2 = (None, form(np.diag(rng.uniform(0.5, 2, N))), form(definite(rng, N)))[seed % 3]
    problem = Problem(form(definite(rng, N)), G2, definite(rng, n), definite(rng, m))
    stack = (N,) if seed % 4 == 3 else ()
    A, B = rng.standard_normal((*stack, n, n)) - np.eye(n), rng.standard_normal((*stack, n, m))
    (K, P), gain, x = full_riccati(problem, A, B), solve(problem, A, B), rng.random(N * n)
    assert relative_error(gain.matrix(), K) < 1e-8
    assert gain(x.reshape(N, n)) == pytest.approx((-K @ x).reshape(N, m))
    assert cost(problem, gain, A, B) == pytest.approx(np.trace(P), rel=1e-8)
    assert cost(problem, gain, A, B, x) == pytest.approx(x @ P @ x, rel=1e-8)


def test_the_double_integrator_has_its_closed_form_over_eight_decades():
    weights = np.geomspace(1e-4, 1e4, 200)
    K = solve(Problem(np.diag(weights), None, np.eye(2), 1), *point_mass(1, 0, 1)).matrix()
    expected = np.stack([np.sqrt(weights), np.sqrt(weights + 2 * np.sqrt(weights))], axis=1)
    assert np.einsum("iij->ij", K.reshape(200, 200, 2)) == pytest.approx(expected, rel=1e-8)


def assert_each_mode_has_scipys_gain(A, B, Q0, R0, tolerance):
    weights = np.geomspace(1e-3, 1e3, 7)
    gain = solve(Problem(np.diag(weights), None, Q0, R0), A, B)
    for kappa, weight in zip(gain.kappa, weights, strict=True):
        P = solve_continuous_are(A, B, weight * Q0, R0)
        assert relative_error(kappa, np.linalg.solve(R0, B.T @ P)) < tolerance


@pytest.mark.parametrize("seed", range(12))
def test_any_point_mass_has_scipys_solution(seed):
    rng, d = np.random.default_rng(seed), seed % 3 + 1
    input_gain = rng.choice([-1, 1], d) * rng.uniform(0.1, 10, d)
    model = axes.point_masses(input_gain, rng.uniform(-2, 5, d))
    Q0 = np.diag(np.r_[rng.uniform(0.1, 10, d), seed % 2 * rng.uniform(0.1, 10, d)])
    assert_each_mode_has_scipys_gain(model.A, model.B, Q0, np.diag(rng.uniform(0.1, 10, d)), 1e-9)


@pytest.mark.parametrize("size", [1e-10, 1e-6, 0.3])
@pytest.mark.parametrize("name", ["A", "B", "Q0", "R0"])
def test_a_plant_that_differs_in_any_one_entry_gets_its_own_gains(name, size):
    model = axes.point_masses(np.array([1.0, 2.0]), np.array([1.0, 0.0]))
    given = {"A": model.A, "B": model.B, "Q0": np.eye(4), "R0": np.eye(2)}
    for i, j in product(*map(range, given[name].shape)):
        changed = given[name].copy()
        changed[i, j] += size
        if name in ("Q0", "R0"):
            changed[j, i] = changed[i, j]
        assert_each_mode_has_scipys_gain(**(given | {name: changed}), tolerance=1e-8)


def test_clusters_larger_than_one_give_the_same_optimum():
    pair = support.hidden_blocks(np.random.default_rng(0), [1, 2, 2, 3])
    problem, plant = Problem(*pair, np.eye(4), np.eye(2)), point_mass()
    gain, (K, P) = solve(problem, *plant, decomposition="orthogonal"), full_riccati(problem, *plant)
    assert [len(kappa) for kappa in gain.kappa] == [2, 4, 4, 6]
    assert relative_error(gain.matrix(), K) < 1e-8
    assert cost(problem, gain, *plant) == pytest.approx(np.trace(P), rel=1e-8)


def test_a_gain_made_for_another_problem_is_costed_exactly():
    problem, plant = support.paper_problem(10), point_mass()
    gain = solve(support.paper_problem(10, seed=1), *point_mass(2))
    expected = np.trace(full_cost(problem, gain.matrix(), *plant))
    assert cost(problem, gain, *plant) == pytest.approx(expected, rel=1e-9)


def test_an_unstable_or_marginal_loop_costs_infinity():
    problem, (A, B) = support.paper_problem(6), point_mass()
    assert cost(problem, solve(problem, A, B), A, -B) == np.inf
    assert cost(problem, np.zeros((12, 24)), A, B) == np.inf


def test_the_papers_start_does_not_see_the_graph_but_the_trace_does():
    problems = [support.paper_problem(12, seed) for seed in range(2)]
    plant, x0 = point_mass(), np.tile([0.3, 0.9, 0.1, 0.5], 12)
    first, second = (
        [cost(p, solve(p, *plant), *plant, start) for start in (x0, None)] for p in problems
    )
    assert first[0] == pytest.approx(second[0], rel=1e-10)
    assert first[1] != pytest.approx(second[1], rel=1e-5)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("name", PLANTS)
def test_published_plants_are_solved_to_their_digits(name, count):
    """With an anchor of 1, a fleet that moves as one is the published plant."""
    plant = PLANTS[name]
    A, B, P = plant["A"], plant["B"], plant["P_published"]
    problem = Problem.from_graph(nx.path_graph(count), plant["Q"], plant["R"], anchor=1)
    gain, digits = solve(problem, A, B), 5e-5 if "K_published" in plant else 1e-9
    K = gain.matrix()[: problem.m].reshape(problem.m, count, -1).sum(1)
    assert np.abs(K - plant.get("K_published", B.T @ P)).max() <= digits
    found = [cost(problem, gain, A, B, np.tile(x, count)) / count for x in np.eye(len(A))]
    assert np.abs(found - P.diagonal()).max() <= digits
    assert relative_error(gain.matrix(), full_riccati(problem, A, B)[0]) < 1e-8


@pytest.mark.parametrize("coupling", [0, 0.3])
def test_a_mixed_fleet_whose_axes_differ_or_are_coupled_gets_the_full_solution(coupling):
    A, B = (M.copy() for M in point_masses(5, 0.5, 1))
    B[:, 3, 1] *= np.arange(1, 6)
    A[0, 2, 3] = coupling
    problem = paper_problem(5)
    assert relative_error(solve(problem, A, B).matrix(), full_riccati(problem, A, B)[0]) < 1e-9
