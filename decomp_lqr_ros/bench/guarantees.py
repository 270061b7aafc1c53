"""The guarantee: how often it holds, how tight it is, and what it costs."""

import warnings
from collections.abc import Callable, Iterator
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
    yield _coverage(range(6 if session.quick else 1000))
    yield _with_more_data(
        range(2 if session.quick else 60), (10,) if session.quick else (5, 10, 40, 160)
    )
    yield _in_simulate(range(1 if session.quick else 50))
    yield _time(20 if session.quick else 1000)
    yield timed_against_semidefinite(session)


def _coverage(seeds: range) -> str:
    fleets = [RandomFleet.of(seed) for seed in seeds]
    outcomes = for_seeds(partial(learned_from, 10.0), seeds)
    groups: dict[str, Callable[[RandomFleet], bool]] = {"all": lambda _: True}
    groups |= {name: partial(_has, "plant", name) for name in PLANTS}
    groups |= {name: partial(_has, "spread", name) for name in SPREADS}
    groups["sensor noise alone"] = lambda fleet: not fleet.gusts
    groups["process noise too"] = lambda fleet: fleet.gusts > 0
    groups["discrete time"] = lambda fleet: fleet.discrete
    rows = [
        _row(name, [each for each, fleet in zip(outcomes, fleets, strict=True) if belongs(fleet)])
        for name, belongs in groups.items()
    ]
    return table("The guarantee at 99 %, from 10 s with 1 cm of noise; medians", _HEADER, rows)


def _has(attribute: str, value: str, fleet: RandomFleet) -> bool:
    return bool(getattr(fleet, attribute) == value)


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
    ours, best = (cost(problem, each, true.A, true.B) for each in (gain, optimum))
    return Outcome(guarantee_of(problem, gain).gap, ours / best - 1, _contains(gain, true))


def _simulated(settings: tuple[str, ...], seed: int) -> Outcome:
    trial = Trial(settings_from(["agents:=6", f"seed:={seed}", *settings]))
    while not (told := [event for event in trial.events if event.kind == "guarantee"]):
        if trial.run(0.5).now > 2 * trial.scenario.learning.timeout:
            return Outcome()
    gains = trial.coordinator.tuning.gains
    scorer = Scorer(trial.scenario, gains.setup)
    true = scorer.plant(trial.now)
    if not (gains.active and true and told[0].details["stable"]):
        return Outcome()
    gap = scorer.gap(gains.active.gain, trial.now)
    return Outcome(told[0].details["gap"], gap or 0.0, _contains(gains.active.gain, true))


def _contains(gain: Gain, true: Model) -> bool:
    """Whether each robot lies in its ellipsoid, or their mean in the one that they share."""
    plants = gain.evidence.plants() if gain.evidence else None
    if not isinstance(plants, ConfidenceSet):
        return False
    each = true if plants.centre.mixed else true.mean()
    offsets = np.concatenate([each.A, each.B], axis=-1) - plants.theta
    axes = plants.directions(CONFIDENCE)
    z = offsets.reshape(len(axes), 1, -1) @ np.linalg.pinv(axes.reshape(*axes.shape[:2], -1))
    return bool(np.linalg.norm(z, axis=-1).max() <= 1)


def _time(count: int) -> str:
    case = Experiment.of(count)
    problem = case.problem()
    data = case.record(10, noise=(0.01, 0.05))
    true = case.true.mean()
    rounds = 7
    gains = [learn(problem, data) for _ in range(rounds)]  # each works out its set anew
    works = (partial(solve, problem, true.A, true.B), lambda: guarantee_of(problem, gains.pop()))
    solving, bounding = timed_in_turn(works, 1e-9, rounds)
    row = [duration(solving), duration(bounding), f"{bounding / solving:.2f}"]
    return table(f"{count} identical robots", ("solve", "guarantee", "ratio"), [row])
