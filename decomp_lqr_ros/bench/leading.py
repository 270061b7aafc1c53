"""Three differential drives follow a leader, under the learned gain and under a tuned peer."""

import copy
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.examples import pd
from decomp_lqr_ros.formation.shapes import closest_pair, turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import table

_OFF, _SECONDS = 18.0, 34.0  # s at which the leader sets off, and for which it is followed
_GAINS = list(
    itertools.product((1.0, 2.5, 5.0), (0.03, 0.06, 0.12))
)  # 1/s, and m ahead of the axle
_HOOKED = (2.5, 5.0)  # 1/s, of a P controller that gets our estimates and our reference


def led_fleet(seed: int) -> dict[str, Any]:
    """TurtleBots around a leader that drives straight, round a bend, stops and backs up."""
    rng = np.random.default_rng([seed, 17])
    speed = rng.uniform(0.1, 0.14)
    turn = rng.choice([-1, 1]) * rng.uniform(0.1, 0.15)
    legs = [(0, speed, 0), (6, speed, turn), (16, speed, 0), (20, 0, 0), (24, -0.1, 0), (30, 0, 0)]
    return {
        **{"agents": 3, "seed": seed, "rate": 20, "control.max_speed": 0.22, "leader": "boss"},
        **{"robots.command": "twist", "robots.drive": "differential", "plant.spread": 0.1},
        "plant.noise": [0.002, 0.01],
        "plant.leader": [{"time": _OFF + t, "speed": v, "turn": w} for t, v, w in legs],
    }


def followed(seed: int) -> list[tuple[float, float, float]]:
    """The mean and the largest error, and the least distance: ours, then each peer's."""
    results = []
    formed = Trial(led_fleet(seed)).run(_OFF)
    hooked = [Trial(led_fleet(seed), partial(pd, kp=kp, kd=0)).run(_OFF) for kp in _HOOKED]
    contenders = [(formed, None), *((formed, each) for each in _GAINS)]
    for start, gains in [*contenders, *((each, None) for each in hooked)]:
        trial = copy.deepcopy(start)
        offsets = trial.status.guided.shape.slots
        ticks = _ours(trial) if gains is None else _peer(trial, offsets, *gains)
        errors = []
        least = np.inf
        for place in itertools.islice(ticks, round(_SECONDS / trial.setup.period)):
            errors.append(lengths(trial.positions - placed(offsets, place)))
            least = min(least, closest_pair(np.vstack([trial.positions, place[:2]]))[0])
        results.append((float(np.mean(errors)), float(np.max(errors)), least))
    return results


def _ours(trial: Trial) -> Iterator[Array]:
    while leader := trial.run(trial.setup.period).leader:
        yield leader.place


def _peer(trial: Trial, offsets: Array, gain: float, ahead: float) -> Iterator[Array]:
    """Feedback linearisation of a point ahead of the axle, with the slot's velocity fed forward.

    It starts from our formation, and gets all true poses and the leader's true velocity at once.
    The point lies behind the axle while the robot backs up, which keeps the heading stable.
    """
    robots = trial.robots
    period = trial.setup.period
    time = trial.now
    tops = np.array([trial.setup.control.max_speed, 0, trial.setup.robots.max_turn_rate])
    while leader := trial.leader:
        before = placed(offsets, leader.place)
        leader.advance(time, period)
        velocity = (placed(offsets, leader.place) - before) / period
        wanted = velocity + gain * (before - trial.positions)
        forward, aside = turned(wanted, -robots.body.heading).T
        commands = np.column_stack(
            [forward, 0 * forward, np.where(forward < 0, -aside, aside) / ahead]
        )
        robots.advance(commands.clip(-tops, tops), period)
        time += period
        yield leader.place


def leader(session: Session) -> Iterator[str]:
    """The error from the slots at the leader's true pose, beside the best of nine tunings."""
    count = 1 if session.quick else 10
    results = np.array(for_seeds(followed, range(count)))
    means = results[:, :, 0].mean(0)
    direct = means[1 : -len(_HOOKED)].argmin()
    hooked = means[-len(_HOOKED) :].argmin()
    columns = {
        "ours": 0,
        "leader-follower, gain {:g}/s, {:g} m ahead".format(*_GAINS[direct]): 1 + direct,
        f"P as a controller:=, gain {_HOOKED[hooked]:g}/s": hooked - len(_HOOKED),
    }
    rows = []
    for name, column in columns.items():
        own = results[:, column]
        figures = (own[:, 0].mean(), own[:, 0].max(), own[:, 1].max(), own[:, 2].min())
        met = verdict(figures[1] < 0.08 and figures[3] > 0.27, "< 8 cm") if name == "ours" else ""
        rows.append([name, *(f"{100 * each:.1f} cm" for each in figures), met])
    header = ("", "mean error", "worst fleet's", "largest", "least distance", "target")
    yield table(
        f"{count} fleets follow a leader through a bend, a stop and a reverse", header, rows
    )
