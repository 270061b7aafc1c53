import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import decomp_lqr_ros
from decomp_lqr_ros import DecompLqrError, Problem, solve
from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.wellposed import uncontrollable_modes, unobservable_modes
from support import definite, full_riccati, paper_problem, point_mass, relative_error

EYE = np.eye(2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("name", ["G1", "G2", "Q0", "R0"])
@pytest.mark.parametrize(
    ("matrix", "text"),
    [
        (np.ones((2, 3)), r"square matrix, but has shape \(2, 3\)"),
        ([[2, 1], [0, 2]], r"symmetric, but entry \[0, 1\] is 1"),
        ([[1, 0], [0, np.nan]], "finite"),
        ([[1, 2], [2, 1]], "definite, but its smallest eigenvalue is -1"),
        (1j * EYE, "real numbers"),
    ],
)
def test_a_bad_matrix_is_named(form, name, matrix, text):
    with pytest.raises(DecompLqrError, match=f"{name} must .*{text}"):
        Problem(**{"G1": EYE, "G2": EYE, "Q0": EYE, "R0": EYE, name: form(matrix)})


def test_sizes_that_disagree_are_named():
    with pytest.raises(DecompLqrError, match=r"G2 must have shape \(2, 2\)"):
        Problem(EYE, np.eye(3), EYE, EYE)
    with pytest.raises(DecompLqrError, match=r"B must have shape \(4, 2\) or \(6, 4, 2\)"):
        solve(paper_problem(6), np.eye(4), np.ones((4, 3)))


@pytest.mark.parametrize("count", [5, 200])
def test_theorem_5_a_bare_laplacian_is_refused_with_the_remedy(count):
    with pytest.raises(IllPosedError, match=r"Theorem 5.*Add an anchor"):
        solve(Problem.from_graph(nx.cycle_graph(count), EYE, EYE, anchor=0), 0 * EYE, EYE)


def test_each_connected_part_needs_an_anchor():
    graph = nx.Graph([(0, 1), (2, 3)])
    assert Problem.from_graph(graph, EYE, EYE, anchor=[1, 0, 0, 1]).N == 4
    with pytest.raises(IllPosedError, match="each connected part"):
        solve(Problem.from_graph(graph, EYE, EYE, anchor=[1, 1, 0, 0]), 0 * EYE, EYE)


def test_a_weighted_graph_gives_anchor_plus_laplacian():
    problem = Problem.from_graph(nx.Graph([("a", "b", {"weight": 2}), ("b", "c")]), 1, 1)
    assert problem.G1.toarray().tolist() == [[2.5, -2, 0], [-2, 3.5, -1], [0, -1, 1.5]]


def test_theorem_6_a_cluster_inherits_controllability_and_observability():
    A, B = point_mass()
    Phi, eye = definite(np.random.default_rng(0), 3), np.eye(3)
    assert not uncontrollable_modes(np.kron(eye, A), np.kron(eye, B)).size
    assert not unobservable_modes(np.kron(eye, A), np.kron(Phi, np.diag([1, 1, 0, 0]))).size


@pytest.mark.parametrize(
    ("A", "B", "Q0", "text"),
    [
        (np.diag([2, -1]), [[0], [1]], EYE, "eigenvalue 2 .* not controllable"),
        ([[0, 1], [0, -1]], [[0], [1]], np.diag([0, 1]), "eigenvalue 0 .* not observable"),
        (np.eye(2) * [1, -1], [[[1], [1]], [[0], [1]]], EYE, "of agent 1 is not stabilisable"),
    ],
)
def test_theorem_6_the_mode_at_fault_is_named(A, B, Q0, text):
    with pytest.raises(IllPosedError, match=text):
        solve(Problem(EYE, None, Q0, 1), A, B)


def test_a_stabilisable_plant_with_a_semidefinite_weight_is_solved():
    problem = Problem.from_graph(nx.path_graph(4), np.diag([1, 0]), 1)
    A, B = np.diag([1.0, -2]), np.array([[1.0], [0]])
    assert relative_error(solve(problem, A, B).matrix(), full_riccati(problem, A, B)[0]) < 1e-8


@pytest.mark.parametrize(
    ("name", "others"), [("solve", 2), ("cost", 3), ("certify", 3), ("learn", 1), ("decompose", 0)]
)
def test_a_first_argument_that_is_no_problem_is_named(name, others):
    with pytest.raises(DecompLqrError, match="must be a Problem, but is of type ndarray"):
        getattr(decomp_lqr_ros, name)(*[np.eye(2)] * (1 + others))
