"""Six robots of IR-SIM, which is somebody else's simulator."""

import cmath

import irsim
import numpy as np
import pytest
import yaml
from rcl_interfaces.srv import ListParameters

from lab import WORDS, seconds_to_form, standing
from outside_robots import LabRobot, OutsideRobots

pytestmark = pytest.mark.live

STEP = 0.01


class IrSimRobot(LabRobot):
    """Hands the latest twist to a world of its own, and shows that world's robot."""

    latency = 0.0

    def enter(self, file):
        limits = {"vel_min": [-0.22, -2.84], "vel_max": [0.22, 2.84], "acce": [2.5, 3.2]}
        state = [self.position.real, self.position.imag, float(self.heading)]
        robot = {
            "kinematics": {"name": "diff"},
            "shape": {"name": "circle", "radius": 0.1},
            "state": state,
            **limits,
        }
        world = {"height": 10, "width": 10, "offset": [-5, -5], "step_time": STEP}
        file.write_text(yaml.safe_dump({"world": world, "robot": [robot]}))
        self.world = irsim.make(
            str(file), display=False, disable_all_plot=True, log_level="CRITICAL"
        )
        self.steps = 0

    def move(self, seconds):
        self.time += seconds
        del self.queue[:-1]
        speed, _, turn = self.queue[0][1]
        while (self.steps + 0.5) * STEP < self.time:
            self.steps += 1
            self.world.robot.step(np.array([[speed], [turn]], float))
        (x, y, self.heading) = self.world.robot.state[:3, 0].tolist()
        (speed, self.turn_rate) = self.world.robot.velocity[:, 0].tolist()
        self.position, self.velocity = complex(x, y), cmath.rect(speed, self.heading)
        self.moved_at = self.moved_at or (self.time if speed else None)


@pytest.mark.long
def test_six_robots_form_up_within_ten_seconds(start, observer, tmp_path):
    robots = standing(IrSimRobot)
    for robot in robots.values():
        robot.enter(tmp_path / "world.yaml")
    start(WORDS)
    # Fast DDS can block a process for 0.33 s when it first writes to another through shared
    # memory. The robots live in this process, so that is got over with before they are timed.
    for node in ("coordinator", "learner_0", "learner_1", "agent_0"):
        observer.call(ListParameters, f"{node}/list_parameters", ListParameters.Request())
    world = OutsideRobots(observer, robots, period=0.03)
    seconds = seconds_to_form(world)
    print(f"Formed in {seconds:.1f} s, never closer than {world.closest:.2f} m")
    assert seconds < 10
    assert world.closest > 0.25
