"""The peer of the guarantee: one semidefinite programme for the whole fleet."""

from functools import partial
from importlib.util import find_spec

import numpy as np

from decomp_lqr_ros.bench.measure import Session, timed
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.learning.learn import learn
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet
from decomp_lqr_ros.lqr.confidence.guarantee import CONFIDENCE, guarantee
from decomp_lqr_ros.lqr.confidence.small_gain import enclosing
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table


def timed_against_semidefinite(session: Session) -> str:
    """Both on the same gain and confidence set, as N grows."""
    if not find_spec("cvxpy"):
        return f"\nLeft out: {MissingExtraError('The semidefinite programme', 'bench')}"
    rows = []
    for count in (2,) if session.quick else (4, 10, 20, 30):
        problem, gain, plants = _identical_robots(count)
        ours, found = timed(partial(guarantee, problem, gain), 0.2)
        theirs, worst = _worst_cost(problem, gain, plants)
        excess = worst / cost(problem, gain, plants.centre.A, plants.centre.B) - 1
        times = (duration(ours), duration(theirs), f"{theirs / ours:.3g}")
        rows.append([str(count), *times, f"{100 * found.gap:.2g} %", f"{100 * excess:.2g} %"])
    header = ("N", "guarantee", "SDP", "ratio", "our bound on the gap", "its bound over the cost")
    return table("Beside a dense semidefinite programme (the solver's own time)", header, rows)


def _identical_robots(count: int) -> tuple[Problem, Gain, ConfidenceSet]:
    """The first experiment whose data show one model for all. By chance, a few do not."""
    seed = 0
    while True:
        case = Experiment.of(count, seed=seed)
        problem = case.problem()
        gain = learn(problem, case.record(10, noise=(0.01, 0.05)))
        plants = gain.evidence.plants() if gain.evidence else None
        if isinstance(plants, ConfidenceSet) and not plants.centre.mixed:
            return problem, gain, plants
        seed += 1


def _worst_cost(problem: Problem, gain: Gain, plants: ConfidenceSet) -> tuple[float, float]:
    """The solver's seconds, and the guaranteed cost over the set, by the S-procedure.

    It gets the set and its envelope for nothing, and bounds the gain's cost but not the optimum.
    """
    import cvxpy

    (E,), (C,) = enclosing(plants.directions(CONFIDENCE))
    # The uncertainty enters the loop through E, and is driven by what leaves it through C.
    size = np.sqrt(np.linalg.norm(E, 2))  # shared between the two, to keep the programme scaled
    fleet = np.eye(problem.N)
    K = gain.matrix()
    A, B = plants.centre.fleet(problem.N)
    Q, R = problem.weights()
    closed = A - B @ K
    entering = np.kron(fleet, E) / size
    leaving = size * (np.kron(fleet, C[:, : problem.n]) - np.kron(fleet, C[:, problem.n :]) @ K)
    P = cvxpy.Variable(A.shape, symmetric=True)
    multiplier = cvxpy.Variable(nonneg=True)
    drift = closed.T @ P + P @ closed + Q + K.T @ R @ K + multiplier * (leaving.T @ leaving)
    inequality = cvxpy.bmat([[drift, P @ entering], [entering.T @ P, -multiplier * np.eye(len(A))]])
    programme = cvxpy.Problem(cvxpy.Minimize(cvxpy.trace(P)), [inequality << 0, P >> 0])
    programme.solve(solver=cvxpy.SCS)
    return programme.solver_stats.solve_time, programme.value
