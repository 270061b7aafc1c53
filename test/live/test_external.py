"""``robots.source:=external``, against robots that share no code with the package."""

import networkx as nx
import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry

from checks import circle, farthest, true_gap
from lab import WORDS, seconds_to_form, standing
from observer import LATCHED, wait_for
from outside_robots import Burger, LabRobot, Mecanum, Omni, OutsideRobots, Puck
from support import point_mass

pytestmark = pytest.mark.live


def pucks(count):
    return {
        f"agent_{k}": Puck(
            complex(k - 2, 0.7 * (k % 2) + 1), 1.1 * k + 0.4, 0.8 + 0.2 * k, 1.2 - 0.1 * k
        )
        for k in range(count)
    }


def check_formed(observer, world, slots):
    """Within 5 cm, and staying there."""
    observer.wait_for_phase("holding")
    wait_for(lambda: farthest(world.positions(), slots) < 0.045, "formation")
    observer.wait_for_time(1)
    assert farthest(world.positions(), slots) < 0.05


@pytest.mark.long
def test_force_driven_robots_are_learned_form_up_and_one_may_fall_silent(start, observer):
    world = OutsideRobots(observer, pucks(5))
    world.silent, before = {"agent_3"}, world.positions()
    fleet = start("agents:=5 robots.source:=external report:=false")
    wait_for(lambda: "waiting: Waiting for agent_3" in observer.said, "wait for agent_3 alone")
    np.testing.assert_array_equal(world.positions(), before)
    world.silent = set()
    check_formed(observer, world, circle(5))
    models = [point_mass(robot.mass, robot.drag) for robot in world.robots.values()]
    assert (
        true_gap(fleet.folder, nx.cycle_graph(5), *map(np.array, zip(*models, strict=True))) < 0.01
    )

    world.silent = {"agent_1"}
    observer.wait_for_words("Lost agent_1")
    observer.send_goal(0, -1.5)
    wait_for(lambda: world.positions()[:, 1].mean() < -1, "motion of the others")
    assert world.robots["agent_1"].command == 0
    world.silent = set()
    check_formed(observer, world, circle(5) - np.array([0, 1.5]))
    assert world.closest > 0.27

    observer.send_goal(5, 0)
    wait_for(lambda: all(abs(robot.command) > 0.3 for robot in world.robots.values()), "force")
    fleet.finish()
    assert [robot.command for robot in world.robots.values()] == [0] * 5


@pytest.mark.long
def test_six_burgers_form_up_from_the_shipped_scenario(start, observer, watchdog):
    starts = [-0.8 - 0.5j, -0.5j, 0.8 - 0.5j, 0.8 + 0.5j, 0.5j, -0.8 + 0.5j]
    world = OutsideRobots(
        observer, {f"tb3_{k}": Burger(p, 0.0) for k, p in enumerate(starts)}, from_start=True
    )
    for name in world.robots:
        watchdog(f"--ros-args -r __ns:=/{name}")
    fleet = start("scenario:=turtlebot3 report:=false")
    check_formed(observer, world, circle(6, 0.8))
    assert world.closest > 0.27
    assert fleet.finish()["gap"] is None


def test_six_lab_robots_form_up_within_fifteen_seconds_with_nothing_tuned(start, observer):
    world = OutsideRobots(observer, standing(LabRobot), period=0.03)
    fleet = start(WORDS)
    seconds = seconds_to_form(world)
    print(f"Formed in {seconds:.1f} s, never closer than {world.closest:.2f} m")
    assert seconds < 15
    assert world.closest > 0.25
    assert not fleet.warnings


@pytest.mark.long
def test_a_mixed_fleet_learns_forms_and_travels(start, observer, tmp_path):
    kinds = {"ada": LabRobot, "bob": Mecanum, "cy": Burger, "di": Omni}
    robots = {n: kind(1.1 * 1j**k, 1.3 * k + 0.5) for k, (n, kind) in enumerate(kinds.items())}
    robots["bob"].pose_topic = "{}/pose"
    world = OutsideRobots(observer, robots)
    (tmp_path / "mixed.yaml").write_text(
        """
agents: [ada, bob, cy, di]
rate: 20
control: {max_speed: 0.22}
robots:
  source: external
  command: twist_stamped
  drive: differential
  each:
    bob: {drive: holonomic, command: twist, state: pose, max_speed: 0.5}
    di: {drive: holonomic, command: twist, max_speed: 0.4}
"""
    )
    fleet = start(f"scenario:={tmp_path}/mixed.yaml report:=false")
    check_formed(observer, world, circle(4))
    observer.send_goal(1, 0.5)
    goal = circle(4) + np.array([1, 0.5])
    wait_for(lambda: farthest(world.positions(), goal) < 0.05, "arrival")
    assert world.closest > 0.27
    assert fleet.finish()["gains"][0]["origin"] == "decomposed"


@pytest.mark.long
def test_robots_seen_by_noisy_poses_alone_form_up_from_the_shipped_scenario(start, observer):
    robots = {f"robot_{c}": Omni(complex(k - 1.5, 0.3), 1.3 * k) for k, c in enumerate("abcd")}
    world = OutsideRobots(observer, robots, pose_topic="/vrpn_mocap/{}/pose")
    start("scenario:=motion_capture report:=false")
    check_formed(observer, world, np.array([[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]]))
    observer.wait_for_words("is not finite, and is ignored")


@pytest.mark.long
def test_robots_with_no_lag_form_up_with_smoothing(start, observer):
    robots = {f"agent_{k}": Omni(complex(k - 1, 0.3), 1.3 * k) for k in range(3)}
    for robot in robots.values():
        robot.lag = 1e-4
    world = OutsideRobots(observer, robots)
    start(
        "agents:=3 robots.source:=external robots.command:=twist robots.smoothing:=0.2 "
        "control.max_speed:=0.5 learning.timeout:=8 report:=false"
    )
    check_formed(observer, world, circle(3))


@pytest.mark.long
def test_a_namespaced_fleet_on_simulated_time_bears_a_clock_that_jumps_back(start, observer):
    world = OutsideRobots(observer, pucks(3), namespace="lab", clock=True)
    observer.listen(DiagnosticArray, "/diagnostics")
    fleet = start(
        "agents:=3 robots.source:=external namespace:=lab use_sim_time:=true report:=false"
    )
    fleet.wait_for_output("Probing ends")
    world.clock_offset -= 500 * 10**9
    fleet.wait_for_output("The clock jumped back")
    wait_for(lambda: farthest(world.positions(), circle(3)) < 0.02, "formation")
    assert "/lab/formation: phase" in [each.name for each in observer.latest("/diagnostics").status]
    assert 0 < fleet.finish()["seconds"] < 200
    assert world.closest > 0.27


def test_missing_topics_wrong_types_and_qos_mismatches_are_named(start, observer):
    node = observer.node
    node.create_publisher(PoseStamped, "agent_1/odom", 10)
    node.create_publisher(Odometry, "agent_2/odom", 10)
    node.create_subscription(TwistStamped, "agent_1/cmd_vel", print, 10)
    node.create_subscription(Twist, "agent_2/cmd_vel", print, LATCHED)
    start("agents:=3 robots.source:=external robots.command:=twist report:=false")
    observer.wait_for_words("Nothing publishes /agent_0/odom")
    observer.wait_for_words("Nothing subscribes to /agent_0/cmd_vel")
    observer.wait_for_words("/agent_1/odom has the type geometry_msgs/msg/PoseStamped")
    observer.wait_for_words("/agent_1/cmd_vel has the type", "set robots.command to twist_stamped")
    observer.wait_for_words("/agent_2/cmd_vel has a QoS mismatch", "transient local")
