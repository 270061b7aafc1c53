"""Plants, data and reference answers for the tests, made with SciPy and not with the package."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import linalg, sparse

from decomp_lqr_ros import Problem, Trajectory


def point_mass(mass=1.0, drag=1.0, dimensions=2):
    eye = np.eye(dimensions)
    return np.kron([[0, 1], [0, -drag / mass]], eye), np.kron([[0], [1 / mass]], eye)


def point_masses(count, spread, seed):
    values = 1 + spread * np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    A, B = zip(*(point_mass(*pair) for pair in values), strict=True)
    return np.array(A), np.array(B)


def paper_problem(count=100, seed=0):
    graph = nx.connected_watts_strogatz_graph(count, min(4, count - 1), 0.3, seed=seed)
    return Problem.from_graph(graph, np.eye(4), np.eye(2))


def definite(rng, size):
    factor = rng.standard_normal((size, size))
    return factor @ factor.T / size + 0.3 * np.eye(size)


def whole(problem, A, B):
    """The fleet's A, B, Q and R."""
    A, B = (linalg.block_diag(*np.broadcast_to(M, (problem.N, *np.shape(M)[-2:]))) for M in (A, B))
    G1, G2 = (G.toarray() if sparse.issparse(G) else G for G in (problem.G1, problem.G2))
    return A, B, np.kron(G1, problem.Q0), np.kron(G2, problem.R0)


def full_riccati(problem, A, B):
    A, B, Q, R = whole(problem, A, B)
    P = linalg.solve_continuous_are(A, B, Q, R)
    return np.linalg.solve(R, B.T @ P), P


def full_cost(problem, K, A, B):
    """The matrix P of any gain."""
    A, B, Q, R = whole(problem, A, B)
    return linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K)


def relative_error(found, expected):
    return np.linalg.norm(found - expected, 2) / np.linalg.norm(expected, 2)


def record(
    A, B, count, seconds=5.0, *, seed=0, period=0.02, noise=(0, 0), feedback=None, probe=1.0,
    jitter=0.0, limit=np.inf, fastest=6.0, white=0.0,
):  # fmt: skip
    """Closed-loop data: noisy feedback plus sinusoids, held between exact steps."""
    rng = np.random.default_rng(seed)
    n, m = np.shape(B)[-2:]
    A, B = np.broadcast_to(A, (count, n, n)), np.broadcast_to(B, (count, n, m))
    if feedback is None:
        feedback = np.kron([[0.5, 0.5]], np.eye(m))
    joint = np.zeros((count, n + m, n + m))
    joint[:, :n] = np.concatenate([A, B], axis=2)
    lengths = period * (1 + jitter * np.array([-1, 0, 1]))
    steps = {h: np.array([linalg.expm(M * h)[:n] for M in joint]) for h in set(lengths)}
    durations = rng.choice(lengths, round(seconds / period) + 1)
    t = np.cumsum(durations) - durations
    frequencies = rng.uniform(fastest / 12, fastest, (8, count, m))
    phases = rng.uniform(0, 2 * np.pi, frequencies.shape)
    sigma = np.repeat(noise, n // 2) if any(noise) else 0
    state, xs, us = rng.uniform(-0.5, 0.5, (count, n)), [], []
    for now, h in zip(t, durations, strict=True):
        seen = state + sigma * rng.standard_normal(state.shape)
        u = probe * np.sin(frequencies * now + phases).sum(0) / 2 - seen @ feedback.T
        if white:
            u += white * rng.standard_normal(u.shape)
        xs.append(seen)
        us.append(u.clip(-limit, limit))
        state = np.einsum("aij,aj->ai", steps[h], np.hstack([state, us[-1]]))
    return Trajectory(t, xs, us)


def published_plants():
    """Plants with published solutions, by name. Each entry's ``source`` cites it."""
    plants = json.loads((Path(__file__).parent / "lqr" / "published_plants.json").read_text())
    return {
        plant["name"]: {k: v if isinstance(v, str) else np.array(v) for k, v in plant.items()}
        for plant in plants
    }


def hidden_blocks(rng, sizes):
    """G1 and G2 with blocks of these sizes, behind a random rotation."""
    rotation = np.linalg.qr(rng.standard_normal((sum(sizes),) * 2))[0]
    pair = (linalg.block_diag(*(definite(rng, size) for size in sizes)) for _ in range(2))
    return [rotation @ G @ rotation.T for G in pair]
