"""The exact gain: learning and solving, beside the full Riccati equation and conventional ADP."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.bench.measure import Session, allocated, alone, timed, timed_in_turn, verdict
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

_LEAST_RATIOS = {"learn, with noise": 130, "learn, ADP": 15}
_NOISE = (0.001, 0.01)  # m and m/s
_TURNING = 0.3  # rad/s at which a velocity turns by itself, which couples the axes


def learned(case: Experiment, data: Trajectory, /, **options: Any) -> Gain:
    """From plain arrays to a gain that has been applied once, input checks included."""
    gain = learn(case.problem(), Trajectory(data.t, data.x, data.u), **options)
    gain(case.x0)
    return gain


def by_scipy(case: Experiment) -> Array:
    """K from SciPy's solution of the whole fleet's Riccati equation."""
    (A, B) = case.true.fleet(len(case.x0))
    (Q, R) = case.problem().weights()
    return np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))


def baseline(case: Experiment) -> Callable[[], Gain]:
    """Conventional ADP, on a record that is long enough for its rank condition."""
    count = len(case.x0)
    data = case.record(max(5.0, 0.02 * 4 * unknowns(4 * count, 2 * count)))
    return lambda: conventional_adp(case.problem(), data)


def _by_slycot(case: Experiment, model: Model) -> Array:
    import control

    return control.lqr(*model.fleet(len(case.x0)), *case.problem().weights(), method="slycot")[0]


def _solved(case: Experiment, A: Array, B: Array) -> Gain:
    gain = solve(case.problem(), A, B)
    gain(case.x0)
    return gain


def learning(session: Session) -> Iterator[str]:
    """Time, memory and gap as N grows. The noise is 1 mm and 1 cm/s; ADP's data have none."""
    rows = []
    peered = bool(find_spec("control") and find_spec("slycot"))
    for count in (5, 10) if session.quick else (5, 10, 30, 100, 200, 1000):
        case = Experiment.of(count)
        true = case.true
        methods: dict[str, Callable[[], Any]] = {}
        if peered and count <= 200:
            methods[SLYCOT] = partial(_by_slycot, case, true)
        if count <= 100:
            methods["SciPy"] = partial(by_scipy, case)
        if count <= (5 if session.quick else 10):
            methods[BASELINE] = baseline(case)
        methods["learn, with noise"] = partial(learned, case, case.record(noise=_NOISE))
        methods["learn, ADP"] = partial(learned, case, case.record(), method="adp")
        methods["solve"] = partial(_solved, case, true.A[0], true.B[0])
        methods["eigh alone"] = partial(np.linalg.eigh, case.G1)
        gains = {name: work() for name, work in methods.items()}  # this also warms them up
        budget, rounds = (0.02, 1) if session.quick else (0.3, 15 if count == 100 else 1)
        times = dict(zip(methods, timed_in_turn([*methods.values()], budget, rounds), strict=True))
        peer = times.get(SLYCOT, math.nan)
        for name, seconds in times.items():
            memory = allocated(methods[name])
            excess = math.nan
            if not name.endswith(" alone"):
                excess = abs(gap(case.problem(), gains[name], true.A, true.B))
            session.curves.setdefault(name, []).append((count, seconds, memory, excess))
            least = _LEAST_RATIOS.get(name) if count == 100 and peered else None
            cells = (f"{peer / seconds:.3g}", f"{memory / 1e6:.3g} MB", f"{100 * excess:.1e} %")
            target = verdict(peer / seconds >= least, f"≥ {least}") if least else ""
            known = ("" if "nan" in cell else cell for cell in cells)
            rows.append([str(count), name, duration(seconds), *known, target])
    header = ("N", "method", "time", "slycot ÷ this", "memory", "gap", "target")
    yield table("Decompose and learn from 5 s at 50 Hz, beside the peers", header, rows)
    if not peered:
        yield f"Left out: {MissingExtraError(SLYCOT, 'bench')}"


def solving(session: Session) -> Iterator[str]:
    """``solve`` beside the eigendecomposition that any exact gain needs."""
    case = Experiment.of(100 if session.quick else 2000)
    works = (
        partial(np.linalg.eigh, case.G1),
        partial(_solved, case, case.true.A[0], case.true.B[0]),
    )
    limit, ours = timed_in_turn(works, 0.02, 1 if session.quick else 5)
    target = "" if session.quick else verdict(ours <= 1.5 * limit, "≤ 1.5")
    row = [str(len(case.x0)), duration(ours), duration(limit), f"{ours / limit:.2f}", target]
    yield table("solve beside eigh alone", ("N", "solve", "eigh", "ratio", "target"), [row])


def unequal(session: Session) -> Iterator[str]:
    """``solve``, ``certify`` and refinement for robots whose mass and drag vary by ± 50 %."""
    if find_spec("control") and find_spec("slycot"):
        yield _solving_unequal(session)
    else:
        yield f"Left out: {MissingExtraError(SLYCOT, 'bench')}"
    yield _certifying_late(session)
    yield _refining_many(session)


def _plants(case: Experiment) -> dict[str, Model]:
    turning = case.true.A.copy()
    turning[:, 2, 3] = _TURNING
    turning[:, 3, 2] = -_TURNING
    return {"apart": case.true, "coupled": Model(turning, case.true.B)}


def _solving_unequal(session: Session) -> str:
    rows = []
    for count in (10,) if session.quick else (50, 150, 300):
        case = Experiment.of(count, 0.5)
        for axes, model in _plants(case).items():
            works = partial(_by_slycot, case, model), partial(_solved, case, model.A, model.B)
            K = works[0]()
            gain = works[1]()
            error = _relative_error(gain, K)
            peer, ours = timed_in_turn(works, 0.02, 3 if count < 300 else 1)
            wanted = (count, axes) == (150, "apart")
            target = verdict(peer > 8 * ours and error < 1e-6, "≥ 8") if wanted else ""
            times = (duration(ours), duration(peer), f"{peer / ours:.1f}")
            rows.append([count, axes, *times, f"{error:.0e}", target])
    header = ("N", "axes", "solve", "slycot", "ratio", "error", "target")
    return table("solve for unequal robots", header, rows)


def _certifying_late(session: Session) -> str:
    """The optimal gain does not bear a delay of 1 s, and only a stable verdict needs a proof."""
    case = Experiment.of(10 if session.quick else 150, 0.5)
    rows = []
    problem = case.problem()
    slower = Problem(problem.G1, None, problem.Q0, 100 * problem.R0)

    def stable(gain: Gain, model: Model, delay: float) -> bool:
        return certify(problem, gain, model.A, model.B, period=0.02, delay=delay).stable

    for axes, model in _plants(case).items():
        for name, design in (("optimal", problem), ("for 100·R", slower)):
            gain = solve(design, model.A, model.B)
            works = [partial(stable, gain, model, delay) for delay in (0.02, 1.0)]
            answers = ", ".join("yes" if work() else "no" for work in works)
            short, long = timed_in_turn(works, 0.02, 1 if session.quick else 3)
            target = "" if session.quick else verdict(long <= 3 * short, "≤ 3")
            times = (duration(short), duration(long), f"{long / short:.1f}")
            rows.append([axes, name, answers, *times, target])
    header = ("axes", "gain", "stable", "0.02 s late", "1 s late", "ratio", "target")
    return table(f"certify for {problem.N} unequal robots, at a period of 0.02 s", header, rows)


def _refining_many(session: Session) -> str:
    count = 10 if session.quick else 1000
    (learning, certifying, stable, error), memory = alone(_refined, count)
    target = "" if session.quick else verdict(stable and memory < 2e9, "stable, < 2 GB")
    times = (duration(learning), duration(certifying), "yes" if stable else "no")
    return table(
        "Refined learn from 10 s with 1 mm and 1 cm/s of noise, certified 0.02 s late",
        ("N", "learn", "certify", "stable", "error in K", "process", "target"),
        [[count, *times, f"{error:.0e}", f"{memory / 1e6:.0f} MB", target]],
    )


def _refined(count: int) -> tuple[float, float, bool, float]:
    """The two times, the verdict on the true robots, and the error against their optimum."""
    case = Experiment.of(count, 0.5)
    problem = case.problem()
    true = case.true
    data = case.record(10, noise=_NOISE)
    learning, gain = timed(partial(learned, case, data, refine=True), 0.02)
    certifying, stable = timed(
        lambda: certify(problem, gain, true.A, true.B, period=0.02, delay=0.02).stable, 0.02
    )
    error = _relative_error(gain, solve(problem, true.A, true.B).matrix())
    return learning, certifying, stable, error


def _relative_error(gain: Gain, K: Array) -> float:
    return float(np.linalg.norm(gain.matrix() - K) / np.linalg.norm(K))
