"""When the coordinator's zero commands are due, and which fleets have them."""

import numpy as np
import pytest
import rclpy

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.nodes.coordinator.failsafe import Failsafe, Outages
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.watchdog import ZEROS

pytestmark = pytest.mark.live

PERIOD = 1 / 16  # exact in binary


def ticks_with_a_zero(times, heard_at):
    outages = Outages(1, PERIOD)
    due = [outages.update(now, np.array([k in heard_at]))[0][0] for k, now in enumerate(times)]
    return np.flatnonzero(due).tolist()


def test_each_outage_brings_a_few_zeros_after_half_a_second():
    ticks = ticks_with_a_zero(PERIOD * np.arange(100), heard_at={0, 50})
    assert ticks == [*range(8, 8 + ZEROS), *range(58, 58 + ZEROS)]


def test_the_zeros_end_when_the_agent_is_back():
    assert ticks_with_a_zero(PERIOD * np.arange(12), heard_at={0, 10}) == [8, 9]


def test_an_agent_that_was_never_heard_has_no_outage():
    assert ticks_with_a_zero(PERIOD * np.arange(100), heard_at=set()) == []


@pytest.mark.parametrize("leap", [30, -30])
def test_a_stalled_coordinator_or_a_clock_that_jumps_is_no_outage(leap):
    assert ticks_with_a_zero([100, 100 + leap, 100 + leap + PERIOD], heard_at={0}) == []


@pytest.mark.parametrize(
    ("words", "count"),
    [
        ("scenario:=turtlebot3", 6),
        ("scenario:=turtlebot3 robots.source:=builtin", 0),
        ("scenario:=drones robots.source:=external", 0),
    ],
)
def test_there_are_no_publishers_for_built_in_robots_or_drones(observer, words, count):
    scenario = load_scenario(words.split())
    node = rclpy.create_node("coordinator", context=observer.context)
    before = len(list(node.publishers))
    Failsafe(node, scenario, resolve(scenario), EventLog())
    assert len(list(node.publishers)) - before == count
    node.destroy_node()
