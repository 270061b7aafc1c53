"""IR-SIM's differential drives, with a TurtleBot3 Burger's limits."""

from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from decomp_lqr_ros.bench.trials import TOP_TURN_RATE
from decomp_lqr_ros.lqr.matrices import Array

TOP_SPEED = 0.22
"""The top speed of a Burger, in m/s."""

_WORLD = {"height": 10, "width": 10, "offset": [-5, -5], "step_time": 0.01}
_ROBOT = {
    "vel_min": [-TOP_SPEED, -TOP_TURN_RATE],
    "vel_max": [TOP_SPEED, TOP_TURN_RATE],
    "acce": [2.5, 3.2],
    "kinematics": {"name": "diff"},
    "shape": {"name": "circle", "radius": 0.1},
}


class IrSimRobots:
    """Takes the place of the simulator's own wheeled robots.

    They start with the states ``x (N, 4)``, which are positions and velocities, and with a
    ``heading (N,)``. IR-SIM reads its world from a file, which is written into ``folder``.
    """

    def __init__(self, x: Array, heading: Array, folder: Path) -> None:
        with redirect_stdout(None):
            import irsim
        poses = np.column_stack([x[:, :2], heading]).tolist()
        robots = [_ROBOT | {"state": pose} for pose in poses]
        path = folder / "world.yaml"
        path.write_text(yaml.safe_dump({"world": _WORLD, "robot": robots}))
        self._world = irsim.make(
            str(path), display=False, disable_all_plot=True, log_level="CRITICAL"
        )
        self.x = x
        self.heading = heading
        self.turn_rate = np.zeros_like(heading)

    def step_world(self, speed: float) -> None:
        """Take IR-SIM's whole step, with its test for collisions, with all robots at ``speed``."""
        robots = list(range(len(self.x)))
        self._world.step([np.array([[speed], [0.0]]) for _ in robots], robots)

    def move(self, commands: Array, *_: Any) -> None:
        """Take one of IR-SIM's steps under ``commands (N, 3)``: forward, sideways and turn."""
        rows = []
        for robot, (forward, _sideways, turn) in zip(self._world.robot_list, commands, strict=True):
            robot.step(np.array([[forward], [turn]]))
            rows.append([*robot.state[:3, 0], *robot.velocity[:, 0]])
        x, y, heading, speed, turn_rate = np.transpose(rows)
        self.x = np.column_stack([x, y, speed * np.cos(heading), speed * np.sin(heading)])
        self.heading = heading
        self.turn_rate = turn_rate
