"""Robots that come and go, and a fleet that is started twice, on robots of the tests' own."""

import cmath
import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from geometry_msgs.msg import WrenchStamped

from checks import circle, farthest
from decomp_lqr_ros import Problem
from decomp_lqr_ros.lqr.loading import gain_from
from decomp_lqr_ros.nodes.arrays import unpack
from observer import LOCAL, wait_for
from outside_robots import OutsideRobots, Puck
from support import full_cost, full_riccati, point_mass

pytestmark = pytest.mark.live
NAMES = [f"agent_{k}" for k in range(4)]
WORDS = "agents:=4 rate:=20 robots.source:=external report:=false"


def pucks(observer):
    masses = (1.0, 1.3, 0.8, 2.0)
    robots = {n: Puck(cmath.rect(1.2, 1.6 * k), 0.0, masses[k]) for k, n in enumerate(NAMES)}
    return OutsideRobots(observer, robots)


def gap(observer, world, members, graph):
    """That of the broadcast gain on the true robots, once it is for these members."""
    arrays = unpack(observer.latest("formation/gain"))
    if arrays["members"].tolist() != members or len(arrays) == 3:
        return np.inf
    K = gain_from({k: v for k, v in arrays.items() if k not in ("version", "scenario", "members")})
    A, B = map(
        np.array, zip(*(point_mass(world.robots[NAMES[k]].mass) for k in members), strict=True)
    )
    among = graph.copy()
    among.remove_nodes_from(set(graph) - set(members))
    problem = Problem.from_graph(among, np.eye(4), np.eye(2))
    ours = full_cost(problem, K.matrix(), A, B)
    return np.trace(ours) / np.trace(full_riccati(problem, A, B)[1]) - 1


@pytest.mark.long
def test_three_start_a_fourth_joins_one_goes_and_the_graph_changes(start, observer):
    world, ring = pucks(observer), nx.cycle_graph(4)
    world.silent.add("agent_3")
    fleet = start(f"{WORDS} quorum:=3")

    def optimal(members, graph=ring):
        wait_for(lambda: 0 <= gap(observer, world, members, graph) < 0.01, f"gain for {members}")
        print(members, gap(observer, world, members, graph))

    fleet.wait_for_output("starts without agent_3")
    fleet.wait_for_output("Probing ends")
    optimal([0, 1, 2])
    observer.send_goal(4, 3)
    world.silent.clear()
    optimal([0, 1, 2, 3])
    square = np.array([4, 3]) + circle(4)
    wait_for(lambda: farthest(world.positions(), square) < 0.03, "all four in formation")
    assert "Did you mean agent_1" in observer.set("members", ["agnet_1"]).reason
    assert observer.set("members", NAMES[1:]).successful
    optimal([1, 2, 3])
    observer.listen(WrenchStamped, "agent_0/force")
    observer.wait_for_time(6)  # it is braked for up to 5 s
    observer.heard["agent_0/force"].clear()
    left = world.positions()[0]
    assert observer.set("graph", "complete").successful
    optimal([1, 2, 3], nx.complete_graph(4))
    observer.send_goal(8, 3)
    wait_for(lambda: world.positions()[1:, 0].min() > 7.25, "three travelling on")
    assert not observer.heard["agent_0/force"]
    assert world.robots["agent_0"].command == 0
    assert world.positions()[0] == pytest.approx(left, abs=0.02)
    assert world.closest > 0.29
    assert fleet.output.count("Probing, to learn") == 1
    summary = fleet.finish()
    assert (summary["let_go"], summary["missing"]) == (["agent_0"], [])


@pytest.mark.long
def test_a_second_fleet_is_refused_before_it_commands_a_robot(start, observer):
    world, first = pucks(observer), start(WORDS)
    wait_for(lambda: farthest(world.positions(), circle(4)) < 0.005, "formation")
    observer.listen(WrenchStamped, "agent_0/force")
    before, second = world.positions(), start(WORDS)
    assert second.wait() == 2
    assert "This fleet is running already" in second.output
    stamps = [
        (m.header.stamp.sec, m.header.stamp.nanosec) for m in list(observer.heard["agent_0/force"])
    ]
    assert len(set(stamps)) == len(stamps) > 0
    assert world.positions() == pytest.approx(before, abs=0.02)
    assert first.finish()["missing"] == []


def test_security_that_cannot_start_gets_one_message(tmp_path):
    (tmp_path / "enclaves").mkdir()
    secured = {"ROS_SECURITY_ENABLE": "true", "ROS_SECURITY_STRATEGY": "Enforce"}
    variables = os.environ | LOCAL | secured | {"ROS_SECURITY_KEYSTORE": str(tmp_path)}
    command = [sys.executable, "-m", "decomp_lqr_ros", "run", f"out:={tmp_path / 'run'}"]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    (line,) = (done.stdout + done.stderr).splitlines()
    assert (done.returncode, "SROS 2 is enabled" in line) == (2, True)
    assert not (tmp_path / "run").exists()
