"""Three differential drives follow a leader, under the learned gain and under tuned peers."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.examples import pd
from decomp_lqr_ros.formation.shapes import closest_pair, turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import table

_SETS_OFF = 18.0  # s at which the leader begins to move
_FOLLOWED_FOR = 34.0  # s
_DIRECT_GAINS = (1.0, 2.5, 5.0)  # 1/s
_LOOK_AHEADS = (0.03, 0.06, 0.12)  # m from the axle to the point that the direct peer steers
_PLUGGED_IN_GAINS = (2.5, 5.0)  # 1/s


@dataclass(frozen=True)
class Following:
    """The true errors from the slots, and the least distance of any two robots, in metres."""

    mean_error: float
    largest_error: float
    closest: float


@dataclass(frozen=True)
class Comparison:
    """One seed's fleet under each controller. A peer's runs are by the name of their tuning.

    Attributes:
        ours: The learned gain.
        direct: A leader-follower law that has the true poses, and turns the wheels itself.
        plugged_in: A P controller as a ``controller``, which has our estimates and reference.
    """

    ours: Following
    direct: dict[str, Following]
    plugged_in: dict[str, Following]


def led_fleet(seed: int) -> dict[str, Any]:
    """TurtleBots around a leader that drives straight, round a bend, stops and backs up."""
    rng = np.random.default_rng([seed, 17])
    speed = rng.uniform(0.1, 0.14)
    turn = rng.choice([-1, 1]) * rng.uniform(0.1, 0.15)
    return {
        "agents": 3,
        "seed": seed,
        "rate": 20,
        "control.max_speed": 0.22,
        "leader": "boss",
        "robots.command": "twist",
        "robots.drive": "differential",
        "plant.spread": 0.1,
        "plant.noise": [0.002, 0.01],
        "plant.leader": [
            {"time": _SETS_OFF, "speed": speed, "turn": 0},
            {"time": _SETS_OFF + 6, "speed": speed, "turn": turn},
            {"time": _SETS_OFF + 16, "speed": speed, "turn": 0},
            {"time": _SETS_OFF + 20, "speed": 0, "turn": 0},
            {"time": _SETS_OFF + 24, "speed": -0.1, "turn": 0},
            {"time": _SETS_OFF + 30, "speed": 0, "turn": 0},
        ],
    }


def followed(seed: int) -> Comparison:
    """Have a seed's fleet follow its leader under each controller and tuning."""
    formed = Trial(led_fleet(seed)).run(_SETS_OFF)
    direct = {}
    for gain, look_ahead in itertools.product(_DIRECT_GAINS, _LOOK_AHEADS):
        trial = copy.deepcopy(formed)
        name = f"leader-follower, gain {gain:g}/s, {look_ahead:g} m ahead"
        direct[name] = _measure(trial, _drive_directly(trial, gain, look_ahead))

    plugged_in = {}
    for gain in _PLUGGED_IN_GAINS:
        trial = Trial(led_fleet(seed), partial(pd, kp=gain, kd=0)).run(_SETS_OFF)
        plugged_in[f"P as a controller:=, gain {gain:g}/s"] = _measure(trial, _simulate(trial))
    return Comparison(_measure(formed, _simulate(formed)), direct, plugged_in)


def _measure(trial: Trial, leader_poses: Iterator[Array]) -> Following:
    """Measure a ``trial`` that goes on by a tick for each of the ``leader_poses``."""
    offsets = trial.status.guided.shape.slots
    errors = []
    closest = np.inf
    for pose in itertools.islice(leader_poses, round(_FOLLOWED_FOR / trial.setup.period)):
        errors.append(lengths(trial.positions - placed(offsets, pose)))
        with_leader = np.vstack([trial.positions, pose[:2]])
        closest = min(closest, closest_pair(with_leader)[0])
    return Following(float(np.mean(errors)), float(np.max(errors)), closest)


def _simulate(trial: Trial) -> Iterator[Array]:
    """Run the whole fleet, and yield the leader's true pose after each tick."""
    while leader := trial.run_one_tick().leader:
        yield leader.place


def _drive_directly(trial: Trial, gain: float, look_ahead: float) -> Iterator[Array]:
    """Run only the robots and the direct peer, and yield the leader's true pose after each tick.

    The peer is feedback linearisation of a point ahead of the axle, with the slot's velocity fed
    forward. The point lies behind the axle while the robot backs up, which keeps the heading
    stable. It starts from our formation, and gets all true poses and the leader's true velocity.
    """
    robots = trial.robots
    offsets = trial.status.guided.shape.slots
    period = trial.setup.period
    time = trial.now
    limits = np.array([trial.setup.control.max_speed, 0, trial.setup.robots.max_turn_rate])
    while leader := trial.leader:
        slots = placed(offsets, leader.place)
        leader.advance(time, period)
        slot_velocities = (placed(offsets, leader.place) - slots) / period
        wanted = slot_velocities + gain * (slots - trial.positions)
        forward, aside = turned(wanted, -robots.body.heading).T
        turn = np.where(forward < 0, -aside, aside) / look_ahead
        commands = np.column_stack([forward, np.zeros_like(forward), turn])
        robots.advance(commands.clip(-limits, limits), period)
        time += period
        yield leader.place


def leader(session: Session) -> Iterator[str]:
    """The error from the slots at the leader's true pose, beside each peer's best tuning."""
    runs = for_seeds(followed, range(1 if session.quick else 10))
    rows = [
        _row("ours", [run.ours for run in runs]),
        _row_of_best_tuning([run.direct for run in runs]),
        _row_of_best_tuning([run.plugged_in for run in runs]),
    ]
    title = f"{len(runs)} fleets follow a leader through a bend, a stop and a reverse"
    yield table(title, ("", "mean error", "worst fleet's", "largest", "least distance"), rows)


def _row_of_best_tuning(by_seed: list[dict[str, Following]]) -> list[str]:
    by_tuning = {name: [runs[name] for runs in by_seed] for name in by_seed[0]}
    best = min(by_tuning, key=lambda name: _mean_error(by_tuning[name]))
    return _row(best, by_tuning[best])


def _mean_error(runs: list[Following]) -> float:
    return float(np.mean([run.mean_error for run in runs]))


def _row(name: str, runs: list[Following]) -> list[str]:
    metres = (
        _mean_error(runs),
        max(run.mean_error for run in runs),
        max(run.largest_error for run in runs),
        min(run.closest for run in runs),
    )
    return [name, *(f"{100 * each:.1f} cm" for each in metres)]
