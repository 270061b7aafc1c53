"""The time of one simulated tick of the whole fleet, beside one step of IR-SIM's robots."""

import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from decomp_lqr_ros.bench.ir_sim import IrSimRobots
from decomp_lqr_ros.bench.measure import Session, timed_in_turn
from decomp_lqr_ros.bench.trials import Trial
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.views.text_tables import duration, table

_TICKS = 20  # in each timed call, which hold the work that is done only once a second
_FAR = 500.0  # m to a goal that is not reached meanwhile


def _under_way(count: int) -> Trial:
    settings = {
        "agents": count,
        "rate": 20,
        "shape": "grid",
        "control.max_speed": 0.5,
        "robots.command": "twist",
        "robots.drive": "differential",
    }
    trial = Trial(settings).run_to_event("formed", 60)
    trial.go_to(_FAR)
    return trial.run(3)


def _times(count: int, seconds: float) -> list[float]:
    """The seconds of one of our ticks, and of one of IR-SIM's steps."""
    trial = _under_way(count)
    with tempfile.TemporaryDirectory() as folder:
        theirs = IrSimRobots(trial.robots.x.copy(), trial.robots.body.heading.copy(), Path(folder))

    def our_ticks() -> None:
        for _ in range(_TICKS):
            trial.step()

    def their_steps() -> None:
        for _ in range(_TICKS):
            theirs.step_world(speed=0.2)

    times = timed_in_turn([our_ticks, their_steps], seconds, rounds=5)
    return [time / _TICKS for time in times]


def tick(session: Session) -> Iterator[str]:
    """The time of a tick as the fleet grows.

    Ours has the robots, their agents and the coordinator. IR-SIM's has no controller.
    """
    if not find_spec("irsim"):
        yield f"\nLeft out: {MissingExtraError('IR-SIM', 'bench')}"
        return
    rows = []
    for count in (4,) if session.quick else (4, 40, 400):
        ours, theirs = _times(count, 0.01 if session.quick else 0.5)
        rows.append([count, duration(ours), duration(theirs), f"{ours / theirs:.2g}"])
    header = ("robots", "our tick", "IR-SIM's step", "ratio")
    yield table("Differential drives that travel in formation", header, rows)
