from itertools import product

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from decomp_lqr_ros.learning.point_mass import point_masses
from decomp_lqr_ros.lqr.closed_form import point_mass_riccati
from decomp_lqr_ros.lqr.clusters import mode_gains
from decomp_lqr_ros.lqr.model import Model
from support import relative_error

LAMBDAS = np.geomspace(1e-3, 1e3, 7)[[3, 0, 6, 1, 5, 2, 4]]


def by_scipy(A, B, Q0, R0):
    return np.array([solve_continuous_are(A, B, weight * Q0, R0) for weight in LAMBDAS])


@pytest.mark.parametrize("seed", range(12))
def test_any_point_mass_has_scipys_solution(seed):
    rng, d = np.random.default_rng(seed), seed % 3 + 1
    model = point_masses(rng.choice([-1, 1], d) * rng.uniform(0.1, 10, d), rng.uniform(-2, 5, d))
    Q0 = np.diag(np.r_[rng.uniform(0.1, 10, d), seed % 2 * rng.uniform(0.1, 10, d)])
    R0 = np.diag(rng.uniform(0.1, 10, d))
    P = point_mass_riccati(LAMBDAS, model.A, model.B @ np.linalg.solve(R0, model.B.T), Q0)
    for ours, theirs in zip(P, by_scipy(model.A, model.B, Q0, R0), strict=True):
        assert relative_error(ours, theirs) < 1e-9


@pytest.mark.parametrize("size", [1e-10, 1e-6, 0.3])
@pytest.mark.parametrize("name", ["A", "B", "Q0", "R0"])
def test_a_plant_that_differs_in_any_one_entry_gets_its_own_gains(name, size):
    model = point_masses(np.array([1.0, 2.0]), np.array([1.0, 0.0]))
    given = {"A": model.A, "B": model.B, "Q0": np.eye(4), "R0": np.eye(2)}
    for i, j in product(*map(range, given[name].shape)):
        changed = given[name].copy()
        changed[i, j] += size
        if name in ("Q0", "R0"):
            changed[j, i] = changed[i, j]
        A, B, Q0, R0 = (given | {name: changed}).values()
        expected = np.linalg.solve(R0, B.T) @ by_scipy(A, B, Q0, R0)
        for ours, theirs in zip(mode_gains(LAMBDAS, Q0, R0, Model(A, B)), expected, strict=True):
            assert relative_error(ours, theirs) < 1e-8
