"""Mistakes in the set-up are caught at a crawl, and named rightly."""

import re

import numpy as np
import pytest

from decomp_lqr_ros.robots.findings import Cause
from flights import Flight

STARTS = (
    "robots.each:={agent_0: {start: [1,0,0.3]}, agent_1: {start: [-0.6,0.9,1.1]}, agent_2: "
    "{start: [-0.6,-0.9,-2]}}"
)
NOISY = "agents:=3  rate:=20  plant.noise:=[0.001,0.01]"
KINDS = {
    "force": f"{NOISY}  plant.drag:=0.1",
    "holonomic": f"{NOISY}  robots.command:=twist",
    "differential": (
        f"{NOISY}  robots.command:=twist  robots.drive:=differential  control.max_speed:=0.22"
    ),
}


def fault(kind, more=""):
    return f"plant.faults:=[{{agents: agent_1, kind: {kind}, {more}}}]"


def until_named(*words):
    """The flight, and the farthest that any robot came from its start."""
    flight, reach = Flight(*words), [0.0]
    start = flight.positions.copy()

    def named(flight):
        reach.append(np.linalg.norm(flight.positions - start, axis=1).max())
        return flight.coordinator.tracker.reports.findings

    return flight.run(25, named).run(0.1), max(reach)


@pytest.mark.parametrize(
    ("kinds", "words", "cause", "remedy"),
    [
        (
            "force holonomic differential",
            "plant.reversed:=agent_1",
            Cause.BACKWARDS,
            "Reverse that sign",
        ),
        ("force holonomic", fault("swapped_axes"), Cause.SWAPPED_AXES, "Swap them"),
        ("holonomic", fault("other_command_frame"), Cause.COMMAND_FRAME, "command_frame to world"),
        ("force", fault("other_command_frame"), Cause.COMMAND_FRAME, "into its own frame"),
        ("force holonomic differential", fault("y_up"), Cause.Y_UP, "Z up"),
        ("force holonomic differential", fault("unpowered"), Cause.NO_MOTION, "Check its power"),
    ],
)
@pytest.mark.long
def test_a_mistake_ends_the_start_within_fifteen_centimetres(kinds, words, cause, remedy):
    for kind in kinds.split():
        flight, reach = until_named(KINDS[kind], STARTS, words)
        (finding,) = flight.coordinator.tracker.reports.findings
        assert (finding.robot, finding.cause) == (1, cause), kind
        assert flight.status.phase == "failed"
        assert flight.status.detail.startswith("agent_1 ")
        assert remedy in flight.status.detail
        assert reach < 0.15
        assert not flight.run(2).gains
        assert not flight.inputs[1].any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("words", "cause", "told"),
    [
        (fault("zero_twist"), Cause.ZERO_TWIST, "always zero"),
        (fault("other_twist_frame"), Cause.TWIST_FRAME, "robots.twist_frame to world"),
        (fault("clock", "size: -0.6"), Cause.CLOCK, "its clock is behind"),
    ],
)
@pytest.mark.long
def test_where_the_data_settle_it_the_fleet_says_so_and_carries_on(kind, words, cause, told):
    flight, reach = until_named(KINDS[kind], STARTS, words)
    assert [(each.robot, each.cause) for each in flight.coordinator.tracker.reports.findings] == [
        (1, cause)
    ]
    assert reach < 0.15
    assert flight.run(18).errors.max() < 0.05
    assert told in flight.said("warning")


@pytest.mark.parametrize(("offset", "told"), [(-2, "2.0 s behind this clock"), (3, "3.0 s ahead")])
def test_a_clock_that_is_far_off_is_named_before_anything_moves(offset, told):
    flight = Flight(KINDS["differential"], fault("clock", f"size: {offset}")).run(2)
    assert f"A state of agent_1 is stamped {told}" in flight.said("warning")
    assert (flight.status.phase, flight.fastest) == ("waiting", 0)


def test_odometry_that_starts_at_zero_with_no_start_is_named_before_anything_moves():
    flight = Flight(
        KINDS["differential"],
        "plant.faults:=[{agents: [agent_0, agent_1, agent_2], kind: restart}]",
    ).run(2)
    assert {each.cause for each in flight.coordinator.tracker.reports.findings} == {Cause.NO_START}
    assert "give its start pose in robots.each" in flight.status.detail
    assert (flight.status.phase, flight.fastest) == ("failed", 0)


@pytest.mark.parametrize(
    ("words", "delay"),
    [
        *((words, 1.6) for words in KINDS.values()),
        (f"{KINDS['force']}  plant.mass:=0.1", 1.6),
        (f"{KINDS['force']}  plant.mass:=0.3", 2.3),
        (KINDS["force"], 2.3),
    ],
)
@pytest.mark.long
def test_a_delay_of_over_a_second_is_named_with_its_figure(words, delay):
    flight, reach = until_named(words, f"plant.latency:={delay}")
    figure = float(re.search(r"a delay of (\S+) s", flight.status.detail)[1])
    assert figure == pytest.approx(delay, abs=0.05)
    assert reach < 0.15


@pytest.mark.long
def test_after_a_mistake_is_mended_relearn_starts_from_the_beginning():
    flight = Flight(KINDS["holonomic"], fault("unpowered", "seconds: 9")).run(10)
    assert flight.status.phase == "failed"
    assert flight.commands.relearn().open
    assert flight.run(14).errors.max() < 0.05


def test_odometry_that_is_in_the_world_already_does_not_get_its_start_added():
    flight = Flight("scenario:=turtlebot3")
    flight.robots._origins[:] = 0
    assert flight.run(12).errors.max() < 0.05
    assert "tb3_0 reports its start pose by itself" in flight.said("warning")
