"""The quadratic programme, by its optimality conditions and against a general solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from decomp_lqr_ros.safety.barrier import Constraints
from decomp_lqr_ros.safety.qp import nearest_safe


def solved(wanted, normals, floors, limit=1.0, brake=None):
    wanted, rows = np.array([wanted], float), np.zeros(len(floors), int)
    constraints = Constraints(rows, np.array(normals, float), np.array(floors, float))
    brake = 0 * wanted if brake is None else np.array([brake], float)
    return nearest_safe(wanted, constraints, np.array([limit]), brake)[0]


def problems(dimensions, count, highest):
    rng = np.random.default_rng([dimensions, count])
    for _ in range(60):
        normals, wanted = rng.normal(size=(count, dimensions)), rng.normal(size=dimensions)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        yield wanted / max(np.linalg.norm(wanted), 1), normals, rng.uniform(-1.2, highest, count)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("count", [3, 40])
def test_the_solution_meets_the_karush_kuhn_tucker_conditions(dimensions, count):
    changed = 0
    for wanted, normals, floors in problems(dimensions, count, 0):
        u = solved(wanted, normals, floors)
        slack = normals @ u - floors
        assert slack.min() > -1e-8
        if (u != wanted).any() and slack.min() < 1e-8:
            changed += 1
            assert lsq_linear(normals[slack < 1e-8].T, u - wanted, (0, np.inf)).cost < 1e-12
        else:
            np.testing.assert_allclose(u, wanted)
    assert changed > 15


@pytest.mark.parametrize("dimensions", [2, 3])
def test_with_the_limit_it_matches_a_general_solver(dimensions):
    feasible = 0
    for wanted, normals, floors in problems(dimensions, 5, 0.4):

        def slack(v, normals=normals, floors=floors):
            return np.append(normals @ v - floors, 1 - v @ v)

        def distance(v, wanted=wanted):
            return (v - wanted) @ (v - wanted)

        other = minimize(
            distance, 0 * wanted, constraints={"type": "ineq", "fun": slack}, tol=1e-12
        )
        u = solved(wanted, normals, floors)
        assert u @ u <= 1 + 1e-12
        if slack(other.x).min() > -1e-6:
            feasible += 1
            np.testing.assert_allclose(u, other.x, atol=1e-4)
    assert 10 < feasible < 60


def test_with_no_solution_the_violations_are_least_and_the_robot_brakes():
    np.testing.assert_allclose(solved([0, 1], [[-1, 0]], [3], 2), [-2, 0], atol=1e-3)
    squeezed = solved([0, 1], [[1, 0], [-1, 0]], [0.5, 0.3], brake=[0, -0.4])
    np.testing.assert_allclose(squeezed, [0.1, -0.4], atol=1e-3)
