"""Three wheeled robots with lidars in ``simulate``."""

import numpy as np

from decomp_lqr_ros.bench.lidar import LidarTrial
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import shape_errors

STARTS = {
    f"agent_{k}": {"start": s} for k, s in enumerate([[0.6, 0, 0], [-0.3, 0.6, 1], [-0.3, -0.6, 3]])
}
FLEET = {"agents": 3, "spacing": 0.8, "rate": 10, "control.max_speed": 0.4, "plant.lidar": True}
FLEET |= {"robots.command": "twist", "robots.drive": "differential", "robots.source": "external"}


def fleet(**more):
    """One that has learned. In the keywords, a section's dot is an underscore."""
    settings = {key.replace("_", ".", 1): value for key, value in more.items()}
    trial = LidarTrial(FLEET | {"robots.each": STARTS} | settings)
    return trial.run(30, lambda trial: trial.events_of("learned"))


def go(trial, x, y=0.0, heading=0.0, seconds=60):
    journey = trial.coordinator.commands.go_to(np.array([x, y, 0, heading]))
    trial.run(seconds, lambda _: not journey.open)
    return journey.state is State.DONE


def said(trial):
    return " ".join(event.text for event in trial.events)


def alarms(trial):
    return [event.text for event in trial.events if event.kind in ("warning", "fault")]


def shape_error(trial):
    return shape_errors(trial.positions, trial.status.slots).max()


def misplaced(trial):
    return np.linalg.norm(trial.positions - trial.status.positions, axis=1).max()


def faulty(kind, time=0.0, agents=("agent_0",), **more):
    return [{"kind": kind, "time": time, "agents": list(agents), **more}]
