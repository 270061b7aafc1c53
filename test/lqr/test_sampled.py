import numpy as np
import pytest
from scipy import linalg, signal

from decomp_lqr_ros import DecompLqrError, Problem, certify, decompose, solve
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.stability.sampled import sampled_gain
from support import paper_problem, point_mass, point_masses, whole


@pytest.mark.parametrize(
    ("period", "delay", "limit"),
    [(1, 0, 2), (1, 1, 1), (1, 2, (5**0.5 - 1) / 2), (1, 0.25, 4), (1, 0.5, 2), (0, 1, np.pi / 2)],
)
def test_an_integrator_is_stable_up_to_its_known_gain(period, delay, limit):
    for factor in (0.99, 1.01):
        K = [[factor * limit]]
        found = certify(Problem(1, None, 1, 1), K, [[0]], [[1]], period=period, delay=delay)
        assert found.spectrum.verdict == "holds"
        assert found.stable == (factor < 1)


@pytest.mark.parametrize("spread", [0, 0.4])
@pytest.mark.parametrize("late", [3, 13])
def test_the_radius_is_the_growth_of_a_simulated_fleet(spread, late):
    problem, plant = paper_problem(5), point_masses(5, spread, 0)
    gain, (A, B, _, _) = solve(problem, *point_mass()), whole(problem, *plant)
    A, B, *_ = signal.cont2discrete((A, B, A, B), 0.05)
    xs, K = [np.random.default_rng(0).normal(size=20)] * 20, gain.matrix()
    for tick in range(4000):
        xs.append(A @ xs[-1] - B @ K @ xs[-1 - late - (tick - late) % 4])
    growth = (np.abs(xs[-100:]).max() / np.abs(xs[-2100:-2000]).max()) ** (1 / 500)
    found = certify(problem, gain, *plant, period=0.2, delay=0.05 * late)
    assert 1 - found.sampled.margin == pytest.approx(growth, rel=2e-3)


def test_with_no_delay_the_sampled_gain_is_the_discrete_optimum():
    problem, plant = paper_problem(6), point_mass()
    A, B, Q, R = whole(problem, *plant)
    A, B, *_ = signal.cont2discrete((A, B, A, B), 0.3)
    P = linalg.solve_discrete_are(A, B, Q, R)
    gain = sampled_gain(decompose(problem), Model(*plant), 0.3, 0)
    assert np.allclose(gain.matrix(), linalg.solve(R + B.T @ P @ B, B.T @ P @ A))


def test_the_sampled_gain_holds_where_the_continuous_one_fails():
    problem, plant, timing = paper_problem(8), point_mass(0.05), {"period": 0.05, "delay": 0.08}
    assert not certify(problem, solve(problem, *plant), *plant, **timing).stable
    gain = sampled_gain(decompose(problem), Model(*plant), **timing)
    assert certify(problem, gain, *plant, **timing).stable


@pytest.mark.parametrize("spread", [0, 0.4])
@pytest.mark.parametrize("delay", [20.1, 1e200])
def test_a_delay_of_over_a_thousand_periods_is_refused(spread, delay):
    problem, plant = paper_problem(5), point_masses(5, spread, 0)
    found = certify(problem, solve(problem, *plant), *plant, period=0.02, delay=delay)
    with pytest.raises(DecompLqrError, match="too many periods"):
        str(found)


def test_a_negative_delay_is_refused():
    with pytest.raises(DecompLqrError, match="delay must be zero or more"):
        certify(Problem(1, None, 1, 1), [[1]], [[0]], [[1]], delay=-1)
