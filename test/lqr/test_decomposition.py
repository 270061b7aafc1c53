import networkx as nx
import numpy as np
import pytest
from scipy import linalg

from decomp_lqr_ros import DecompLqrError, Problem, decompose
from decomp_lqr_ros.lqr.orthogonal import algorithm_1
from support import definite, hidden_blocks


def orthogonal(G1, G2):
    split = decompose(Problem(G1, G2, 1, 1), "orthogonal")
    assert np.allclose(split.T @ split.T.T, np.eye(len(split.T)), atol=1e-9)
    assert split.residual < 1e-8
    return split


@pytest.mark.parametrize("repeated", [False, True])
def test_hidden_blocks_come_back(repeated):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, 6, rng.integers(1, 5)).tolist()
        copies = int(rng.integers(2, 4)) if repeated else 1
        turn = np.linalg.qr(rng.standard_normal((copies * sum(sizes),) * 2))[0]
        pair = (turn @ np.kron(np.eye(copies), G) @ turn.T for G in hidden_blocks(rng, sizes))
        assert orthogonal(*pair).sizes == sorted(sizes * copies)


def test_theorem_1_the_cost_is_a_sum_over_clusters():
    rng = np.random.default_rng(0)
    pair, x = hidden_blocks(rng, [2, 2, 2]), rng.random(6)
    split = orthogonal(*pair)
    xi, (group,) = (split.T @ x).reshape(3, 2), split.groups
    for G, blocks in zip(pair, (group.Phi, group.Psi), strict=True):
        assert np.einsum("ci,cij,cj", xi, blocks, xi) == pytest.approx(x @ G @ x)


def test_theorem_2_the_subspaces_are_invariant_under_both():
    pair = hidden_blocks(np.random.default_rng(1), [3, 4])
    for basis in orthogonal(*pair).subspaces:
        assert all(np.allclose(G @ basis, basis @ basis.T @ G @ basis) for G in pair)


def test_corollary_1_a_common_eigenvector_splits_off():
    graphs = nx.path_graph(6), nx.Graph([(0, 2), (1, 2), (3, 0), (4, 5), (4, 1), (4, 2)])
    split = orthogonal(*(Problem.from_graph(graph, 1, 1).G1 for graph in graphs))
    assert split.decomposable
    assert any(np.allclose(np.abs(basis), 6**-0.5) for basis in split.subspaces)


def test_theorem_3_and_algorithm_1_partition_the_eigenvectors():
    pair = hidden_blocks(np.random.default_rng(2), [2, 3])
    bases = sorted(algorithm_1(*(np.linalg.eigh(G)[1].T for G in pair)), key=np.size)
    assert [basis.shape[1] for basis in bases] == [2, 3]
    assert all(np.allclose(bases[0].T @ G @ bases[1], 0) for G in pair)


@pytest.mark.parametrize("graph", [nx.cycle_graph(12), nx.grid_2d_graph(5, 5), nx.star_graph(9)])
def test_theorem_4_commuting_pairs_split_completely_though_eigenvalues_repeat(graph):
    G1 = Problem.from_graph(graph, 1, 1).G1.toarray()
    assert np.diff(np.linalg.eigvalsh(G1)).min() < 1e-12
    assert all(orthogonal(G1, G2).completely_decomposable for G2 in (None, G1 @ G1))


def test_two_identical_teams_give_two_clusters():
    rng = np.random.default_rng(3)
    teams = (linalg.block_diag(*[definite(rng, 4)] * 2) for _ in range(2))
    assert orthogonal(*teams).sizes == [4, 4]


def test_a_star_with_a_dearer_hub_keeps_one_pair_together():
    G1 = Problem.from_graph(nx.star_graph(6), 1, 1).G1
    assert orthogonal(G1, np.diag([3.0] + [1] * 6)).sizes == [1] * 5 + [2]


def test_congruence_splits_a_pair_that_no_rotation_does():
    G1, G2 = hidden_blocks(np.random.default_rng(4), [7])
    assert not orthogonal(G1, G2).decomposable
    split = decompose(Problem(G1, G2, 1, 1))
    assert split.sizes == [1] * 7
    assert np.allclose(split.T.T @ split.T, G2)
    assert np.allclose(split.T_inv.T @ G1 @ split.T_inv, np.diag(linalg.eigvalsh(G1, G2)))


def test_an_unknown_method_lists_the_choices():
    with pytest.raises(DecompLqrError, match="congruence, orthogonal"):
        decompose(Problem(1, None, 1, 1), "schur")
