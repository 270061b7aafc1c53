from functools import cache

import numpy as np
import pytest

from decomp_lqr_ros import Problem, Trajectory, cost, learn, solve
from decomp_lqr_ros.errors import DataError, DecompLqrWarning
from decomp_lqr_ros.learning.refinement import fleet_estimate
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.study import Study
from decomp_lqr_ros.lqr.cost import gap
from support import paper_problem, point_mass, point_masses, record, relative_error

NOISE, PLANT, SMALL = (0.01, 0.05), point_mass(), paper_problem(12)


@cache
def fleet(count, spread, seed):
    problem, plant = paper_problem(count), point_masses(count, spread, seed)
    return problem, plant, cost(problem, solve(problem, *plant), *plant)


def gaps(count, spread, seed, **sorted_log):
    """The gap without refinement, and with it."""
    problem, plant, optimum = fleet(count, spread, seed)
    data = record(*plant, count, 10, seed=seed, **sorted_log)
    return [cost(problem, learn(problem, data, refine=r), *plant) / optimum - 1 for r in (0, 1)]


def regression(data):
    study = Study(paper_problem(data.x.shape[1]), data.period)
    study.add(data)
    return Regression(study.windows)


@pytest.mark.parametrize(
    ("spread", "noise", "target"), [(0, NOISE, 2e-4), (0.5, (0, 0), 1e-5), (0.5, NOISE, 1e-3)]
)
@pytest.mark.parametrize(("count", "seed"), [(100, 0), (12, 0), (12, 1), (12, 2)])
def test_noisy_and_mixed_fleets_reach_their_targets(count, seed, spread, noise, target):
    assert gaps(count, spread, seed, noise=noise)[1] <= target


@pytest.mark.parametrize(("spread", "target"), [(0, 2e-4), (0.5, 1e-3)])
@pytest.mark.parametrize("probing", [{"probe": 0.3}, {"probe": 0, "white": 1}])
def test_weak_and_white_probing_reach_the_targets(probing, spread, target):
    assert gaps(100, spread, 0, noise=NOISE, **probing)[1] <= target


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [12, 100])
def test_refinement_sees_no_difference_between_identical_robots(count, seed):
    data = record(*PLANT, count, 10, seed=seed, noise=NOISE)
    assert not fleet_estimate(regression(data)).model().mixed


@pytest.mark.parametrize("probe", [0.3, 1])
@pytest.mark.parametrize("spread", [0.02, 0.1, 0.5])
def test_refining_is_not_materially_worse(spread, probe):
    for seed in range(3):
        plain, refined = gaps(12, spread, seed, noise=NOISE, probe=probe)
        assert refined <= 1.1 * plain + 1e-6


@pytest.mark.parametrize(
    ("spread", "probe", "seed"), [(0.1, 0.3, 159), (0.02, 1, 118), (0.04, 1, 120), (0.04, 1, 159)]
)
def test_barely_visible_differences_lose_less_than_noise_alone_costs(spread, probe, seed):
    """In these records, noise looks like a difference in how positions follow velocities."""
    plain, refined = gaps(12, spread, seed, noise=NOISE, probe=probe)
    identical = gaps(12, 0, seed, noise=NOISE, probe=probe)[0]
    assert refined - plain <= identical


def test_skipped_refinement_says_so(monkeypatch):
    monkeypatch.setattr("decomp_lqr_ros.learning.study.MAX_AXIS_STATES", 40)
    with pytest.warns(DecompLqrWarning, match="skipped above 10 agents"):
        learn(SMALL, record(*PLANT, 12, 2), refine=True)


def test_the_reported_errors_are_calibrated():
    fits = [regression(record(*PLANT, 12, 10, seed=s, noise=NOISE)) for s in range(20)]
    for estimates in ([fit.pooled() for fit in fits], [fit.each() for fit in fits]):
        scores = [
            (each.theta - np.hstack(PLANT)) / np.sqrt(np.einsum("...ii->...i", each.covariance))
            for each in estimates
        ]
        assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25


def flawed(flaw, noise):
    extra = {"uneven": {"jitter": 0.5}, "saturated": {"limit": 0.6}}.get(flaw, {})
    data, rng = record(*PLANT, 12, 10, noise=noise, **extra), np.random.default_rng(1)
    t, x, u = data.t, data.x, data.u
    if flaw == "lost":
        lost = rng.random(x.shape[:2]) < 0.01
        x[lost], u[lost] = np.nan, np.nan
    if flaw == "wild":
        x[rng.random(x.shape) < 2e-4] += 50
    if flaw == "far":
        t, x = t + 1.7e9, x + np.array([5e5, 4e6, 0, 0])
    if flaw == "shuffled":
        order = rng.permutation(np.r_[: len(t), :50])
        t, x, u = t[order], x[order], u[order]
    return Trajectory(t, x, u)


@pytest.mark.parametrize(("method", "noise"), [("regression", NOISE), ("adp", (0, 0))])
@pytest.mark.parametrize("flaw", ["uneven", "saturated", "lost", "wild", "far", "shuffled"])
def test_flawed_data_still_give_the_optimum(flaw, method, noise):
    assert gap(SMALL, learn(SMALL, flawed(flaw, noise), method=method), *PLANT) < 2e-4


@pytest.mark.parametrize(("method", "noise"), [("regression", NOISE), ("adp", (0, 0))])
def test_units_do_not_change_the_gain(method, noise):
    data, states, inputs = record(*PLANT, 12, 10, noise=noise), np.array([1e3, 1e3, 1, 1]), 1e-3
    problem = Problem(SMALL.G1, None, np.diag(states**-2), np.eye(2) / inputs**2)
    scaled = learn(problem, Trajectory(data.t, data.x * states, data.u * inputs), method=method)
    K = scaled.matrix() * np.tile(states, 12) / inputs
    assert relative_error(K, learn(SMALL, data, method=method).matrix()) < 1e-5


@pytest.mark.parametrize(("spread", "noise"), [(0, (0.001, 0.01)), (0, NOISE), (0.5, (0, 0))])
def test_adp_on_unsuitable_data_is_refused_or_stable(spread, noise):
    for seed in range(4):
        plant = point_masses(12, spread, seed)
        try:
            gain = learn(SMALL, record(*plant, 12, seed=seed, noise=noise), method="adp")
        except DataError as error:
            assert "the regression method bears them" in str(error)
        else:
            assert cost(SMALL, gain, *plant) < np.inf
