"""Robots that take twists: a sweep of random fleets, and IR-SIM's beside a P controller."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.bench import p_controller
from decomp_lqr_ros.bench.ir_sim import TOP_SPEED, IrSimRobots
from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet, starting_at
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.examples import pd
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.learning.point_mass import point_masses
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.twist import SHORTEST_LAG
from decomp_lqr_ros.sim.wheels import varied
from decomp_lqr_ros.views.text_tables import table

_P_GAINS = (1.0, 2.0, 3.0)  # 1/s; each peer gets the best of these
_P_TICKS = 400  # that the P controller has to form
_LAP_RADIUS = 0.6  # m
_LAP_SECONDS = 40.0
_LAG_STREAM = 2  # the simulator's random stream for each robot's lag
_SCALE_STREAM = 3  # and that for each robot's scale


@dataclass(frozen=True)
class Forming:
    """How one scattered fleet formed.

    Attributes:
        seconds: The time until all robots rested on their slots, or infinity.
        closest_share: The least true distance between two robots, over the safe distance.
        gap: The learned gain's cost above the optimum on the true robots, as a share of that.
        travel: The median distance from a robot's start to its slot, in metres.
    """

    seconds: float
    closest_share: float
    gap: float
    travel: float


@dataclass(frozen=True)
class Performance:
    """One controller's time to form with no learning, and its RMS error on a path in metres."""

    seconds_to_form: float
    path_error: float


@dataclass(frozen=True)
class Comparison:
    """Our controller and its two peers, from the same starts.

    Attributes:
        seconds_with_learning: Our time to form when the gain must first be learned.
        ours: The learned gain, from a file.
        direct: A P controller that has the true poses at once, and turns the wheels itself.
        plugged_in: A P controller as a ``controller``, which has our estimates and reference.
    """

    seconds_with_learning: float
    ours: Performance
    direct: Performance
    plugged_in: Performance


def wheels(session: Session) -> Iterator[str]:
    """How many random fleets form, how soon, and what their gain costs on the true robots."""
    runs = for_seeds(_forming, range(2 if session.quick else 200))
    times = [run.seconds for run in runs]
    finite_times = [time for time in times if math.isfinite(time)]
    gaps = [run.gap for run in runs]
    row = [
        f"{len(finite_times)} of {len(runs)}",
        f"{np.median(times):.1f} s",
        f"{max(finite_times, default=0):.1f} s",
        f"{min(run.closest_share for run in runs):.0%}",
        f"{np.median([run.travel for run in runs]):.2f} m",
        f"{np.median(gaps):.2%}, at most {max(gaps):.1%}",
    ]
    header = ("formed", "median", "slowest", "least ÷ safe distance", "travel", "gap")
    yield table("Scattered fleets that take twists, from the first motion to rest", header, [row])


def scattered(seed: int) -> dict[str, Any]:
    """A lab's fleet that starts anywhere on a floor of 4 m × 4 m, at least 0.6 m apart."""
    settings = lab_fleet(seed)
    rng = np.random.default_rng([seed, 17])
    starts: list[list[float]] = []
    while len(starts) < settings["agents"]:
        start = (rng.uniform(-1, 1, 3) * [2, 2, math.pi]).tolist()
        if all(math.dist(start[:2], other[:2]) > 0.6 for other in starts):
            starts.append(start)
    return settings | {"robots.each": starting_at(starts)}


def _forming(seed: int) -> Forming:
    trial = Trial(scattered(seed))
    starts = trial.positions.copy()
    tuned = trial.form(60).status.tuned
    excess = math.inf
    if active := tuned.gain:
        true = _true_models(trial)
        excess = gap(tuned.setup.problem, active.gain, true.A, true.B)
    return Forming(
        seconds=trial.formed_at,
        closest_share=trial.closest_share,
        gap=excess,
        travel=float(np.median(lengths(trial.positions - starts))),
    )


def _true_models(trial: Trial) -> Model:
    """Each robot's model by its true scale and lag, or by the lag that is added to a quick one."""
    scenario = trial.scenario
    everyone = trial.setup.everyone
    scales = scenario.plant.scale * (1 + varied(scenario, everyone, _SCALE_STREAM, 1.0)) / 2
    lags = varied(scenario, everyone, _LAG_STREAM, scenario.plant.lag).clip(SHORTEST_LAG)
    both_axes = [1, 1]
    return point_masses(np.outer(scales / lags, both_axes), np.outer(1 / lags, both_axes))


def peer(session: Session) -> Iterator[str]:
    """Time to form and error on a path, for us and for two P controllers on the same slots."""
    if not find_spec("irsim"):
        yield f"\nLeft out: {MissingExtraError('IR-SIM', 'bench')}"
        return
    runs = for_seeds(_compared, range(1 if session.quick else 6))
    with_learning = np.median([run.seconds_with_learning for run in runs])
    ours = _median([run.ours for run in runs])
    direct = _median([run.direct for run in runs])
    plugged_in = _median([run.plugged_in for run in runs])
    columns = (ours, direct, plugged_in)
    rows = [
        ["to form, with learning", f"{with_learning:.1f} s", f"{direct.seconds_to_form:.1f} s", ""],
        ["to form, from a saved gain", *(f"{each.seconds_to_form:.1f} s" for each in columns)],
        ["RMS error on a path", *(f"{1e3 * each.path_error:.1f} mm" for each in columns)],
    ]
    title = f"Six of IR-SIM's robots, the median of {len(runs)} starts"
    yield table(title, ("", "ours", "P controller", "P as a controller:="), rows)


def _median(runs: list[Performance]) -> Performance:
    return Performance(
        seconds_to_form=float(np.median([run.seconds_to_form for run in runs])),
        path_error=float(np.median([run.path_error for run in runs])),
    )


def _compared(seed: int) -> Comparison:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        gain_file = folder / "gain.npz"
        lap_file = folder / "lap.csv"
        np.savetxt(lap_file, _lap(), delimiter=",")
        new_trial = partial(_on_ir_sim, seed, folder)

        learned = new_trial().form(30)
        if active := learned.status.tuned.gain:
            active.gain.save(gain_file)
        formed = new_trial(gain=gain_file).form(30)
        lap_slots, our_error = _drive_lap(new_trial(gain=gain_file, path=lap_file))

        standing_slots = np.array([formed.status.slots] * _P_TICKS)
        direct = []
        plugged_in = []
        for kp in _P_GAINS:
            forming = p_controller.track(new_trial(), kp, standing_slots)
            lapping = p_controller.track(new_trial(), kp, lap_slots)
            direct.append(Performance(forming.formed_at, _rms(lapping.errors)))

            law = partial(pd, kp=kp, kd=0)
            seconds_to_form = new_trial(law, gain=gain_file).form(30).formed_at
            _, error = _drive_lap(new_trial(law, gain=gain_file, path=lap_file))
            plugged_in.append(Performance(seconds_to_form, error))
    return Comparison(
        seconds_with_learning=learned.formed_at,
        ours=Performance(formed.formed_at, our_error),
        direct=_best(direct),
        plugged_in=_best(plugged_in),
    )


def _best(tunings: list[Performance]) -> Performance:
    """The least of each figure, though they may come from different tunings."""
    return Performance(
        seconds_to_form=min(each.seconds_to_form for each in tunings),
        path_error=min(each.path_error for each in tunings),
    )


def _on_ir_sim(seed: int, folder: Path, law: Law | None = None, **more: Any) -> Trial:
    """A trial of six of IR-SIM's robots on a circle, with a seed's headings and ``more`` keys."""
    angles = np.arange(6) * np.pi / 3
    headings = np.random.default_rng(seed).uniform(-3.1, 3.1, 6)
    starts = np.column_stack([1.16 * np.cos(angles), 1.16 * np.sin(angles), headings])
    settings = {
        "agents": 6,
        "spacing": 0.8,
        "rate": 20,
        "control.max_speed": TOP_SPEED,
        "plant.latency": 0,
        "robots.command": "twist",
        "robots.drive": "differential",
        "robots.each": starting_at(starts),
    }
    trial = Trial(settings | more, law)
    trial.robots.body = IrSimRobots(trial.robots.x, trial.robots.body.heading, folder)
    return trial


def _lap() -> Array:
    """The waypoints of one circle from the origin, as rows of time, x and y."""
    times = np.linspace(0, _LAP_SECONDS, 41)
    angles = 2 * np.pi * times / _LAP_SECONDS
    x = _LAP_RADIUS * np.sin(angles)
    y = _LAP_RADIUS * (1 - np.cos(angles))
    return np.column_stack([times, x, y])


def _drive_lap(trial: Trial) -> tuple[Array, float]:
    """Run a lap. Return its slots ``(ticks, N, 2)``, and the true RMS error from them."""
    period = trial.setup.period
    slots = []
    errors = []
    for _ in range(round(_LAP_SECONDS / period)):
        positions = trial.true_positions(ahead=period / 2)  # when the coordinator ticks
        slots.append(trial.run_one_tick().status.slots)
        errors.append(lengths(positions - slots[-1]))
    return np.array(slots), _rms(np.array(errors))


def _rms(errors: Array) -> float:
    """The RMS of ``errors (ticks, N)`` over the last three quarters, when the fleet is moving."""
    return float(np.sqrt(np.mean(np.square(errors[len(errors) // 4 :]))))
