"""The example laws as peers of K*, and the search that has tuned them for ``scenario:=comparison``.

Each has one tuning for robots that take forces, and one for robots that take velocities.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from decomp_lqr_ros import examples
from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.fleet.coordinator.law.view import Law, View
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.views.text_tables import table

FLEETS = {"forces": ["robots.command:=wrench", "robots.drive:=holonomic"], "velocities": []}
"""The arguments that make each of the scenario."""

_STIFFNESSES = {"forces": (0.7, 1.1, 1.7, 2.6), "velocities": (2.0, 2.6, 4.0, 5.6)}
_DAMPINGS = (0, 0.4, 0.9, 1.6)
_TUNING_SEEDS = (100, 101)  # which a sweep from seed 0 does not reach


def _tunings(fleet: str) -> dict[str, list[dict[str, float]]]:
    grid = [{"kp": kp, "kd": kd} for kp, kd in product(_STIFFNESSES[fleet], _DAMPINGS)]
    return {
        "pd": grid,
        "consensus": [each | {"anchor": anchor} for each in grid for anchor in (0.5, 1.0)],
        "leader_follower": grid,
        "MPC": [{"weight": weight} for weight in (0.5, 1, 2, 4, 8)],
    }


def _law(name: str, tuning: dict[str, float]) -> Law:
    example: Callable = getattr(examples, name)
    return example(**tuning) if isinstance(example, type) else partial(example, **tuning)


def _tuned(name: str, forces: dict[str, float], velocities: dict[str, float]) -> Law:
    by_forces = _law(name, forces)
    by_velocities = _law(name, velocities)

    def law(view: View) -> Array:
        return by_velocities(view) if view.takes_velocity.all() else by_forces(view)

    law.__name__ = name
    return law


pd = _tuned("pd", {"kp": 1.1, "kd": 0.9}, {"kp": 5.6, "kd": 0.4})
consensus = _tuned(
    "consensus", {"kp": 1.1, "kd": 0.9, "anchor": 0.5}, {"kp": 2.6, "kd": 0.4, "anchor": 1.0}
)
leader_follower = _tuned("leader_follower", {"kp": 1.1, "kd": 1.6}, {"kp": 2.6, "kd": 1.6})
MPC = _tuned("MPC", {"weight": 2}, {"weight": 2})


class _Exchangeable:
    """Leaves the robots to K*, until it is given a ``law``."""

    law: Law | None = None

    def __call__(self, view: View) -> Array:
        return self.law(view) if self.law else view.default


def _costs(candidates: list[tuple[str, dict[str, float]]], case: tuple[str, int]) -> list[float]:
    """Each candidate's on one fleet and seed. All begin from the same learned fleet."""
    fleet, seed = case
    hook = _Exchangeable()
    trial = Trial(settings_from(["scenario:=comparison", *FLEETS[fleet], f"seed:={seed}"]), hook)
    trial.run(trial.setup.duration, lambda trial: trial.told("learned"))
    costs = []
    for name, tuning in candidates:
        own_hook, own = copy.deepcopy((hook, trial))
        own_hook.law = _law(name, tuning)
        metered = own.run(trial.setup.duration - trial.now).outbox.metered
        costs.append(metered[0] if metered and own.status.phase != "stopped" else math.inf)
    return costs


def laws(session: Session) -> Iterator[str]:
    """The tuning of each peer with the least cost."""
    count = 1 if session.quick else None
    rows = []
    for fleet in [*FLEETS][:count]:
        tunings = _tunings(fleet)
        candidates = [(name, each) for name, grid in tunings.items() for each in grid[:count]]
        cases = [(fleet, seed) for seed in _TUNING_SEEDS[:count]]
        costs = np.mean(for_seeds(partial(_costs, candidates), cases), axis=0)
        for name in tunings:
            own = [k for k, candidate in enumerate(candidates) if candidate[0] == name]
            best = own[costs[own].argmin()]
            rows.append([fleet, name, len(own), candidates[best][1], f"{costs[best]:.4g}"])
    yield table("The peers' best tunings", ("robots take", "law", "of", "tuning", "cost"), rows)
