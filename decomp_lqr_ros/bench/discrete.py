"""Discrete time, beside python-control's ``dlqr`` on the whole fleet."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

from decomp_lqr_ros.bench.measure import Session, timed_in_turn
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.stability.sampled import discretise
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table

_PERIOD = 0.02  # s


def discrete(session: Session) -> Iterator[str]:
    """The paper's fleet, sampled. The peer is given its matrices ready made, and uses slycot."""
    if not find_spec("control"):
        yield f"\nLeft out: {MissingExtraError('python-control', 'bench')}"
        return
    import control

    rows = []
    for count in (5,) if session.quick else (10, 30, 100):
        fleet = Experiment.of(count)
        model = Model(*discretise(fleet.true.A[0], fleet.true.B[0], _PERIOD))
        A, B = model.fleet(count)
        Q, R = fleet.problem().weights()
        by_dlqr = partial(control.dlqr, A, B, Q, R)
        by_solve = partial(_solved, fleet, model)
        ours, peer = timed_in_turn([by_solve, by_dlqr], 0.05 if session.quick else 0.5, rounds=3)
        K, _, _ = by_dlqr()
        error = np.abs(by_solve().matrix() - K).max()
        rows.append([count, duration(ours), duration(peer), f"{peer / ours:.0f}", f"{error:.0e}"])
    yield table("Discrete time", ("N", "solve", "dlqr", "times faster", "largest difference"), rows)


def _solved(fleet: Experiment, model: Model) -> Gain:
    return solve(fleet.problem(), model.A, model.B, dt=_PERIOD)
