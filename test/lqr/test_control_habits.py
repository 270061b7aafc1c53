"""What python-control's users reach for, against its solution of the whole fleet."""

import control
import networkx as nx
import numpy as np
import pytest
from scipy import signal

from decomp_lqr_ros import (
    DecompLqrError,
    Gain,
    Problem,
    certify,
    cost,
    cost_matrix,
    learn,
    load_gain,
    poles,
    response,
    solve,
)
from decomp_lqr_ros.errors import IllPosedError
from support import definite, whole

RING = nx.cycle_graph(5)
L = nx.laplacian_matrix(RING).toarray()
A, B = np.array([[0, 1], [0, -0.5]]), np.array([[0], [2.0]])


def theirs(problem, A, B, dt=0):
    return (control.dlqr if dt else control.lqr)(*whole(problem, A, B))


def same_poles(ours, others):
    return np.abs(ours[:, None] - others).min(1).max() < 1e-5 and len(ours) == len(others)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_random_systems_give_its_gain_p_and_poles(seed, dt):
    rng = np.random.default_rng(seed)
    systems = [
        control.ss(rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.eye(3), 0, dt)
        for _ in range(4)
    ]
    systems = systems if seed % 3 == 0 else systems[:1] * 4
    problem = Problem(definite(rng, 4), definite(rng, 4), definite(rng, 3), definite(rng, 2))
    given = systems if seed % 3 == 0 else systems[0]
    K, P, E = theirs(problem, [s.A for s in systems], [s.B for s in systems], dt)
    gain, x0 = (
        solve(problem, given, decomposition=("congruence", "orthogonal")[seed % 2]),
        rng.normal(size=12),
    )
    assert gain.matrix() == pytest.approx(K, rel=1e-6, abs=1e-7)
    assert cost_matrix(problem, gain, given) == pytest.approx(P, rel=1e-6, abs=1e-6)
    assert cost(problem, gain, given, x0) == pytest.approx(x0 @ P @ x0)
    assert cost(problem, K, given) == pytest.approx(np.trace(P))
    assert same_poles(poles(problem, gain, given), E)
    assert certify(problem, gain, given).stable
    assert not certify(problem, -50 * K, given).stable
    t, (F, G, *_) = (
        0.1 * np.arange(30),
        whole(problem, [s.A for s in systems], [s.B for s in systems]),
    )
    expected = control.initial_response(control.ss(F - G @ K, G, np.eye(12), 0, dt), t, x0).states
    assert (
        pytest.approx(expected, abs=1e-6)
        == response(problem, gain, given, x0, t).x.reshape(30, 12).T
    )


def test_scipys_systems_and_a_dt_beside_matrices_are_the_same_and_the_file_keeps_it(tmp_path):
    problem = Problem.from_graph(RING, np.eye(2), 1)
    sampled = signal.StateSpace(A, B, np.eye(2), 0 * B).to_discrete(0.2)
    gain = solve(problem, sampled)
    assert gain.matrix() == pytest.approx(theirs(problem, sampled.A, sampled.B, 0.2)[0])
    assert (solve(problem, sampled.A, sampled.B, dt=0.2).matrix() == gain.matrix()).all()
    gain.save(tmp_path / "gain.npz")
    assert load_gain(tmp_path / "gain.npz").dt == 0.2
    delays = [certify(problem, gain, sampled, delay=0.2 * k).stable for k in (0, 1, 10)]
    assert delays == [
        certify(problem, gain, A, B, period=0.2, delay=0.2 * k).stable for k in (0, 1, 10)
    ]
    assert (delays[0], delays[-1]) == (True, False)


def test_numbers_a_flat_b_anchors_by_node_and_float32_are_taken_as_meant():
    graph = nx.relabel_nodes(RING, dict(enumerate("edcba")))
    meant = Problem(L + np.diag([0, 0, 0, 1, 0]), None, 3 * np.eye(2), [[2]])
    loose = Problem.from_graph(graph, 3, 2, anchor={"b": 1})
    assert solve(loose, A, B.ravel()).matrix() == pytest.approx(theirs(meant, A, B)[0])
    data = response(
        loose,
        solve(loose, A, B),
        A,
        B,
        np.ones((5, 2)),
        np.arange(0, 8, 0.02),
        probing=1,
        noise=1e-3,
    )
    assert cost(loose, learn(loose, data), A, B) == pytest.approx(
        np.trace(theirs(meant, A, B)[1]), rel=1e-4
    )
    Q0 = np.array([[1, 0.3], [np.nextafter(np.float32(0.3), np.float32(1)), 0.09]], np.float32)
    rough = Problem(meant.G1.astype(np.float32), None, Q0, 2)
    assert solve(rough, A, B).matrix() == pytest.approx(theirs(rough, A, B)[0], abs=1e-5)


@pytest.mark.parametrize("a, dt", [(-1, 0), (0.5, 0), (0.5, 1), (1.5, 1)])
def test_a_bare_laplacian_is_solved_where_a_stabilising_solution_exists(a, dt):
    problem = Problem(L, None, 1, 1)
    K, P, _ = theirs(problem, [[a]], [[1]], dt)
    assert solve(problem, a, 1, dt=dt).matrix() == pytest.approx(K, abs=1e-7)
    assert cost(problem, solve(problem, a, 1, dt=dt), a, 1, dt=dt) == pytest.approx(np.trace(P))


def test_integrators_are_offered_consensus_whose_gain_is_the_root_of_the_laplacian():
    problem, (values, vectors) = Problem(L, None, 1, 1), np.linalg.eigh(L)
    with pytest.raises(IllPosedError, match="consensus=True"):
        solve(problem, 0, 1)
    gain, root = (
        solve(problem, 0, 1, consensus=True),
        vectors * np.sqrt(values.round(12).clip(0)) @ vectors.T,
    )
    assert gain.matrix() == pytest.approx(root, abs=1e-9)
    assert cost_matrix(problem, gain, 0, 1) == pytest.approx(root, abs=1e-9)
    assert cost(problem, gain, 0, 1) == pytest.approx(np.trace(root))
    assert np.trace(root) < cost(problem, L, 0, 1) < np.inf
    assert response(problem, gain, 0, 1, np.arange(5), [0, 30]).x[-1] == pytest.approx(2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda p: solve(p, control.tf(1, [1, 1])), r"ss\(system\)"),
        (lambda p: solve(p, A), "B is missing"),
        (lambda p: solve(p, A, B, dt=0.1, hops=2), "continuous"),
        (lambda p: certify(p, solve(p, A, B), A, B, dt=0.1, delay=0.05), "multiple"),
        (lambda p: solve(p, np.diag([2, 0.5]), [0, 1], dt=1), "not controllable"),
        (lambda p: Problem.from_graph(nx.DiGraph([(0, 1), (1, 2)]), 1, 1), "to_undirected"),
        (lambda p: Problem.from_graph(RING, 1, 1, anchor={9: 1}), "no node"),
        (lambda p: response(p, solve(p, A, B), A, B, np.ones(10), [0, 2, 1]), "increase"),
        (
            lambda p: solve(Problem(np.eye(1000), None, 1, 1), np.eye(1000), np.ones(1000)),
            "limited",
        ),
    ],
)
def test_what_cannot_be_done_says_what_to_do(call, message):
    with pytest.raises(DecompLqrError, match=message):
        call(Problem.from_graph(RING, 1, 1))


def test_a_plain_matrix_is_a_gain_and_loads_from_the_files_that_people_make(tmp_path):
    K, x = np.kron(L + np.eye(5), [[1, 0.5]]), np.arange(10.0).reshape(5, 2)
    assert Gain(K)(x) == pytest.approx(-(K @ x.ravel())[:, None])
    np.save(tmp_path / "K.npy", K)
    np.savez(tmp_path / "K.npz", K=K)
    np.savetxt(tmp_path / "K.csv", K, delimiter=",")
    np.savetxt(tmp_path / "K.txt", K)
    Gain(K).save(tmp_path / "own.npz")
    (tmp_path / "excel.csv").write_text(
        (tmp_path / "K.csv").read_text().replace(",", ";").replace(".", ","), "utf-8-sig"
    )
    for path in tmp_path.iterdir():
        assert (load_gain(path).matrix() == K).all()
    (tmp_path / "K.csv").write_text("1,2\n3\n")
    with pytest.raises(DecompLqrError, match="line 2 has 1 numbers"):
        load_gain(tmp_path / "K.csv")


def test_a_discrete_gain_is_judged_at_its_own_sampling_time_and_loads_under_any_name(tmp_path):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    problem = Problem.from_graph(nx.cycle_graph(4), 1, 1)
    solve(problem, A, B, dt=0.1).save(tmp_path / "k.npy")
    gain, eye = load_gain(tmp_path / "k.npy"), np.eye(4)
    P = control.dlqr(
        np.kron(eye, A), np.kron(eye, B), np.kron(problem.G1.toarray(), np.eye(2)), eye
    )[1]
    assert cost(problem, gain, A, B) == pytest.approx(np.trace(P))
    assert certify(problem, gain, A, B).stable
    assert cost(problem, gain, A, B, dt=0) == np.inf
