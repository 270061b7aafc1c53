import pickle
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import support
from decomp_lqr_ros import DecompLqrError, Problem, Trajectory, learn, solve
from decomp_lqr_ros.errors import DataError, TooLargeError
from decomp_lqr_ros.learning.adp import Adp, policy_iterates
from decomp_lqr_ros.learning.baseline import conventional_adp
from decomp_lqr_ros.learning.study import Study
from decomp_lqr_ros.lqr.cost import gap
from support import full_riccati, paper_problem, point_mass, record, relative_error

PLANT, PLANTS, SMALL = point_mass(), support.published_plants(), paper_problem(12)
both = pytest.mark.parametrize("method", ["regression", "adp"])


def test_table_1_both_learners_reach_scipys_solution():
    problem, data = paper_problem(), record(*PLANT, 100)
    K, _ = full_riccati(problem, *PLANT)
    for method in ("regression", "adp"):
        gain = learn(problem, data, method=method)
        assert np.linalg.norm(gain.matrix() - K, 2) <= 1e-3
        assert gap(problem, gain, *PLANT) < 1e-6


def test_a_clean_record_gives_scipys_gain_to_rounding():
    gain = learn(SMALL, record(*PLANT, 12))
    assert relative_error(gain.matrix(), full_riccati(SMALL, *PLANT)[0]) < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_a_clean_record_of_any_plant_gives_that_plant_despite_steady_disturbances(seed):
    rng = np.random.default_rng(seed)
    count, n, m = rng.integers(1, [20, 5, 4])
    A, B = rng.standard_normal((n, n)) / 2 - np.eye(n), rng.standard_normal((n, m))
    data = record(A, B, count, rng.uniform(2, 6), seed=seed, white=1, feedback=np.zeros((m, n)))
    disturbed = Trajectory(data.t, data.x, data.u + rng.standard_normal((count, m)))
    model = learn(Problem(np.eye(count), None, np.eye(n), np.eye(m)), disturbed).model
    assert relative_error(np.hstack([model.A, model.B]), np.hstack([A, B])) < 1e-9


def test_table_2_the_papers_way_loses_about_two_percent():
    gaps = []
    for seed in range(3):
        problem, plant = paper_problem(seed=seed), support.point_masses(100, 0.5, seed)
        K = learn(problem, record(*plant, 100, seed=seed), method="adp", data="agent").matrix()
        best, x0 = solve(problem, *plant).matrix(), np.random.default_rng(seed).random(4)
        x0 = np.tile(x0, 100)
        ours, optimal = (x0 @ support.full_cost(problem, k, *plant) @ x0 for k in (K, best))
        gaps.append(ours / optimal - 1)
        assert 0.6 < np.linalg.norm(K - best, 2) < 1.1
    assert 0.01 < np.median(gaps) < 0.03


@both
@pytest.mark.parametrize("data", ["modal", "agent"])
@pytest.mark.parametrize("decomposition", ["congruence", "orthogonal"])
def test_clusters_of_any_size_are_learned(method, data, decomposition):
    pair = support.hidden_blocks(np.random.default_rng(0), [1, 2, 3])
    problem, options = Problem(*pair, np.eye(4), np.eye(2)), {"method": method, "data": data}
    gain = learn(
        problem, record(*PLANT, 6, 30, probe=0, white=1), decomposition=decomposition, **options
    )
    assert relative_error(gain.matrix(), full_riccati(problem, *PLANT)[0]) < 1e-3


@both
def test_pieces_give_the_gain_of_one_go_in_bounded_memory(method):
    data, sizes = record(*PLANT, 12, 20, jitter=0.2), []
    study = Study(SMALL, data.period, len(data.t), method=method)
    for start, stop in pairwise([0, 1, 4, 37, 38, 401, 1001]):
        study.add(data.part(slice(start, stop)))
        sizes.append(len(pickle.dumps(study)))
    assert np.allclose(study.gain().matrix(), learn(SMALL, data, method=method).matrix(), atol=1e-9)
    assert sizes[-1] < 1.02 * sizes[-2]


@both
@pytest.mark.parametrize("noise", [(0, 0), (0.001, 0.01), (0.01, 0.05)])
@pytest.mark.parametrize("flaw", ["no input", "feedback alone", "never moved"])
def test_too_little_excitation_gives_no_gain(method, noise, flaw):
    feedback = np.zeros((2, 4)) if flaw == "no input" else None
    data = record(*PLANT, 12, 10, noise=noise, probe=0, feedback=feedback)
    if flaw == "never moved":
        x = 3 + np.repeat(noise, 2) * np.random.default_rng(0).normal(size=data.x.shape)
        data = Trajectory(data.t, x, record(*PLANT, 12, 10).u)
    with pytest.raises(DataError, match="Too little excitation"):
        learn(SMALL, data, method=method)


@pytest.mark.parametrize("name", ["x", "u"])
def test_wild_samples_do_not_pass_for_probing(name):
    data = record(*PLANT, 12, probe=0)
    getattr(data, name)[[13, 25], 3, [0, 1]] += 40
    with pytest.raises(DataError, match="Too little excitation"):
        learn(SMALL, data)


def test_an_input_that_never_varies_is_named():
    data = record(*PLANT, 12)
    data.u[..., 1] = 0.3
    with pytest.raises(DataError, match="input 1 never varies"):
        learn(SMALL, data)


@pytest.mark.parametrize("flaw", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("name", ["x", "u"])
def test_one_missing_value_anywhere_does_no_harm(name, flaw):
    rng, clean = np.random.default_rng(0), record(*PLANT, 12, 2)
    for step in range(len(clean.t) - 1):
        data = Trajectory(clean.t, clean.x.copy(), clean.u.copy())
        values = getattr(data, name)[step]
        values.flat[rng.integers(values.size)] = flaw
        model = learn(SMALL, data).model
        assert relative_error(np.hstack([model.A, model.B]), np.hstack(PLANT)) < 1e-9


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "magic"}, "regression, adp"),
        ({"data": "all"}, "modal, agent"),
        ({"method": "adp", "hops": 1}, "hops needs"),
        ({"initial_gain": np.ones((2, 4))}, "regression needs no start"),
        ({"method": "adp", "initial_gain": -np.eye(2, 4)}, "does not stabilise"),
    ],
)
def test_a_wrong_option_is_explained(options, text):
    with pytest.raises(DecompLqrError, match=text):
        learn(SMALL, record(*PLANT, 12), **options)


@both
def test_a_short_record_or_another_fleets_is_refused(method):
    with pytest.raises(DataError, match="Too little data"):
        learn(SMALL, record(*PLANT, 12, 0.02), method=method)
    with pytest.raises(DecompLqrError, match=r"x must have shape \(251, 12, 4\)"):
        learn(SMALL, record(*PLANT, 11), method=method)


@pytest.mark.parametrize("start", [None, np.kron([[1, 1]], np.eye(2))])
def test_adp_starts_from_its_own_gain_or_the_users(start):
    plant = point_mass(drag=-0.3)
    gain = learn(SMALL, record(*plant, 12), method="adp", initial_gain=start)
    assert relative_error(gain.matrix(), full_riccati(SMALL, *plant)[0]) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_adp_finds_a_start_for_pure_double_integrators(seed):
    plant = point_mass(drag=0)
    gain = learn(SMALL, record(*plant, 12, seed=seed), method="adp")
    assert relative_error(gain.matrix(), full_riccati(SMALL, *plant)[0]) < 1e-3


def test_the_baseline_learns_a_small_fleet_and_refuses_a_large_one():
    problem = paper_problem(3)
    gain = conventional_adp(problem, record(*PLANT, 3, 30, probe=0, white=1))
    assert relative_error(gain.matrix(), full_riccati(problem, *PLANT)[0]) < 1e-3
    with pytest.raises(TooLargeError, match=r"160,200 unknowns.* GB"):
        conventional_adp(paper_problem(), record(*PLANT, 100, 0.1))


def test_hops_are_learned_as_they_are_solved():
    gain = learn(SMALL, record(*PLANT, 12), hops=2)
    assert np.allclose(gain.matrix(), solve(SMALL, *PLANT, hops=2).matrix())


@both
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("name", PLANTS)
def test_published_plants_are_learned_to_one_percent(name, count, method):
    """The uncontrollable plant shows its second mode through its initial state."""
    A, B, Q, R = (PLANTS[name][key] for key in "ABQR")
    feedback = full_riccati(Problem(1, None, Q, 3 * R), A, B)[0]
    seconds, period, fastest = (6, 0.001, 40) if "diesel" in name else (15, 0.005, 12)
    data = record(A, B, count, seconds, period=period, feedback=feedback, fastest=fastest)
    problem = Problem.from_graph(nx.path_graph(count), Q, R, anchor=1)
    gain = learn(problem, data, method=method)
    assert relative_error(gain.matrix(), full_riccati(problem, A, B)[0]) < 0.01


def test_adp_follows_the_diesel_engines_published_iterates():
    plant, zero, adp = PLANTS["diesel_radp_book"], np.zeros((2, 6)), Adp(1, 6, 2, 50)
    adp.add(record(plant["A"], plant["B"], 1, 6, period=0.0005, feedback=zero, fastest=40))
    iterates = list(
        policy_iterates(adp.operators(), plant["Q"][None], plant["R"][None], zero[None])
    )
    for k, published in enumerate(plant["K_iterates_published"]):
        assert relative_error(iterates[k][0], published) < 1e-3
