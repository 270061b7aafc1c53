"""How far from optimal a learned gain can be, on any plant that its data cannot rule out."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import IllPosedError, InputError, TooLargeError
from decomp_lqr_ros.lqr.closed_loop import in_modes
from decomp_lqr_ros.lqr.clusters import optimal_gains
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet, NoSet
from decomp_lqr_ros.lqr.confidence.small_gain import enclosing, has_small_gain
from decomp_lqr_ros.lqr.confidence.worst_case import (
    ROUNDING,
    GapsAndSlopes,
    ParallelLoops,
    climbed,
    feedback,
    worst_points,
)
from decomp_lqr_ros.lqr.couplings import Coupling
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.matrices import Array, as_finite, block_diagonal
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.discrete import discrete_gains
from decomp_lqr_ros.lqr.problem import Problem, check_problem

CONFIDENCE = 0.99
"""The confidence at which a fleet states its guarantee."""

MAX_WHOLE_STATES = 1600
"""States n·N up to which a loop that does not split into modes gets a guarantee."""

_SAMPLED_MODES = 6  # that stand for all of them, until the worst plant is nearly found
_SAMPLED_ROBOTS = 12  # that stand for all of them in a forecast
_NEGLIGIBLE = 1e-7  # of the largest weight, up to which the modes count as independent
_NOT_LEARNED = (
    "The gain carries no confidence set: it was not learned, or an earlier release saved it"
)
_NOT_PROVED = "The gain cannot be shown to stabilise every plant that fits the data"
_LINEAR = "The plant is linear and does not change, and its noise is white."
_ONE_MODEL = "The robots share one model, as the data show no difference between them."
_A_MODEL_EACH = "Each robot has its own model, and those scatter about the fleet's as a normal law."


@dataclass(frozen=True)
class Guarantee:
    """What can be promised of a learned gain.

    Attributes:
        stable: Whether the gain is proved to stabilise every plant in the confidence set.
        gap: A bound on its cost over the optimal one, less 1. It is ``inf`` if it is not stable.
        confidence: The probability that the set holds the true plant.
        reason: Why there is no guarantee, if there is none.
        assumes: What the guarantee rests on, if there is one.
    """

    stable: bool
    gap: float
    confidence: float
    reason: str = ""
    assumes: str = ""

    def plain(self) -> dict[str, Any]:
        """Return the guarantee as a run's JSON files have it."""
        return {
            "stable": self.stable,
            "gap": self.gap if self.stable else None,
            "confidence": self.confidence,
            "statement": str(self),
            "assumes": self.assumes,
        }

    def __str__(self) -> str:
        if self.reason:
            return f"no guarantee. {self.reason}"
        percent = max(100 * self.gap, 0.001)
        # A bound is rounded up, to two significant digits.
        unit = 10.0 ** (math.floor(math.log10(percent)) - 1)
        rounded_up = math.ceil(round(percent / unit, 6)) * unit
        return f"within {rounded_up:g} % of optimal, at {100 * self.confidence:g} % confidence"


def guarantee(problem: Problem, gain: Gain, confidence: float = CONFIDENCE) -> Guarantee:
    """Return what a learned ``gain`` does on the worst plant in its data's confidence set.

    Stability is proved for the whole set. The gap, by trace P, is the largest that a search of the
    set finds. A gain that has no set, or whose data no model fits, gets a reason in their place.
    """
    check_problem(problem)
    confidence = _as_confidence(confidence)
    if not (isinstance(gain, Gain) and gain.evidence):
        return no_guarantee(_NOT_LEARNED, confidence)
    _, m, n = gain.shape
    problem = problem.sized(n, m)
    as_gain(gain, problem.N, problem.n, problem.m)
    plants = gain.evidence.plants()
    if isinstance(plants, NoSet):
        return no_guarantee(plants.reason, confidence)
    try:
        gap = _largest_gap(problem, gain, plants, plants.directions(confidence))
    except TooLargeError as error:
        return no_guarantee(str(error), confidence)
    if gap == np.inf:
        return no_guarantee(_NOT_PROVED, confidence)
    assumes = f"{_LINEAR} {_A_MODEL_EACH if plants.centre.mixed else _ONE_MODEL}"
    return Guarantee(stable=True, gap=gap + ROUNDING, confidence=confidence, assumes=assumes)


def no_guarantee(reason: str, confidence: float = CONFIDENCE) -> Guarantee:
    """Return the result for a gain of which nothing can be promised."""
    return Guarantee(stable=False, gap=np.inf, confidence=confidence, reason=reason)


def forecast(problem: Problem, plants: ConfidenceSet, robots: Array) -> float:
    """Estimate the gap that would be guaranteed for the optimal gain of the set's centre.

    The set is that of the ``robots`` with these indices. Each is taken as a loop of its own, so
    this is quick for a fleet of any size.
    """
    models = np.arange(len(plants.errors))
    some = models[:: len(models) // _SAMPLED_ROBOTS + 1]
    theta = plants.theta[some]
    try:
        loops = _own_loops(problem, robots[some], theta, dt=0.0)
    except IllPosedError:
        return np.inf
    gaps, _ = worst_points(loops.gaps, theta, plants.directions(CONFIDENCE)[some])
    return float(gaps.mean())


def _as_confidence(value: Any) -> float:
    confidence = as_finite("confidence", value)
    if confidence.ndim or not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.99, but is {value!r}")
    return float(confidence)


def _largest_gap(problem: Problem, gain: Gain, plants: ConfidenceSet, directions: Array) -> float:
    """Return the gap on the worst plant, or ``inf`` if stability cannot be proved for all.

    A cheap stand-in for the fleet finds the point z from which the exact search sets out.
    """
    theta = plants.theta
    E, C = enclosing(directions)
    if modes := _mode_loops(problem, gain, plants):
        if not _is_robust(modes, theta[0], E[0], C[0]):
            return np.inf
        stand_in = _sample_of(modes)
        exact_gaps: GapsAndSlopes = modes.gaps
    else:
        whole = _whole_loop(problem, gain)
        fleet_E = block_diagonal(np.broadcast_to(E, (problem.N, *E.shape[1:])))
        if not _is_robust(whole, _of_fleet(theta, problem), fleet_E, _of_fleet(C, problem)):
            return np.inf
        stand_in = _own_loops(problem, np.arange(len(theta)), theta, gain.dt)
        exact_gaps = _gaps_by_robot(whole, problem)
    _, z = worst_points(stand_in.gaps, theta, directions)
    gaps, _ = climbed(exact_gaps, theta, directions, z)
    return float(gaps.max())


def _is_robust(loops: ParallelLoops, theta: Array, E: Array, C: Array) -> bool:
    """Return whether the loops are stable on every plant theta + E·F·C with ‖F‖ ≤ 1."""
    if not loops.are_stable(theta):
        return False
    return has_small_gain(loops.closed(theta), E, C @ feedback(loops.K), loops.dt)


def _mode_loops(problem: Problem, gain: Gain, plants: ConfidenceSet) -> ParallelLoops | None:
    """Return a loop for each mode, if the robots are identical and T splits the problem fully."""
    modal = in_modes(gain, plants.centre)
    if modal is None or len(modal.stacks[0]) < problem.N:
        return None
    phi = _mode_weights(problem.G1, modal.T_inv)
    psi = _mode_weights(problem.G2, modal.T_inv)
    if phi is None or psi is None:
        return None
    return ParallelLoops(
        K=modal.stacks[0],
        Q=phi[:, None, None] * problem.Q0,
        R=psi[:, None, None] * problem.R0,
        shares=np.einsum("ki,ki->k", modal.T, modal.T),
        dt=gain.dt,
    )


def _mode_weights(G: Coupling, T_inv: Array) -> Array | None:
    """Return the diagonal of T⁻ᵀ G T⁻¹, or None if that matrix is not diagonal."""
    weighted = G @ T_inv
    diagonal = np.einsum("ik,ik->k", T_inv, weighted)
    # A product with one irregular vector shows the other entries without forming them.
    probe = np.cos(np.arange(len(T_inv)) ** 2)
    off_diagonal = T_inv.T @ (weighted @ probe) - diagonal * probe
    if np.abs(off_diagonal).max() > _NEGLIGIBLE * np.abs(diagonal).max():
        return None
    return diagonal.clip(0)


def _sample_of(modes: ParallelLoops) -> ParallelLoops:
    """Return the middle one of each of a few runs of modes, with the share of the whole run."""
    runs = np.array_split(np.arange(len(modes.K)), min(_SAMPLED_MODES, len(modes.K)))
    middles = [run[len(run) // 2] for run in runs]
    shares = np.array([modes.shares[run].sum() for run in runs])
    return replace(modes, K=modes.K[middles], Q=modes.Q[middles], R=modes.R[middles], shares=shares)


def _whole_loop(problem: Problem, gain: Gain) -> ParallelLoops:
    """Return the whole fleet as one loop. Raises ``TooLargeError`` for a large fleet."""
    if problem.N * problem.n > MAX_WHOLE_STATES:
        raise TooLargeError(
            f"A guarantee for unequal robots is limited to {MAX_WHOLE_STATES // problem.n} of "
            f"them, and this fleet has {problem.N}"
        )
    Q, R = problem.weights()
    return ParallelLoops(K=gain.matrix()[None], Q=Q[None], R=R[None], shares=np.ones(1), dt=gain.dt)


def _own_loops(problem: Problem, robots: Array, theta: Array, dt: float) -> ParallelLoops:
    """Return each of the ``robots`` alone, with its own weights and its own optimal gain."""
    n = problem.n
    Q = problem.G1.diagonal()[robots, None, None] * problem.Q0
    R = problem.G2.diagonal()[robots, None, None] * problem.R0
    A = theta[..., :n]
    B = theta[..., n:]
    if dt:
        K = np.array([discrete_gains(A[k], B[k], Q[[k]], R[[k]])[0] for k in range(len(theta))])
    else:
        K = optimal_gains(A, B, Q, R, model=Model(A, B), Q0=problem.Q0)
    return ParallelLoops(K=K[:, None], Q=Q[:, None], R=R[:, None], shares=np.ones(1), dt=dt)


def _of_fleet(stack: Array, problem: Problem) -> Array:
    """Join matrices that act on a robot's (x, u) into one that acts on the fleet's (x, u)."""
    each = np.broadcast_to(stack, (problem.N, *stack.shape[1:]))
    n = problem.n
    return np.hstack([block_diagonal(each[..., :n]), block_diagonal(each[..., n:])])


def _gaps_by_robot(whole: ParallelLoops, problem: Problem) -> GapsAndSlopes:
    """Return the whole fleet's gap as a function of its robots' plants, or of their shared one."""
    N = problem.N
    n = problem.n

    def gaps(theta: Array) -> tuple[Array, Array]:
        gap, slope = whole.gaps(_of_fleet(theta, problem))
        # A robot's own coefficients are the diagonal blocks of the fleet's A and B.
        by_A = np.einsum("kikj->kij", slope[:, : N * n].reshape(N, n, N, -1))
        by_B = np.einsum("kikj->kij", slope[:, N * n :].reshape(N, n, N, -1))
        slopes = np.concatenate([by_A, by_B], axis=2)
        if len(theta) == 1:
            slopes = slopes.sum(0, keepdims=True)
        return np.full(len(theta), gap), slopes

    return gaps
