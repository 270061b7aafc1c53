"""Agents that are coupled physically along the graph, as the machines of a power network are.

With ẋ = (I⊗A + G2⁻¹G1⊗C)x + (I⊗B)u, the modes are still independent, and mode k has the plant
A + λₖC. Below, p = n + m is the number of regressors of one uncoupled agent.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from decomp_lqr_ros.learning.least_squares import centred, centred_total, least_squares
from decomp_lqr_ros.learning.timing import EXACT
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import INDEPENDENT, Windows
from decomp_lqr_ros.lqr.decomposition import Decomposition, decompose
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.sampled import discretise

_SCREENED_AGENTS = 12
_SIGNIFICANT = 12.0  # times the share of the residual that chance explains
_AS_GOOD = 1.2  # times the residual's variance under a model for each agent
_MOST_ROUNDS = 30  # of correcting the fit for the trapezoid rule's error
_COLLINEAR = 1e-12  # the least eigenvalue of independent regressors' correlation matrix


class CouplingScreen:
    """A cheap test of whether a few agents' neighbours explain what one model does not."""

    def __init__(self, problem: Problem) -> None:
        self._agents = slice(None, None, problem.N // _SCREENED_AGENTS + 1)
        self._n = problem.n
        G1 = problem.G1[self._agents]
        self._G1 = G1 if sparse.issparse(G1) else np.ascontiguousarray(G1)
        self._gram: Array | None = None

    def add(self, rows: Array) -> None:
        """Take in the rows that ``Windows.add`` returns, with G1·∫x put in front of each."""
        own = rows[self._agents]
        states = rows[..., : self._n].reshape(len(rows), -1)
        neighbours = (self._G1 @ states).reshape(*own.shape[:2], self._n)
        extended = np.concatenate([neighbours, own], axis=2)
        gram = transposed(extended) @ extended
        self._gram = gram if self._gram is None else self._gram + gram

    def is_suspect(self, windows: Windows) -> bool:
        """Return whether the neighbours' states are significant regressors."""
        n = self._n
        p = windows.n + windows.m
        freedom = (windows.count[self._agents] - 1).sum()
        if self._gram is None or freedom < 2 * (n + p):
            return False
        gram = centred_total(self._gram)
        with_neighbours = least_squares(gram, n + p).squares
        without = least_squares(gram[n:, n:], p).squares
        chance = _SIGNIFICANT * n / (INDEPENDENT * freedom)
        inexact = without > EXACT * gram.diagonal()[n + p :]
        return bool((inexact & (with_neighbours < np.exp(-chance) * without)).any())


@dataclass(frozen=True, eq=False)
class Coupled:
    """The A, B and C of coupled agents, fitted to the ``windows`` of the modes of a ``split``."""

    split: Decomposition
    windows: Windows
    A: Array
    B: Array
    C: Array

    @property
    def modes(self) -> Model:
        """Each mode's own plant, with A + λC in the place of A."""
        A = self.A + self.split.groups[0].Phi * self.C
        return Model(A, np.broadcast_to(self.B, (len(A), *self.B.shape)))

    def __str__(self) -> str:
        C = np.array2string(self.C.round(4) + 0.0, suppress_small=True).replace("\n", "")
        return (
            "The agents are coupled along the graph, which is allowed for: the mode with the "
            f"eigenvalue λ has the plant A + λC, with C = {C}"
        )


def find_coupling(
    problem: Problem, pieces: Iterable[Trajectory], windows: Windows, rival: Windows
) -> Coupled | None:
    """Return the coupled plant, or None if a model for each uncoupled agent fits better.

    Args:
        problem: The problem, along whose graph the agents may be coupled.
        pieces: The agents' data.
        windows: Empty windows, which take in the modes' data.
        rival: The agents' own windows, to which the uncoupled models are fitted.
    """
    split = decompose(problem)
    n = problem.n
    p = problem.n + problem.m
    for piece in pieces:
        windows.add(piece.transformed(split.T))
    gram = centred(windows.gram)
    lambdas = split.groups[0].Phi
    freedom = (windows.count - 1).sum()
    if np.ptp(lambdas) < 1e-9 * lambdas.max() or freedom < 2 * (n + p):
        return None
    # This turns mode k's row [∫ξ, ∫v, Δξ] into [λₖ∫ξ, ∫ξ, ∫v, Δξ], which is linear in [C A B].
    extend = np.tile(np.eye(n + p + n, p + n, -n), (len(gram), 1, 1))
    extend[:, :n, :n] = lambdas * np.eye(n)
    if _in_lockstep(gram, extend[:, : n + p], n, windows.step):
        return None

    # The trapezoid rule's error depends on the plant, so the two are found in turn.
    rule_error = np.zeros((len(gram), n, p))
    for _ in range(_MOST_ROUNDS):
        extend[:, n + p :, :p] = -rule_error
        fit = least_squares((extend @ gram @ transposed(extend)).sum(0), n + p)
        C, A, B = np.split(fit.theta, [n, 2 * n], axis=1)
        coupled = Coupled(split, windows, A=A, B=B, C=C)
        fastest_pole = np.abs(np.linalg.eigvals(coupled.modes.A)).max()
        if not fastest_pole * windows.step < 2:  # the samples cannot show so fast a plant
            return None
        previous = rule_error
        rule_error = _trapezoid_error(coupled.modes, windows.step)
        if np.abs(rule_error - previous).max() <= 1e-12 * np.abs(fit.theta).max():
            break

    unexplained = fit.squares / diagonals(gram)[:, p:].sum(0) / (1 - (n + p) / freedom)
    by_rival = _unexplained_by_own_models(rival)
    nowhere_worse = (unexplained < _AS_GOOD * by_rival + EXACT).all()
    return coupled if nowhere_worse and (unexplained < by_rival).any() else None


def _unexplained_by_own_models(windows: Windows) -> Array:
    """Return the share ``(n,)`` of each state's squared changes that a model per agent leaves."""
    p = windows.n + windows.m
    gram = centred(windows.gram)
    share = least_squares(gram, p).squares.sum(0) / diagonals(gram)[:, p:].sum(0)
    freedom_left = 1 - p * len(gram) / (windows.count - 1).sum()
    return share / max(freedom_left, 1e-9)


def _in_lockstep(gram: Array, regressors: Array, n: int, step: float) -> bool:
    """Return whether the inputs follow from the states at each step's start, as under feedback.

    Feedback on the neighbours then cannot be told from a coupling.
    """
    at_start = regressors.copy()
    at_start[..., -n:] = -step / 2 * regressors[..., :n]
    sums = (at_start @ gram @ transposed(at_start)).sum(0)
    scale = np.sqrt(np.abs(sums.diagonal())) + 1e-300
    return bool(np.linalg.eigvalsh(sums / scale / scale[:, None])[0] < _COLLINEAR)


def _trapezoid_error(model: Model, step: float) -> Array:
    """Return the coefficients that the trapezoid rule gives for held inputs, less [A B]."""
    A_d, B_d = discretise(model.A, model.B, step)
    eye = np.eye(model.A.shape[-1])
    apparent = np.linalg.solve(A_d + eye, np.concatenate([A_d - eye, B_d], axis=2)) * (2 / step)
    return apparent - np.concatenate([model.A, model.B], axis=2)
