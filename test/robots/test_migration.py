"""A gain for twists that were divided by the scale commands the same twists in today's form."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from decomp_lqr_ros import Problem, solve
from decomp_lqr_ros.robots.migration import migrate_gain, migrate_model
from support import point_mass

EVERYONE = np.ones(3, bool)
EQUAL = [[1.25, 0.8]] * 3
UNEQUAL = [[1.25, 0.8], [1.0, 1.1], [0.7, 0.9]]
STATE = np.random.default_rng(0).normal(size=(3, 4))


def old_gain(scale, fields=7, hops=None):
    drives = np.zeros((3, 3, fields))
    drives[:, :2, 0] = 4 * np.array(scale)
    drives[:, :2, 1] = 4
    drives[:, :2, 8:9] = 1  # the field "scaled", where the table has it
    problem = Problem.from_graph(nx.cycle_graph(3), np.eye(4), np.eye(2))
    return replace(solve(problem, *point_mass(), hops=hops), drives=drives)


@pytest.mark.parametrize("fields", [6, 7, 9, 12, 13])
@pytest.mark.parametrize(("scale", "hops"), [(EQUAL, None), (UNEQUAL, None), (EQUAL, 1)])
def test_the_twists_and_the_closed_loop_stay_the_same(scale, hops, fields):
    old = old_gain(scale, fields, hops)
    new = migrate_gain(old, EVERYONE)
    np.testing.assert_allclose(new(STATE), old(STATE) / scale)
    feedback = old.model.fleet(3)[1] @ old.matrix()
    for model in (new.model, migrate_model(old.model, old.drives, EVERYONE)):
        np.testing.assert_allclose(model.fleet(3)[1] @ new.matrix(), feedback, atol=1e-12)
    assert new.drives.shape == (3, 3, 13)
    np.testing.assert_array_equal(migrate_gain(new, EVERYONE)(STATE), new(STATE))


def test_a_neighbour_only_gain_for_unequal_robots_takes_their_mean_scale():
    old = old_gain(UNEQUAL, hops=1)
    new = migrate_gain(old, EVERYONE)
    assert new.hops == 1
    np.testing.assert_allclose(new(STATE), old(STATE) / np.mean(UNEQUAL, axis=0))


def test_the_input_of_robots_without_wheels_was_never_divided():
    old = old_gain(UNEQUAL)
    np.testing.assert_array_equal(migrate_gain(old, ~EVERYONE)(STATE), old(STATE))
