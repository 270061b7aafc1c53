"""How far from optimal a learned gain can be, on any plant that its data cannot rule out."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import IllPosedError, InputError, TooLargeError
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
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.loops import in_modes
from decomp_lqr_ros.lqr.matrices import Array, as_finite, block_diagonal
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.discrete import discrete_gains
from decomp_lqr_ros.lqr.problem import Problem, check_problem

CONFIDENCE = 0.99
"""The confidence at which a fleet states its guarantee."""

MAX_WHOLE_STATES = 1600
"""States n·N up to which a loop that does not split into modes gets a guarantee."""

_MODES = 6  # that stand for all of them, until the worst plant is nearly found
_ROBOTS = 12  # that stand for all of them in a forecast
_NOT_LEARNED = (
    "The gain carries no confidence set: it was not learned, or an earlier release saved it"
)
_NOT_PROVED = "The gain cannot be shown to stabilise every plant that fits the data"
_LINEAR = "The plant is linear and does not change, and its noise is white."
_ONE_MODEL = "The robots share one model, as the data show no difference between them."
_A_MODEL_EACH = "Each robot has its own model, and those scatter about the fleet's as a normal law."


@dataclass(frozen=True)
class Guarantee:
    """At this ``confidence``, whether a gain is ``stable``, and a bound on its ``gap``.

    The gap is a fraction. Where it is ``inf``, ``reason`` says why, and elsewhere ``assumes`` says
    what it rests on.
    """

    stable: bool
    gap: float
    confidence: float
    reason: str = ""
    assumes: str = ""

    def plain(self) -> dict[str, Any]:
        """The guarantee as a run's files have it."""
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
        unit = 10.0 ** (math.floor(math.log10(percent)) - 1)
        rounded_up = math.ceil(round(percent / unit, 6)) * unit
        return f"within {rounded_up:g} % of optimal, at {100 * self.confidence:g} % confidence"


def guarantee(problem: Problem, gain: Gain, confidence: float = CONFIDENCE) -> Guarantee:
    """What a learned ``gain`` does on the worst plant in the confidence set that its data leave.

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
    """The answer where nothing can be promised."""
    return Guarantee(stable=False, gap=np.inf, confidence=confidence, reason=reason)


def forecast(problem: Problem, plants: ConfidenceSet, robots: Array) -> float:
    """About the gap that the optimal gain for the set's centre would be guaranteed.

    The set is that of some ``robots``. Each is taken as a loop of its own, so this is quick for
    a fleet of any size.
    """
    models = np.arange(len(plants.errors))
    some = models[:: len(models) // _ROBOTS + 1]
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
    """The gap on the worst plant, or ``inf`` if stability cannot be proved for all."""
    theta = plants.theta
    E, C = enclosing(directions)
    if modes := _modes(problem, gain, plants):
        if not _is_robust(modes, theta[0], E[0], C[0]):
            return np.inf
        _, z = worst_points(_a_few_of(modes).gaps, theta, directions)
        return float(climbed(modes.gaps, theta, directions, z)[0].max())
    whole = _whole_loop(problem, gain)
    N = problem.N
    fleet_E = block_diagonal(np.broadcast_to(E, (N, *E.shape[1:])))
    if not _is_robust(whole, _of_fleet(theta, problem), fleet_E, _of_fleet(C, problem)):
        return np.inf
    own = _own_loops(problem, np.arange(len(theta)), theta, gain.dt)
    _, z = worst_points(own.gaps, theta, directions)
    return float(climbed(_by_robot(whole, problem), theta, directions, z)[0].max())


def _is_robust(loops: ParallelLoops, theta: Array, E: Array, C: Array) -> bool:
    """Whether the loops are stable on every plant theta + E·F·C with ‖F‖ ≤ 1."""
    if not loops.are_stable(theta):
        return False
    return has_small_gain(loops.closed(theta), E, C @ feedback(loops.K), loops.dt)


def _modes(problem: Problem, gain: Gain, plants: ConfidenceSet) -> ParallelLoops | None:
    """A loop for each mode, if the robots are identical and the gain's T splits this problem."""
    modal = in_modes(gain, plants.centre)
    if modal is None or len(modal.stacks[0]) < problem.N:
        return None
    W = modal.T_inv
    probe = np.cos(np.arange(problem.N) ** 2)
    weights = []
    for G in (problem.G1, problem.G2):
        weighted = G @ W
        diagonal = np.einsum("ik,ik->k", W, weighted)
        coupling = W.T @ (weighted @ probe) - diagonal * probe
        if np.abs(coupling).max() > 1e-7 * np.abs(diagonal).max():
            return None
        weights.append(diagonal.clip(0)[:, None, None])
    shares = np.einsum("ki,ki->k", modal.T, modal.T)
    Q = weights[0] * problem.Q0
    R = weights[1] * problem.R0
    return ParallelLoops(modal.stacks[0], Q, R, shares, gain.dt)


def _a_few_of(modes: ParallelLoops) -> ParallelLoops:
    """The middle one of each run of modes, with the share of the whole run."""
    runs = np.array_split(np.arange(len(modes.K)), min(_MODES, len(modes.K)))
    middles = [run[len(run) // 2] for run in runs]
    shares = np.array([modes.shares[run].sum() for run in runs])
    return replace(modes, K=modes.K[middles], Q=modes.Q[middles], R=modes.R[middles], shares=shares)


def _whole_loop(problem: Problem, gain: Gain) -> ParallelLoops:
    if problem.N * problem.n > MAX_WHOLE_STATES:
        raise TooLargeError(
            f"A guarantee for unequal robots is limited to {MAX_WHOLE_STATES // problem.n} of "
            f"them, and this fleet has {problem.N}"
        )
    Q, R = problem.weights()
    return ParallelLoops(gain.matrix()[None], Q[None], R[None], np.ones(1), gain.dt)


def _own_loops(problem: Problem, robots: Array, theta: Array, dt: float) -> ParallelLoops:
    """Each of the ``robots`` alone, with its own weights and the optimal gain for its theta."""
    n = problem.n
    Q = problem.G1.diagonal()[robots, None, None] * problem.Q0
    R = problem.G2.diagonal()[robots, None, None] * problem.R0
    A = theta[..., :n]
    B = theta[..., n:]
    if dt:
        K = np.array([discrete_gains(A[k], B[k], Q[[k]], R[[k]])[0] for k in range(len(theta))])
    else:
        K = optimal_gains(A, B, Q, R, Model(A, B), problem.Q0)
    return ParallelLoops(K[:, None], Q[:, None], R[:, None], np.ones(1), dt)


def _of_fleet(stack: Array, problem: Problem) -> Array:
    """Matrices that act on a robot's (x, u), as one that acts on the fleet's states and inputs."""
    each = np.broadcast_to(stack, (problem.N, *stack.shape[1:]))
    n = problem.n
    return np.hstack([block_diagonal(each[..., :n]), block_diagonal(each[..., n:])])


def _by_robot(whole: ParallelLoops, problem: Problem) -> GapsAndSlopes:
    """The whole fleet's gap as a function of its robots' plants, or of the one that they share."""
    N = problem.N
    n = problem.n

    def gaps(theta: Array) -> tuple[Array, Array]:
        gap, slope = whole.gaps(_of_fleet(theta, problem))
        parts = np.split(slope, [N * n], axis=1)
        own = [np.einsum("kikj->kij", part.reshape(N, n, N, -1)) for part in parts]
        slopes = np.concatenate(own, axis=2)
        return np.full(len(theta), gap), slopes if len(theta) > 1 else slopes.sum(0, keepdims=True)

    return gaps
