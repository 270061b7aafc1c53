import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from decomp_lqr_ros.formation.projection import nearest_allowed
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.safety import SafetyFilter, Traffic

FILTER = SafetyFilter(safe_distance=0.3, limit=5.0, max_speed=1.5, stiffness=6.0)


def filtered(x, wanted, yields=None, astray=False):
    count, ones = len(x), np.ones_like(wanted)
    traffic = Traffic(np.array(x, float), np.ones(count, bool) if yields is None else yields)
    return FILTER(
        wanted,
        np.arange(count),
        traffic,
        Response(ones, 0 * ones),
        0 * ones,
        np.full(count, astray),
    )


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_projection_matches_a_general_solver(dimensions):
    rng = np.random.default_rng(dimensions)
    normals = rng.normal(size=(60, 5, dimensions))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    floors, wanted = rng.uniform(-1.2, 0.4, (60, 5)), rng.normal(size=(60, dimensions))
    ours, found = nearest_allowed(wanted, normals, floors, 1.0)
    assert 10 < found.sum() < 60
    for u, exists, aim, rows, levels in zip(ours, found, wanted, normals, floors, strict=True):

        def slack(v, rows=rows, levels=levels):
            return np.append(rows @ v - levels, 1 - v @ v)

        constraint = {"type": "ineq", "fun": slack}
        other = minimize(
            lambda v, a=aim: (v - a) @ (v - a), 0 * aim, constraints=constraint, tol=1e-12
        )
        assert exists == (slack(other.x).min() > -1e-6)
        if exists:
            np.testing.assert_allclose(u, other.x, atol=1e-4)


def test_a_safe_force_is_left_alone_and_a_large_one_is_shortened():
    u = filtered([[0, 0, 0, 0], [9, 0, 0, 0]], np.array([[1.0, 2.0], [0.0, 50.0]]))
    np.testing.assert_allclose(u, [[1, 2], [0, 5]])


def test_with_no_safe_force_a_robot_brakes_as_hard_as_it_may():
    u = filtered([[0, 0, 1.5, 0], [0.31, 0, -1.5, 0]], np.array([[0.0, 3.0], [0.0, 3.0]]))
    np.testing.assert_allclose(u, [[-5, 0], [5, 0]], atol=1e-9)


@pytest.mark.parametrize(
    "start",
    [
        [[-1, 0], [1, 0]],
        [[0, 0, -1], [0, 0, 1]],
        [[np.cos(a), np.sin(a)] for a in np.arange(8) * np.pi / 4],
        [[2 * np.cos(a), 2 * np.sin(a)] for a in np.arange(16) * np.pi / 8],
    ],
)
def test_robots_that_meet_head_on_keep_apart_and_get_past(start):
    position = np.array(start, float)
    goal, velocity, closest = -position, 0 * position, np.inf
    for _ in range(1000):
        u = filtered(
            np.hstack([position, velocity]), 2 * (goal - position) - 2.5 * velocity, astray=True
        )
        position, velocity = position + 0.02 * velocity + 0.0002 * u, velocity + 0.02 * u
        closest = min(closest, pdist(position).min())
    assert closest > 0.29
    np.testing.assert_allclose(position, goal, atol=0.01)
