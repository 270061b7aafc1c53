"""The example laws as peers of K*, and the search that has tuned them for ``scenario:=comparison``.

Each law has one tuning for robots that take forces, and one for robots that take velocities.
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
"""The arguments that turn the scenario's robots into each kind of fleet."""

Tuning = dict[str, float]
"""The keyword arguments of an example law."""

_STIFFNESSES = {"forces": (0.7, 1.1, 1.7, 2.6), "velocities": (2.0, 2.6, 4.0, 5.6)}
_DAMPINGS = (0, 0.4, 0.9, 1.6)
_TUNING_SEEDS = (100, 101)  # which a sweep from seed 0 does not reach


def _tunings(fleet: str) -> dict[str, list[Tuning]]:
    """The tunings that are tried, by the law's name."""
    grid = [{"kp": kp, "kd": kd} for kp, kd in product(_STIFFNESSES[fleet], _DAMPINGS)]
    return {
        "pd": grid,
        "consensus": [each | {"anchor": anchor} for each in grid for anchor in (0.5, 1.0)],
        "leader_follower": grid,
        "MPC": [{"weight": weight} for weight in (0.5, 1, 2, 4, 8)],
    }


def _law(name: str, tuning: Tuning) -> Law:
    example: Callable = getattr(examples, name)
    return example(**tuning) if isinstance(example, type) else partial(example, **tuning)


def _tuned(name: str, forces: Tuning, velocities: Tuning) -> Law:
    """The example law of this ``name``, with the tuning for whichever input the robots take."""
    by_forces = _law(name, forces)
    by_velocities = _law(name, velocities)

    def law(view: View) -> Array:
        return by_velocities(view) if view.takes_velocity.all() else by_forces(view)

    law.__name__ = name
    return law


pd = _tuned("pd", forces={"kp": 1.1, "kd": 0.9}, velocities={"kp": 5.6, "kd": 0.4})
consensus = _tuned(
    "consensus",
    forces={"kp": 1.1, "kd": 0.9, "anchor": 0.5},
    velocities={"kp": 2.6, "kd": 0.4, "anchor": 1.0},
)
leader_follower = _tuned(
    "leader_follower", forces={"kp": 1.1, "kd": 1.6}, velocities={"kp": 2.6, "kd": 1.6}
)
MPC = _tuned("MPC", forces={"weight": 2}, velocities={"weight": 2})


class _Exchangeable:
    """Leaves the robots to K*, until it is given a ``law``."""

    law: Law | None = None

    def __call__(self, view: View) -> Array:
        return self.law(view) if self.law else view.default


def _costs(fleet: str, tunings: dict[str, list[Tuning]], seed: int) -> dict[str, list[float]]:
    """The cost of each of the ``tunings`` on one seed. All begin from the same learned fleet."""
    hook = _Exchangeable()
    learned = Trial(settings_from(["scenario:=comparison", *FLEETS[fleet], f"seed:={seed}"]), hook)
    duration = learned.setup.duration
    learned.run_to_event("learned", duration)

    def cost_under(law: Law) -> float:
        copied_hook, trial = copy.deepcopy((hook, learned))
        copied_hook.law = law
        totals = trial.run(duration - trial.now).outbox.metered
        if not totals or trial.status.phase == "stopped":
            return math.inf
        cost_integral, *_ = totals
        return cost_integral

    return {name: [cost_under(_law(name, each)) for each in grid] for name, grid in tunings.items()}


def laws(session: Session) -> Iterator[str]:
    """The tuning of each peer with the least cost."""
    most = 1 if session.quick else None  # of the fleets, the tunings and the seeds
    rows = []
    for fleet in list(FLEETS)[:most]:
        tunings = {name: grid[:most] for name, grid in _tunings(fleet).items()}
        by_seed = for_seeds(partial(_costs, fleet, tunings), _TUNING_SEEDS[:most])
        for name, grid in tunings.items():
            costs = np.mean([each[name] for each in by_seed], axis=0)
            rows.append([fleet, name, len(grid), grid[costs.argmin()], f"{costs.min():.4g}"])
    yield table("The peers' best tunings", ("robots take", "law", "of", "tuning", "cost"), rows)
