import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.distance import pdist

from decomp_lqr_ros.sim.plant import Bodies
from flights import Flight
from support import point_mass


@pytest.mark.parametrize("drag", [0, 1e-9, 0.009, 0.011, 1, 400])
def test_a_step_equals_the_matrix_exponential(drag):
    A, B = point_mass(2.0, drag, 3)
    x, u = np.arange(6.0)[None], np.array([[1.0, -2, 3]])
    exact = expm(0.02 * np.block([[A, B], [np.zeros((3, 9))]]))[:6] @ np.append(x, u)
    bodies = Bodies(np.array([2.0]), np.array([drag]), np.ones(1))
    np.testing.assert_allclose(bodies.moved(x, u, 0.02)[0], exact, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(bodies.model(3).A[0], A)


def test_robots_start_apart_even_for_a_tight_shape():
    assert pdist(Flight("agents:=30  shape:=grid  spacing:=0.3").positions).min() >= 0.6


def test_a_simulation_is_repeatable():
    first, second = (
        Flight("agents:=3  plant.noise:=0.01,0.05  plant.loss:=0.1").run(4) for _ in "ab"
    )
    np.testing.assert_array_equal(first.robots.x, second.robots.x)
