"""Stalls and restarts of a simulated fleet's processes."""

import numpy as np

from decomp_lqr_ros.bench.trials import Trial

OUTAGES = (
    "agents stall",
    "agents restart",
    "coordinator stalls",
    "coordinator restarts",
    "learner restarts",
)

_STALL = (0.3, 3.0)  # s
_RESTART = (1.0, 4.0)  # s until a new process is up


def begin_outage(outage: str, trial: Trial, rng: np.random.Generator) -> float:
    """Begin one of the ``OUTAGES``, and return the seconds that it lasts."""
    shortest, longest = _RESTART if "restart" in outage else _STALL
    seconds = float(rng.uniform(shortest, longest))
    process = int(rng.integers(len(trial.processes)))
    if outage == "agents stall":
        trial.stall_agents(seconds, process)
    elif outage == "agents restart":
        trial.restart_agents(seconds, process)
    elif outage == "coordinator stalls":
        trial.stall_coordinator(seconds)
    elif outage == "learner restarts":
        trial.restart_learner(int(rng.integers(len(trial.learners))))
        return 0.0
    elif checkpoint := trial.coordinator.checkpoint():
        trial.restart_coordinator(checkpoint)
        trial.stall_coordinator(seconds)
    return seconds
