"""Four differential drives of the tests' own form on each localiser, and a car is named."""

import cmath
import math
import time
from functools import partial

import pytest

from checks import circle, farthest
from localisers import Beacons, NoisyOdometry, Stepping, scenario
from observer import wait_for
from outside_robots import LabRobot, OutsideRobots

pytestmark = [pytest.mark.live, pytest.mark.long]

LOCALISERS = {
    "motion capture": ("pose", None),
    "UWB": ("pose", partial(Beacons, rate=10)),
    "corrections": ("odometry", partial(Stepping, size=0.07)),
    "2 Hz": ("pose", partial(Beacons, rate=2, errors=0.1)),
    "noisy odometry": ("odometry", NoisyOdometry),
}


class Car(LabRobot):
    """Its turning radius is 0.4 m."""

    def hear(self, message):
        most = abs(message.twist.linear.x) / 0.4
        message.twist.angular.z = min(max(message.twist.angular.z, -most), most)
        super().hear(message)


def scattered():
    return {f"r{k}": LabRobot(cmath.rect(1.3, math.tau * k / 4 + 0.3), 1.7 * k) for k in range(4)}


@pytest.mark.parametrize("localiser", LOCALISERS)
def test_the_fleet_forms_and_blames_nobody(localiser, start, observer, tmp_path):
    state, attach = LOCALISERS[localiser]
    robots = scattered()
    world = OutsideRobots(observer, robots, pose_topic=None if attach else "{}/pose")
    for name in robots if attach else ():
        attach(world, name)
    fleet = start(scenario(tmp_path, robots, {name: {"state": state} for name in robots}))
    fleet.wait_for_output("agents are ready")
    ready = time.monotonic()
    fleet.wait_for_output("is active")
    gain = time.monotonic() - ready
    fleet.wait_for_output("The fleet has formed")
    wait_for(lambda: farthest(world.positions(), circle(4)) < 0.12, "the true formation")
    print(f"{localiser}: a gain after {gain:.1f} s, formed after {time.monotonic() - ready:.1f} s")
    assert "is stopped" not in fleet.output
    assert "does not move" not in fleet.output
    assert world.closest > 0.3


def test_a_car_like_robot_is_named_before_it_travels(start, observer, tmp_path):
    robots = scattered()
    home = robots["r1"].position
    robots["r1"] = Car(home, 1.0)
    OutsideRobots(observer, robots)
    start(scenario(tmp_path, robots, {}))
    observer.wait_for_words("failed", "r1 drives, but does not turn on the spot", "car-like")
    assert abs(robots["r1"].position - home) < 0.15
