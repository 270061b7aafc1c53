from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.formation.graphs import GRAPHS, builtin_graph
from decomp_lqr_ros.formation.shapes import SHAPES, assignment, builtin_shape


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("count", [2, 3, 7, 12])
def test_shapes_are_centred_with_neighbours_a_spacing_apart(kind, count):
    slots = builtin_shape(kind, count, 3, 0.7).slots
    assert pdist(slots).min() == pytest.approx(0.7)
    np.testing.assert_allclose(slots.mean(0), 0, atol=1e-12)


def test_a_shape_tighter_than_the_safe_distance_is_refused():
    with pytest.raises(DecompLqrError, match=r"tighter than control\.safe_distance.*0\.2 m apart"):
        builtin_shape("line", 3, 2, 0.2).check_clearance(np.full(3, 0.15), "abc")


def test_the_assignment_is_the_best_of_all_permutations():
    positions, slots = np.random.default_rng(0).normal(size=(2, 6, 2))
    best = min(permutations(range(6)), key=lambda p: ((positions - slots[list(p)]) ** 2).sum())
    assert tuple(assignment(positions, slots)) == best


@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("count", [1, 2, 4, 11])
def test_graphs_are_connected_and_unweighted(kind, count):
    links = builtin_graph(kind, count).toarray()
    assert links.shape == (count, count)
    assert set(links.ravel()) <= {0, 1}
    assert nx.is_connected(nx.Graph(list(zip(*np.nonzero(links + np.eye(count)), strict=True))))
