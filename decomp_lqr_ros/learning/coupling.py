"""Agents that are coupled physically along the graph, as the machines of a power network are.

With ẋ = (I⊗A + G2⁻¹G1⊗C)x + (I⊗B)u, the modes still part, and mode k has the plant A + λₖC.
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

_AGENTS = 12  # that are screened
_SIGNIFICANT = 12.0  # times the share of the residual that chance explains
_AS_GOOD = 1.2  # times the residual's variance under a model for each agent
_ROUNDS = 30
_COLLINEAR = 1e-12


class CouplingScreen:
    """Tells at little cost whether a few agents' neighbours explain what one model does not."""

    def __init__(self, problem: Problem) -> None:
        self._some = slice(None, None, problem.N // _AGENTS + 1)
        self._n = problem.n
        G1 = problem.G1[self._some]
        self._G1 = G1 if sparse.issparse(G1) else np.ascontiguousarray(G1)
        self._gram: Array | float = 0.0

    def add(self, rows: Array) -> None:
        """Take in the rows that ``Windows`` has made."""
        own = rows[self._some]
        states = rows[..., : self._n].reshape(len(rows), -1)
        both = np.concatenate([(self._G1 @ states).reshape(*own.shape[:2], self._n), own], axis=2)
        self._gram = self._gram + transposed(both) @ both

    def is_suspect(self, windows: Windows) -> bool:
        """Whether the neighbours' states are significant regressors."""
        n = self._n
        p = windows.n + windows.m
        freedom = (windows.count[self._some] - 1).sum()
        if not isinstance(self._gram, np.ndarray) or freedom < 2 * (n + p):
            return False
        gram = centred_total(self._gram)
        with_them = least_squares(gram, n + p).squares
        without = least_squares(gram[n:, n:], p).squares
        chance = _SIGNIFICANT * n / (INDEPENDENT * freedom)
        inexact = without > EXACT * gram.diagonal()[n + p :]
        return bool((inexact & (with_them < np.exp(-chance) * without)).any())


@dataclass(frozen=True, eq=False)
class Coupled:
    """A, B and C, for the modes of a ``split``."""

    split: Decomposition
    A: Array
    B: Array
    C: Array

    @property
    def modes(self) -> Model:
        """Each mode's own plant."""
        A = self.A + self.split.groups[0].Phi * self.C
        return Model(A, np.broadcast_to(self.B, (len(A), *self.B.shape)))

    def __str__(self) -> str:
        C = np.array2string(self.C.round(4) + 0.0, suppress_small=True).replace("\n", "")
        return (
            "The agents are coupled along the graph, which is allowed for: the mode with the "
            f"eigenvalue λ has the plant A + λC, with C = {C}"
        )


def find_coupling(
    problem: Problem, pieces: Iterable[Trajectory], empty: Windows, alone: Windows
) -> Coupled | None:
    """The coupled plant, if it fits as well as a model for each agent does in the sums ``alone``.

    The modes' sums go into ``empty``.
    """
    split = decompose(problem)
    n = problem.n
    p = problem.n + problem.m
    for piece in pieces:
        empty.add(piece.transformed(split.T))
    gram = centred(empty.gram)
    lambdas = split.groups[0].Phi
    if np.ptp(lambdas) < 1e-9 * lambdas.max() or (empty.count - 1).sum() < 2 * (n + p):
        return None
    # Row k of the affine fit is [λₖ∫ξ, ∫ξ, ∫v, Δξ − what the trapezoid rule is known to add].
    lift = np.tile(np.eye(n + p + n, p + n, -n), (len(gram), 1, 1))
    lift[:, :n, :n] = lambdas * np.eye(n)
    known = np.zeros((len(gram), n, p))
    if _in_lockstep(gram, lift[:, : n + p], n, empty.step):
        return None
    for _ in range(_ROUNDS):
        lift[:, n + p :, :p] = -known
        fit = least_squares((lift @ gram @ transposed(lift)).sum(0), n + p)
        theta = fit.theta
        found = Coupled(split, theta[:, n : 2 * n], theta[:, 2 * n :], theta[:, :n])
        if not np.abs(np.linalg.eigvals(found.modes.A)).max() * empty.step < 2:
            return None
        before = known
        known = _trapezoid_error(found.modes, empty.step)
        if np.abs(known - before).max() <= 1e-12 * np.abs(theta).max():
            break
    own = centred(alone.gram)
    ours = fit.squares / diagonals(gram)[:, p:].sum(0) / (1 - (n + p) / (empty.count - 1).sum())
    theirs = least_squares(own, p).squares.sum(0) / diagonals(own)[:, p:].sum(0)
    theirs /= max(1 - p * len(own) / (alone.count - 1).sum(), 1e-9)
    return found if (ours < _AS_GOOD * theirs + EXACT).all() and (ours < theirs).any() else None


def _in_lockstep(gram: Array, regressors: Array, n: int, step: float) -> bool:
    """Whether the inputs follow from the states at each step's start, as under feedback alone.

    Feedback on the neighbours then cannot be told from a coupling.
    """
    at_start = regressors.copy()
    at_start[..., -n:] = -step / 2 * regressors[..., :n]
    sums = (at_start @ gram @ transposed(at_start)).sum(0)
    scale = np.sqrt(np.abs(sums.diagonal())) + 1e-300
    return bool(np.linalg.eigvalsh(sums / scale / scale[:, None])[0] < _COLLINEAR)


def _trapezoid_error(model: Model, step: float) -> Array:
    """The coefficients that the trapezoid rule sees for held inputs, less [A B]."""
    (F, G) = discretise(model.A, model.B, step)
    eye = np.eye(model.A.shape[-1])
    seen = np.linalg.solve(F + eye, np.concatenate([F - eye, G], axis=2)) * (2 / step)
    return seen - np.concatenate([model.A, model.B], axis=2)
