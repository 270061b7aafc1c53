"""Poses that go wrong on the way while their stamps stay fresh, on robots of the tests' own."""

import cmath
import math

import numpy as np
import pytest

from checks import farthest
from observer import wait_for
from outside_robots import Mecanum, OutsideRobots

pytestmark = pytest.mark.live

SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]])


def lies(world):
    """Each lie, with the words that must name it. They begin where the robots are now."""
    one, other = world.robots["agent_1"], world.robots["agent_2"]
    place, heading = one.position, one.heading
    return {
        "frozen": ({"agent_1": lambda p, h: (place, heading)}, "its pose has not changed"),
        "zeros": ({"agent_1": lambda p, h: (0j, 0.0)}, "its pose jumped"),
        "swapped": (
            {
                "agent_1": lambda p, h: (other.position, other.heading),
                "agent_2": lambda p, h: (one.position, one.heading),
            },
            "it jumped onto agent_2's place",
        ),
        "jump": ({"agent_1": lambda p, h: (p - 1j, h)}, "its pose jumped"),
        "restart": (
            {"agent_1": lambda p, h: ((p - place) * cmath.exp(-1j * heading), h - heading)},
            "its pose jumped",
        ),
        "yaw flip": ({"agent_1": lambda p, h: (p, h + math.pi)}, "its heading jumped by 180°"),
    }


@pytest.mark.long
def test_each_lie_is_named_within_a_second_and_harms_nobody(start, observer):
    robots = {f"agent_{k}": Mecanum(complex(*place), 1.3 * k) for k, place in enumerate(SQUARE)}
    world = OutsideRobots(observer, robots, pose_topic="{}/pose", period=0.02)
    clock = robots["agent_0"]
    fleet = start(
        "agents:=4 shape:=grid control.max_speed:=0.5 rate:=25 robots.source:=external "
        "robots.state:=pose robots.command:=twist report:=false"
    )
    fleet.wait_for_output("Probing ends")
    for leg, name in enumerate(lies(world), 1):
        before, goal, off_course = world.positions(), np.array([2.0 * leg, 0]), [0.0]

        def watched(condition, before=before, off_course=off_course):
            off_course.append(np.abs(world.positions() - before)[:, 1].max())
            return condition

        observer.send_goal(*goal)
        wait_for(lambda before=before: (world.positions() - before)[1, 0] > 0.5, "travel")
        told, (world.lies, words), began = len(fleet.output), lies(world)[name], clock.time
        wait_for(
            lambda t=told, w=words: watched(f"agent_1 is stopped: {w}" in fleet.output[t:]), name
        )
        seconds = clock.time - began
        wait_for(lambda began=began: watched(clock.time > began + 3), "three seconds")
        observer.wait_for_words("agent_1 is stopped", words)
        assert abs(robots["agent_1"].velocity) < 0.01
        world.lies = {}
        wait_for(
            lambda goal=goal: watched(farthest(world.positions(), SQUARE + goal) < 0.08),
            "formation",
        )
        print(
            f"{name}: named in {seconds:.2f} s, {max(off_course):.2f} m off course, "
            f"{world.closest:.2f} m apart"
        )
        assert seconds < 1
        assert max(off_course) < 0.6
        assert world.closest > 0.2
        assert "agent_0 is stopped" not in fleet.output
        assert "agent_3 is stopped" not in fleet.output
