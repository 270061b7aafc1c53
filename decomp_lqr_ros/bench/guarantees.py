"""The guarantee: how often it holds, how tight it is, and what it costs."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from decomp_lqr_ros.bench.measure import Session, timed_in_turn
from decomp_lqr_ros.bench.random_fleets import PLANTS, SPREADS, RandomFleet
from decomp_lqr_ros.bench.semidefinite import timed_against_semidefinite
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.errors import DataError, DecompLqrWarning
from decomp_lqr_ros.learning.learn import learn
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet
from decomp_lqr_ros.lqr.confidence.guarantee import CONFIDENCE
from decomp_lqr_ros.lqr.confidence.guarantee import guarantee as guarantee_of
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.sim.score import Scorer
from decomp_lqr_ros.views.text_tables import duration, table

_HEADER = ("fleets", "count", "with a bound", "plant in set", "gap ≤ bound", "bound", "÷ true gap")
_SIMULATED = {
    "clean": (),
    "1 cm, 5 cm/s": ("plant.noise:=[0.01, 0.05]",),
    "1 cm, 5 cm/s, ± 3 %": ("plant.noise:=[0.01, 0.05]", "plant.spread:=0.03"),
    "1 cm, 5 cm/s, ± 50 %": ("plant.noise:=[0.01, 0.05]", "plant.spread:=0.5"),
}


@dataclass(frozen=True)
class Outcome:
    """A stated ``bound``, the ``true`` gap, and whether the true plant is ``inside`` the set."""

    bound: float = np.inf
    true: float = np.inf
    inside: bool = False


def guarantee(session: Session) -> Iterator[str]:
    """Coverage on random and on simulated fleets, the effect of more data, and the time."""
    durations = (10,) if session.quick else (5, 10, 40, 160)
    yield _coverage(range(6 if session.quick else 1000))
    yield _with_more_data(range(2 if session.quick else 60), durations)
    yield _in_simulate(range(1 if session.quick else 50))
    yield _time(20 if session.quick else 1000)
    yield timed_against_semidefinite(session)


def _coverage(seeds: range) -> str:
    names = ("all", *PLANTS, *SPREADS, "sensor noise alone", "process noise too", "discrete time")
    groups: dict[str, list[Outcome]] = {name: [] for name in names}
    for seed, outcome in zip(seeds, for_seeds(partial(learned_from, 10.0), seeds), strict=True):
        for name in _groups_of(RandomFleet.of(seed)):
            groups[name].append(outcome)
    rows = [_row(name, outcomes) for name, outcomes in groups.items()]
    return table("The guarantee at 99 %, from 10 s with 1 cm of noise; medians", _HEADER, rows)


def _groups_of(fleet: RandomFleet) -> list[str]:
    """The names of the table's rows in which a fleet counts."""
    noise = "process noise too" if fleet.gusts else "sensor noise alone"
    names = ["all", fleet.plant, fleet.spread, noise]
    if fleet.discrete:
        names.append("discrete time")
    return names


def _with_more_data(seeds: range, durations: tuple[float, ...]) -> str:
    rows = [_row(f"{each} s", for_seeds(partial(learned_from, each), seeds)) for each in durations]
    return table("The same fleets with more data", _HEADER, rows)


def _in_simulate(seeds: range) -> str:
    rows = [
        _row(name, for_seeds(partial(_simulated, settings), seeds))
        for name, settings in _SIMULATED.items()
    ]
    return table("Six built-in point masses in simulate, once probing has ended", _HEADER, rows)


def _row(name: str, outcomes: list[Outcome]) -> list[str]:
    """Coverage counts only where there is a bound. The median bound counts every fleet."""
    stated = [each for each in outcomes if each.bound < np.inf]
    if not stated:
        return [name, str(len(outcomes)), "0", "", "", "", ""]
    return [
        name,
        str(len(outcomes)),
        str(len(stated)),
        f"{np.mean([each.inside for each in stated]):.1%}",
        f"{np.mean([each.true <= each.bound for each in stated]):.1%}",
        f"{100 * np.median([each.bound for each in outcomes]):.2g} %",
        f"{np.median([each.bound / max(each.true, 1e-15) for each in stated]):.3g}",
    ]


def learned_from(seconds: float, seed: int) -> Outcome:
    """The guarantee for a random fleet's gain, learned from so many ``seconds`` of data."""
    fleet = RandomFleet.of(seed)
    problem = fleet.problem
    true = fleet.judged
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DecompLqrWarning)
            gain = learn(problem, fleet.record(seconds), refine=True, dt=fleet.dt)
    except DataError:
        return Outcome()
    optimum = solve(problem, true.A, true.B, dt=fleet.dt)
    true_gap = cost(problem, gain, true.A, true.B) / cost(problem, optimum, true.A, true.B) - 1
    return Outcome(guarantee_of(problem, gain).gap, true_gap, _contains(gain, true))


def _simulated(settings: tuple[str, ...], seed: int) -> Outcome:
    """The first guarantee that a simulated fleet states."""
    trial = Trial(settings_from(["agents:=6", f"seed:={seed}", *settings]))
    while not trial.events_of("guarantee"):
        trial.run(0.5)
        if trial.now > 2 * trial.scenario.learning.timeout:
            return Outcome()
    stated = trial.events_of("guarantee")[0].details
    gains = trial.coordinator.tuning.gains
    scorer = Scorer(trial.scenario, gains.setup)
    true = scorer.plant(trial.now)
    if not (gains.active and true and stated["stable"]):
        return Outcome()
    gain = gains.active.gain
    true_gap = scorer.gap(gain, trial.now) or 0.0
    return Outcome(stated["gap"], true_gap, _contains(gain, true))


def _contains(gain: Gain, true: Model) -> bool:
    """Whether each robot lies in its ellipsoid, or their mean in the one that they share."""
    plants = gain.evidence.plants() if gain.evidence else None
    if not isinstance(plants, ConfidenceSet):
        return False
    model = true if plants.centre.mixed else true.mean()
    offsets = np.concatenate([model.A, model.B], axis=-1) - plants.theta
    half_axes = plants.directions(CONFIDENCE)
    ellipsoids, axes = half_axes.shape[:2]
    to_unit_ball = np.linalg.pinv(half_axes.reshape(ellipsoids, axes, -1))
    coordinates = offsets.reshape(ellipsoids, 1, -1) @ to_unit_ball
    return bool(np.linalg.norm(coordinates, axis=-1).max() <= 1)


def _time(count: int) -> str:
    case = Experiment.of(count)
    problem = case.problem()
    data = case.record(10, noise=(0.01, 0.05))
    true = case.true.mean()
    rounds = 7
    gains = [learn(problem, data) for _ in range(rounds)]  # each works out its set anew
    works = (partial(solve, problem, true.A, true.B), lambda: guarantee_of(problem, gains.pop()))
    one_call = 1e-9  # s, since each round uses up a gain
    solving, bounding = timed_in_turn(works, one_call, rounds)
    row = [duration(solving), duration(bounding), f"{bounding / solving:.2f}"]
    return table(f"{count} identical robots", ("solve", "guarantee", "ratio"), [row])
