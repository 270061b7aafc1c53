from collections import Counter

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

from decomp_lqr_ros import Problem, certify, decompose, solve
from decomp_lqr_ros.lqr.gain import ModalGain
from decomp_lqr_ros.lqr.numerics.norms import h2_norm, hinf_norm
from support import definite, full_cost, paper_problem, point_masses, whole


def mixed_fleet(seed):
    """A fleet and its gain: the paper's for an odd seed, the mean model's for an even one."""
    rng = np.random.default_rng(seed)
    N, n, m = rng.integers([2, 1, 1], [5, 4, 3])
    problem = Problem(10 * definite(rng, N), None, definite(rng, n), definite(rng, m))
    spread = 10 ** rng.uniform(-2.5, 0.5)
    A, B = (rng.normal(size=(n, k)) + spread * rng.normal(size=(N, n, k)) for k in (n, m))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(-0.2, 1)) * np.eye(n)
    if seed % 2 == 0:
        return problem, solve(problem, A.mean(0), B.mean(0)), A, B
    split, Q0, R0 = decompose(problem), problem.Q0, problem.R0
    modes = zip(A, B, split.groups[0].Phi.ravel(), strict=True)
    kappa = [
        linalg.solve(R0, b.T @ linalg.solve_continuous_are(a, b, w * Q0, R0)) for a, b, w in modes
    ]
    return problem, ModalGain(split.T, split.T_inv, (np.array(kappa),), by_agent=True), A, B


def test_theorems_7_to_9_never_promise_too_much():
    seen = Counter()
    for seed in range(300):
        problem, gain, A, B = mixed_fleet(seed)
        K, (fleet_A, fleet_B, _, _) = gain.matrix(), whole(problem, A, B)
        x0 = np.random.default_rng(seed).normal(size=len(fleet_A)) if seed % 3 else None
        stable = np.linalg.eigvals(fleet_A - fleet_B @ K).real.max() < 0
        certificate = certify(problem, gain, A, B, x0=x0)
        assert certificate.stable == stable
        for name, test in certificate.tests.items():
            seen[name, test.verdict] += 1
            assert (test.verdict == "holds") == (test.margin > 0)
            assert stable or test.verdict != "holds"
        if stable:
            P = full_cost(problem, K, A, B)
            assert certificate.performance.bound >= (np.trace(P) if x0 is None else x0 @ P @ x0)
    for name in ("spectrum", "lyapunov", "small_gain", "performance"):
        assert min(seen[name, "holds"], seen[name, "fails"]) >= 10


def test_theorem_7_is_the_derivative_only_with_the_transformed_b():
    problem, gain, A, B = mixed_fleet(5)
    margin = certify(problem, gain, A, B).lyapunov.margin
    A, B, Q, R = whole(problem, A, B)
    states, inputs = (np.kron(gain.T, np.eye(size)) for size in (problem.n, problem.m))
    A_hat, B_hat = states.T @ A @ states, states.T @ B @ inputs
    P = linalg.solve_continuous_are(A_hat, B_hat, Q, R)
    drift = P @ (A - A_hat - (B - B_hat) @ linalg.solve(R, B_hat.T @ P))
    corrected, printed = (
        -np.linalg.eigvalsh(drift + drift.T - Q - P @ M @ linalg.solve(R, M.T @ P))[-1]
        for M in (B_hat, B)
    )
    assert margin == pytest.approx(corrected, rel=1e-8)
    assert margin != pytest.approx(printed, rel=1e-6)


def test_theorems_8_and_9_do_not_apply_to_the_papers_example():
    problem, (A, B) = paper_problem(8), point_masses(8, 0.5, 0)
    certificate = certify(problem, solve(problem, A.mean(0), B.mean(0)), A, B)
    assert certificate.stable
    assert certificate.performance.bound == np.inf
    assert str(certificate).count("does not apply: the open loop is not Hurwitz") == 2


def test_theorem_9_counts_the_free_response_that_no_input_stirs():
    """With B = 0 the printed ε is zero, and the printed bound is the nominal cost."""
    problem = Problem.from_graph(nx.path_graph(2), 1, 1)
    A, B, K = np.array([[[-0.5]], [[-1.5]]]), np.zeros((1, 1)), np.zeros((2, 2))
    nominal, true = (np.trace(full_cost(problem, K, each, B)) for each in (A.mean(0), A))
    assert nominal < true <= certify(problem, K, A, B).performance.bound < np.inf


def test_the_h2_norm_is_not_submultiplicative():
    A, B, C = np.array([[-0.1]]), np.array([[0.1]]), np.eye(1)
    twice = np.array([[-0.1, 0], [0.1, -0.1]]), np.array([[0.1], [0]]), np.array([[0, 1.0]])
    assert h2_norm(A, B, C) == pytest.approx(0.05**0.5)
    assert h2_norm(A, B, C) ** 2 < h2_norm(*twice) <= h2_norm(A, B, C) * hinf_norm(A, B, C)


@pytest.mark.parametrize("damping", [0.001, 0.1, 0.6])
def test_the_hinf_norm_bounds_a_resonance_closely(damping):
    found = hinf_norm(np.array([[0, 1], [-1, -2 * damping]]), np.eye(2)[:, 1:], np.eye(2)[:1])
    assert 1 <= found * 2 * damping * np.sqrt(1 - damping**2) < 1.0002
