"""Inputs that act late, and velocities that were low-passed."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from decomp_lqr_ros import Trajectory, learn
from decomp_lqr_ros.errors import DecompLqrWarning
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.lqr.cost import gap
from support import paper_problem, point_mass, point_masses, record

PROBLEM, PLANT, FINE = paper_problem(12), point_mass(), 0.005


def logged(delay, low_pass, seed=0):
    """Ten seconds at 50 Hz, of a plant that is stepped four times as finely."""
    rng, late = np.random.default_rng(seed), round(delay / FINE)
    waves = rng.uniform(0.5, 7, (6, 12, 2)), rng.uniform(0, 7, (6, 12, 2))
    x, held, rows = np.zeros((12, 4)), [np.zeros((12, 2))] * late, []
    for k in range(2000):
        if k % 4 == 0:
            u = np.sin(waves[0] * k * FINE + waves[1]).sum(0) / 2 - 0.3 * x[:, :2]
            rows.append((x + np.repeat([0.001, 0.01], 2) * rng.normal(size=x.shape), u))
        held.append(u)
        v = held[k] + (x[:, 2:] - held[k]) * np.exp(-FINE)
        x = np.hstack([x[:, :2] + FINE * (x[:, 2:] + v) / 2, v])
    x, u = map(np.array, zip(*rows, strict=True))
    keep = np.exp(-0.02 / low_pass) if low_pass else 0
    x[..., 2:] = lfilter([1 - keep], [1, -keep], x[..., 2:], axis=0)
    return Trajectory(0.02 * np.arange(500), x, u)


@pytest.mark.parametrize(
    ("delay", "low_pass"), [(0.04, 0), (0.11, 0), (0.25, 0), (0, 0.1), (0.13, 0.1)]
)
def test_both_are_found_and_cost_under_a_thousandth(delay, low_pass):
    with pytest.warns(DecompLqrWarning, match="allowed for") as said:
        gain = learn(PROBLEM, logged(delay, low_pass))
    assert gap(PROBLEM, gain, *PLANT) < 1e-3
    found = re.search(r"act (\d+) ms late", str(said[0].message))
    assert (int(found[1]) if found else 0) == pytest.approx(1e3 * delay, abs=4)
    assert ("low-passed" in str(said[0].message)) == bool(low_pass)


@pytest.mark.parametrize("noise", [(0, 0), (0.001, 0.01), (0.01, 0.05)])
@pytest.mark.parametrize("spread", [0, 0.5])
def test_data_that_are_on_time_are_not_searched(noise, spread, monkeypatch):
    monkeypatch.setattr("decomp_lqr_ros.learning.study.find_timing", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gain = learn(PROBLEM, record(*point_masses(12, spread, 0), 12, 10, noise=noise))
    assert gain.shape == (12, 2, 4)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_clean_data_give_the_optimum_without_a_search(spread, monkeypatch):
    monkeypatch.setattr("decomp_lqr_ros.learning.study.find_timing", None)
    plant = point_masses(12, spread, 0)
    assert gap(PROBLEM, learn(PROBLEM, record(*plant, 12), refine=True), *plant) < 1e-9


def test_pieces_give_what_the_whole_gives():
    data, timing = logged(0.11, 0.1), Timing(0.11, 0.09)
    (whole,) = timing.undone([data])
    parts = list(timing.undone(data.part(slice(k, k + 170)) for k in range(0, 500, 170)))
    np.testing.assert_array_equal(np.concatenate([part.t for part in parts]), whole.t)
    np.testing.assert_allclose(np.concatenate([part.u for part in parts]), whole.u, atol=1e-6)
