import tracemalloc

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from decomp_lqr_ros import DecompLqrError, Problem, certify, decompose, learn, load_gain, solve
from decomp_lqr_ros.errors import TooFewHopsError, TooLargeError
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours import design as neighbour
from decomp_lqr_ros.lqr.neighbours.envelope import Envelope
from decomp_lqr_ros.lqr.neighbours.gap_bound import envelope_bound
from decomp_lqr_ros.lqr.neighbours.interval import interval_decay_rate
from support import full_cost, full_riccati, paper_problem, point_mass, point_masses, record, whole

PLANT, WEIGHTS = point_mass(), (np.eye(4), np.eye(2))


def chain(count):
    return Problem(sparse.diags([-1.0, 2.5, -1], [-1, 0, 1], (count, count)), None, *WEIGHTS)


@pytest.mark.parametrize("hops", range(4))
def test_an_agent_uses_only_those_within_its_hops(hops):
    gain, x = solve(chain(9), *PLANT, hops=hops), np.arange(36.0)
    used = gain.matrix().reshape(9, 2, 9, 4).any((1, 3))
    assert np.array_equal(used, np.abs(np.subtract.outer(range(9), range(9))) <= hops)
    assert gain(x) == pytest.approx(-gain.matrix() @ x)


@pytest.mark.parametrize(("hops", "target"), [(1, 2.5e-3), (3, 1e-4)])
@pytest.mark.parametrize(
    "graph",
    [
        nx.watts_strogatz_graph(200, 4, 0.3, seed=0),
        nx.grid_2d_graph(14, 14),
        nx.random_geometric_graph(200, 0.14, seed=0),
    ],
)
def test_the_gap_meets_its_target_and_its_bound(graph, hops, target):
    problem = Problem.from_graph(graph, *WEIGHTS)
    gain = solve(problem, *PLANT, hops=hops)
    assert 0 < gap(problem, gain, *PLANT) <= min(target, gain.gap_bound)


@pytest.mark.parametrize("anchor", [0.5, np.eye(15)[0]])
def test_the_bound_holds_for_a_diagonal_g2_and_for_one_pinned_agent(anchor):
    G1 = Problem.from_graph(nx.cycle_graph(15), 1, 1, anchor).G1
    problem = Problem(G1, np.diag(np.linspace(0.5, 3, 15)), *WEIGHTS)
    gain = solve(problem, *PLANT, hops=3)
    ours, best = full_cost(problem, gain.matrix(), *PLANT), full_riccati(problem, *PLANT)[1]
    assert certify(problem, gain, *PLANT).stable
    assert 0 < np.trace(ours) / np.trace(best) - 1 <= gain.gap_bound


@pytest.mark.parametrize("dip", [-1e-8, 1e-8])
def test_the_interval_certificate_finds_a_sliver_of_instability(dip):
    series = np.polynomial.chebyshev.poly2cheb([0.123**2 + dip, -0.246, 1])
    gain = NeighbourGain(sparse.eye(2, format="csr"), np.ones(2), (1, 3), series[:, None, None])
    assert (interval_decay_rate(gain, Model(np.zeros((1, 1)), np.eye(1))) > 0) == (dip > 0)


@pytest.mark.parametrize("seed", range(6))
def test_few_hops_still_stabilise_a_hard_plant_on_a_wide_spectrum(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 1))
    problem = Problem.from_graph(nx.star_graph(30), 100 * np.eye(4), 1, anchor=0.01)
    K = solve(problem, A, B, hops=seed % 3).matrix()
    A, B, _, _ = whole(problem, A, B)
    assert np.linalg.eigvals(A - B @ K).real.max() < 0


def test_too_few_hops_names_a_number_that_works(monkeypatch):
    """Any one mode's optimal gain stabilises them all, so the failed fits have to be staged."""
    monkeypatch.setattr(neighbour, "interval_decay_rate", lambda gain, _: gain.hops - 2.5)
    with pytest.raises(TooFewHopsError, match="hops=3 is stable") as refusal:
        solve(chain(9), *PLANT, hops=1)
    assert solve(chain(9), *PLANT, hops=refusal.value.enough).hops == 3


def test_a_large_fleet_needs_no_dense_array():
    tracemalloc.start()
    problem = chain(100_000)
    gain = solve(problem, *PLANT, hops=3)
    gain(np.ones((problem.N, 4)))
    stable = certify(problem, gain, *PLANT, period=0.02).stable
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stable
    assert peak < 500 * problem.N
    with pytest.raises(TooLargeError, match="Call the gain instead"):
        gain.matrix()


def test_limits_are_refused_with_the_way_on():
    for refused in (
        lambda: decompose(chain(5001)),
        lambda: solve(chain(5001), *PLANT),
        lambda: solve(chain(3001), *point_masses(3001, 0.1, 0)),
    ):
        with pytest.raises(TooLargeError, match="hops"):
            refused()


def test_bad_hops_and_a_full_g2_are_refused():
    for hops in (-1, 1.5, True, 17):
        with pytest.raises(DecompLqrError, match="hops must be a whole number"):
            solve(chain(4), *PLANT, hops=hops)
    with pytest.raises(DecompLqrError, match="diagonal G2"):
        solve(Problem(chain(4).G1, chain(4).G1, *WEIGHTS), *PLANT, hops=1)


@pytest.mark.parametrize("seed", range(6))
def test_both_bounds_hold_on_the_true_mixed_fleet(seed):
    rng, (A, B) = np.random.default_rng(seed), point_masses(8, 0.08 * seed + 0.01, seed)
    if seed % 2:
        A, B = (M + 0.02 * rng.normal(size=M.shape) for M in (A, B))
    problem = Problem(paper_problem(8, seed).G1, np.diag(rng.uniform(0.5, 2, 8)), *WEIGHTS)
    gain = solve(problem, A, B, hops=seed % 3 + 1)
    ours, best = full_cost(problem, gain.matrix(), A, B), full_riccati(problem, A, B)[1]
    true = np.trace(ours) / np.trace(best) - 1
    assert 0 < true <= gain.gap_bound < true + 1e-8
    assert true <= envelope_bound(gain, problem, gain.model) < np.inf


def test_the_envelope_is_reached_by_its_extreme_robots():
    """For ẋ = bu alone, a gain k costs (1 + k²)/(2bk), and the optimum 1/b."""
    envelope = Envelope.around(Model(np.zeros((2, 1, 1)), np.array([[[0.8]], [[1.2]]])))
    Q, R, K, prices = np.ones((1, 1, 1)), np.eye(1), np.full((1, 1, 1), 2), np.geomspace(0.01, 50)
    assert 1 <= min(envelope.most_cost(Q, R, K, p)[0] for p in prices) / (5 / 3.2) < 1.01
    assert 1 >= max(envelope.least_cost(Q, R, p)[0] for p in prices) * 1.2 > 0.99


def test_a_large_mixed_fleet_has_a_bound_unless_a_robot_is_not_stabilised(tmp_path):
    problem, (A, B) = chain(3001), point_masses(3001, 0.05, 0)
    solve(problem, A, B, hops=2).save(tmp_path / "gain.npz")
    assert 0 < load_gain(tmp_path / "gain.npz").gap_bound < 0.2
    B[7] *= -1
    assert solve(problem, A, B, hops=2).gap_bound == np.inf
    assert solve(chain(9), A[:9], B[:9], hops=2).gap_bound == np.inf


def test_the_envelope_of_two_kinds_of_robot_holds_both():
    A, B = point_mass(1.1)
    kinds = np.arange(2000)[:, None, None] < 600
    model = Model(np.where(kinds, A, PLANT[0]), np.where(kinds, B, PLANT[1]))
    assert 0 < solve(chain(2000), model.A, model.B, hops=2).gap_bound < 0.2
    np.testing.assert_allclose(Envelope.around(model).B, (B + PLANT[1]) / 2, atol=0.005)


def test_a_learned_bound_covers_the_robots_differences():
    problem, plant = paper_problem(8), point_masses(8, 0.5, 0)
    gain = learn(problem, record(*plant, 8), hops=3)
    assert gain.gap_bound == pytest.approx(gap(problem, gain, *plant), rel=1e-3)
