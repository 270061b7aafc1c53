"""The exact gain: learning and solving, beside the full Riccati equation and conventional ADP."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.bench.measure import CurvePoint, Session, allocated, alone, timed, timed_in_turn
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.learning.adp import unknowns
from decomp_lqr_ros.learning.baseline import conventional_adp
from decomp_lqr_ros.learning.learn import learn
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.stability.certificate import certify
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table

SLYCOT = "python-control with slycot"
BASELINE = "conventional ADP"

_EIGH = "eigh alone"  # which any exact gain needs, and which gives no gain itself
_PERIOD = 0.02  # s
_NOISE = (0.001, 0.01)  # m and m/s
_TURNING = 0.3  # rad/s at which a velocity turns by itself, which couples the axes
_VX = 2  # the index in a state of the velocity along x
_VY = 3


def learned(case: Experiment, data: Trajectory, /, **options: Any) -> Gain:
    """Learn a gain from plain arrays and apply it once, so that its time includes every check."""
    gain = learn(case.problem(), Trajectory(data.t, data.x, data.u), **options)
    gain(case.x0)
    return gain


def by_scipy(case: Experiment) -> Array:
    """K from SciPy's solution of the whole fleet's Riccati equation."""
    A, B = case.true.fleet(len(case.x0))
    Q, R = case.problem().weights()
    return np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))


def baseline(case: Experiment) -> Callable[[], Gain]:
    """A call of conventional ADP, on a record that is long enough for its rank condition."""
    count = len(case.x0)
    samples = 4 * unknowns(4 * count, 2 * count)
    data = case.record(max(5.0, _PERIOD * samples))
    return lambda: conventional_adp(case.problem(), data)


def _has_slycot() -> bool:
    return bool(find_spec("control") and find_spec("slycot"))


def _by_slycot(case: Experiment, model: Model) -> Array:
    import control

    A, B = model.fleet(len(case.x0))
    Q, R = case.problem().weights()
    K, _, _ = control.lqr(A, B, Q, R, method="slycot")
    return K


def _solved(case: Experiment, A: Array, B: Array) -> Gain:
    gain = solve(case.problem(), A, B)
    gain(case.x0)
    return gain


def learning(session: Session) -> Iterator[str]:
    """Time, memory and gap as N grows. The noise is 1 mm and 1 cm/s; ADP's data have none."""
    rows = []
    for count in (5, 10) if session.quick else (5, 10, 30, 100, 200, 1000):
        points = _measure_methods(Experiment.of(count), session.quick)
        slycot = points.get(SLYCOT)
        for name, point in points.items():
            session.add_point(name, point)
            rows.append(
                [
                    str(count),
                    name,
                    duration(point.seconds),
                    f"{slycot.seconds / point.seconds:.3g}" if slycot else "",
                    f"{point.memory / 1e6:.3g} MB",
                    "" if math.isnan(point.gap) else f"{100 * point.gap:.1e} %",
                ]
            )
    header = ("N", "method", "time", "slycot ÷ this", "memory", "gap")
    yield table("Decompose and learn from 5 s at 50 Hz, beside the peers", header, rows)
    if not _has_slycot():
        yield f"Left out: {MissingExtraError(SLYCOT, 'bench')}"


def _methods(case: Experiment, quick: bool) -> dict[str, Callable[[], Any]]:
    """Each method's call by its name. A peer is left out of a fleet that would take it too long."""
    count = len(case.x0)
    true = case.true
    methods: dict[str, Callable[[], Any]] = {}
    if _has_slycot() and count <= 200:
        methods[SLYCOT] = partial(_by_slycot, case, true)
    if count <= 100:
        methods["SciPy"] = partial(by_scipy, case)
    if count <= (5 if quick else 10):
        methods[BASELINE] = baseline(case)
    methods["learn, with noise"] = partial(learned, case, case.record(noise=_NOISE))
    methods["learn, ADP"] = partial(learned, case, case.record(), method="adp")
    methods["solve"] = partial(_solved, case, true.A[0], true.B[0])
    methods[_EIGH] = partial(np.linalg.eigh, case.G1)
    return methods


def _measure_methods(case: Experiment, quick: bool) -> dict[str, CurvePoint]:
    count = len(case.x0)
    true = case.true
    methods = _methods(case, quick)
    gains = {name: work() for name, work in methods.items()}  # this also warms them up
    rounds = 15 if count == 100 else 1  # the paper's size is the one that is quoted
    times = timed_in_turn(list(methods.values()), 0.02 if quick else 0.3, rounds)
    points = {}
    for (name, work), seconds in zip(methods.items(), times, strict=True):
        memory = allocated(work)
        excess = math.nan
        if name != _EIGH:
            excess = abs(gap(case.problem(), gains[name], true.A, true.B))
        points[name] = CurvePoint(count, seconds, memory, excess)
    return points


def solving(session: Session) -> Iterator[str]:
    """``solve`` beside the eigendecomposition that any exact gain needs."""
    count = 100 if session.quick else 2000
    case = Experiment.of(count)
    works = (
        partial(np.linalg.eigh, case.G1),
        partial(_solved, case, case.true.A[0], case.true.B[0]),
    )
    eigh, ours = timed_in_turn(works, 0.02, rounds=1 if session.quick else 5)
    row = [count, duration(ours), duration(eigh), f"{ours / eigh:.2f}"]
    yield table("solve beside eigh alone", ("N", "solve", "eigh", "ratio"), [row])


def unequal(session: Session) -> Iterator[str]:
    """``solve``, ``certify`` and refinement for robots whose mass and drag vary by ± 50 %."""
    if _has_slycot():
        yield _solving_unequal(session)
    else:
        yield f"Left out: {MissingExtraError(SLYCOT, 'bench')}"
    yield _certifying_late(session)
    yield _refining_many(session)


def _plants(case: Experiment) -> dict[str, Model]:
    """The true models, whose axes are apart, and the same ones with the axes coupled."""
    turning = case.true.A.copy()
    turning[:, _VX, _VY] = _TURNING
    turning[:, _VY, _VX] = -_TURNING
    return {"apart": case.true, "coupled": Model(turning, case.true.B)}


def _solving_unequal(session: Session) -> str:
    rows = []
    for count in (10,) if session.quick else (50, 150, 300):
        case = Experiment.of(count, spread=0.5)
        for axes, model in _plants(case).items():
            by_slycot = partial(_by_slycot, case, model)
            by_solve = partial(_solved, case, model.A, model.B)
            error = _relative_error(by_solve(), by_slycot())
            peer, ours = timed_in_turn([by_slycot, by_solve], 0.02, rounds=3 if count < 300 else 1)
            times = (duration(ours), duration(peer), f"{peer / ours:.1f}")
            rows.append([count, axes, *times, f"{error:.0e}"])
    header = ("N", "axes", "solve", "slycot", "ratio", "error")
    return table("solve for unequal robots", header, rows)


def _certifying_late(session: Session) -> str:
    """The time of ``certify`` with a short delay and with a long one.

    The optimal gain is unstable with a delay of 1 s, and only a stable verdict needs a proof. So a
    slower gain is timed too.
    """
    case = Experiment.of(10 if session.quick else 150, spread=0.5)
    problem = case.problem()
    slower = Problem(problem.G1, None, problem.Q0, 100 * problem.R0)
    rows = []
    for axes, model in _plants(case).items():
        for name, design in (("optimal", problem), ("for 100·R", slower)):
            gain = solve(design, model.A, model.B)
            works = [partial(_is_stable, problem, gain, model, delay) for delay in (0.02, 1.0)]
            answers = ", ".join("yes" if work() else "no" for work in works)
            short, long = timed_in_turn(works, 0.02, rounds=1 if session.quick else 3)
            times = (duration(short), duration(long), f"{long / short:.1f}")
            rows.append([axes, name, answers, *times])
    header = ("axes", "gain", "stable", "0.02 s late", "1 s late", "ratio")
    return table(f"certify for {problem.N} unequal robots, at a period of 0.02 s", header, rows)


def _is_stable(problem: Problem, gain: Gain, model: Model, delay: float) -> bool:
    return certify(problem, gain, model.A, model.B, period=_PERIOD, delay=delay).stable


@dataclass(frozen=True)
class _Refinement:
    """A refined gain: whether it is ``stable`` on the true robots, and its relative ``error``."""

    seconds_to_learn: float
    seconds_to_certify: float
    stable: bool
    error: float


def _refining_many(session: Session) -> str:
    count = 10 if session.quick else 1000
    refinement, memory = alone(_refined, count)
    row = [
        count,
        duration(refinement.seconds_to_learn),
        duration(refinement.seconds_to_certify),
        "yes" if refinement.stable else "no",
        f"{refinement.error:.0e}",
        f"{memory / 1e6:.0f} MB",
    ]
    title = "Refined learn from 10 s with 1 mm and 1 cm/s of noise, certified 0.02 s late"
    return table(title, ("N", "learn", "certify", "stable", "error in K", "process"), [row])


def _refined(count: int) -> _Refinement:
    case = Experiment.of(count, spread=0.5)
    problem = case.problem()
    true = case.true
    data = case.record(10, noise=_NOISE)
    seconds_to_learn, gain = timed(partial(learned, case, data, refine=True), 0.02)
    seconds_to_certify, stable = timed(partial(_is_stable, problem, gain, true, delay=0.02), 0.02)
    error = _relative_error(gain, solve(problem, true.A, true.B).matrix())
    return _Refinement(seconds_to_learn, seconds_to_certify, stable, error)


def _relative_error(gain: Gain, K: Array) -> float:
    return float(np.linalg.norm(gain.matrix() - K) / np.linalg.norm(K))
