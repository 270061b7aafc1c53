"""Certificates that form no dense loop, held to the eigenvalues of one that is built here."""

import numpy as np
import pytest
from scipy import linalg, optimize

from decomp_lqr_ros import Problem, certify, solve
from decomp_lqr_ros.lqr.stability import fleet_poles
from decomp_lqr_ros.lqr.stability.sampled import DelayedPlant
from decomp_lqr_ros.lqr.stability.winding import poles_outside
from support import definite, paper_problem, point_mass, point_masses, whole

PERIOD, TOLERANCE = 0.1, 1e-3


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(fleet_poles, "_FEW_POLES", 0)
    monkeypatch.setattr(fleet_poles, "MAX_DENSE_STATES", 0)


@pytest.fixture
def nothing_dense(at_any_size, monkeypatch):
    monkeypatch.setattr(fleet_poles, "transitions", None)
    monkeypatch.setattr(fleet_poles, "decay_rates", None)


def fleet(seed, N=6):
    """Point masses, in odd units for every third seed, or random plants that may be unstable."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        A, B = (rng.normal(size=(3, k)) + 0.1 * rng.normal(size=(N, 3, k)) for k in (3, 2))
        problem = Problem(definite(rng, N), None, definite(rng, 3), definite(rng, 2))
        A -= 0.7 * np.eye(3)
    else:
        problem, (A, B) = paper_problem(N, seed), point_masses(N, 0.5, seed)
    units = 10 ** rng.uniform(-2, 2, problem.n) if seed % 3 == 0 else np.ones(problem.n)
    K = solve(problem, A, B).matrix() / np.tile(units, N)
    return problem, K, A * units[:, None] / units, B * units[:, None]


def moduli(problem, K, A, B, delay):
    """Of the poles of the loop whose state is x and its past values."""
    A, B, _, _ = whole(problem, A, B)
    (n, m), (late, part) = B.shape, divmod(delay + 1e-14, PERIOD)
    joint = np.block([[A, B], [np.zeros((m, n + m))]])
    first, then = (linalg.expm(joint * seconds)[:n] for seconds in (part, PERIOD - part))
    M = np.eye(n * (int(late) + 2), k=-n)
    M[:n, :n] = then[:, :n] @ first[:, :n]
    M[:n, -2 * n : -n] -= then[:, n:] @ K
    M[:n, -n:] -= then[:, :n] @ first[:, n:] @ K
    return np.abs(np.linalg.eigvals(M))


@pytest.mark.parametrize("seed", range(8))
def test_verdict_and_margin_are_the_dense_loops_up_to_the_boundary(seed, nothing_dense):
    (problem, K, A, B), delay = fleet(seed, 4), (0.0, 0.1, 0.03, 0.06, 0.34)[seed % 5]

    def margin(factor):
        return 1 - moduli(problem, factor * K, A, B, delay).max()

    limit = optimize.brentq(margin, 1, 100, xtol=1e-10)
    for factor in (1, limit * 0.99, limit * (1 - 1e-6), limit * (1 + 1e-6), 2 * limit):
        found = certify(problem, factor * K, A, B, period=PERIOD, delay=delay)
        assert found.stable == (factor < limit)
        assert found.sampled.margin == pytest.approx(margin(factor), rel=TOLERANCE)


@pytest.mark.parametrize("seed", range(8))
def test_the_poles_outside_a_circle_are_counted_exactly(seed):
    (problem, K, A, B), delay = fleet(seed, 4), 0.13 * seed
    plant, poles = DelayedPlant.of(A, B, PERIOD, delay), moduli(problem, K, A, B, delay)
    for radius in (0.92, 0.99):
        assert poles_outside(plant, K, radius) == (poles > radius).sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_continuous_margin_is_the_dense_loops(seed, nothing_dense):
    problem, K, A, B = fleet(2 * seed, 30)
    whole_A, whole_B, _, _ = whole(problem, A, B)
    for sign in (1, -1):
        rate = -np.linalg.eigvals(whole_A - sign * whole_B @ K).real.max()
        found = certify(problem, sign * K, A, B).spectrum.margin
        assert found == pytest.approx(rate, rel=TOLERANCE)


@pytest.mark.parametrize("seed", range(4))
def test_an_overlooked_pole_does_not_pass(seed, at_any_size, monkeypatch):
    monkeypatch.setattr(fleet_poles, "least_stable", lambda *_: -0.1)
    problem, K, A, B = fleet(seed)
    found = certify(problem, 4 * K, A, B, period=PERIOD, delay=0.5)
    assert found.sampled.margin == pytest.approx(1 - moduli(problem, 4 * K, A, B, 0.5).max())
    assert not found.stable
    B[0] *= -10
    assert not certify(problem, K, A, B).stable


def test_a_pole_on_the_boundary_does_not_pass(at_any_size):
    problem, K, A, B = fleet(2)
    K[:, :2] = 0  # nobody sees where the first robot is
    assert not certify(problem, K, A, B).stable
    assert not certify(problem, K, A, B, period=PERIOD, delay=0.3).stable


@pytest.mark.parametrize("spread", [0, 1e-9])
def test_a_delay_of_500_periods_has_the_known_limit(spread):
    """An integrator with the gain k bears d periods of delay if kh < 2·sin(π / (4d + 2))."""
    G1, B = paper_problem(20).G1.toarray(), 1 + spread * np.arange(20).reshape(20, 1, 1)
    limit = 2 * np.sin(np.pi / 2002) / PERIOD
    for factor in (0.999, 1.001):
        R0 = np.linalg.eigvalsh(G1)[-1] / (factor * limit) ** 2  # the largest k is √(λ/R0)
        problem = Problem(G1, None, 1, R0)
        gain = solve(problem, [[0]], [[1]])
        assert certify(problem, gain, [[0]], B, period=PERIOD, delay=50).stable == (factor < 1)


def test_a_fleet_that_is_all_but_identical_has_the_margin_of_its_modes():
    problem, (A, B) = Problem(paper_problem(40).G1, None, np.eye(4), 100 * np.eye(2)), point_mass()
    gain, timing = solve(problem, A, B), {"period": 0.02, "delay": 0.41}
    expected = certify(problem, gain, A, B, **timing).sampled.margin
    found = certify(problem, gain, *point_masses(40, 1e-9, 0), **timing).sampled.margin
    assert found == pytest.approx(expected, rel=TOLERANCE)
    assert found > 0
