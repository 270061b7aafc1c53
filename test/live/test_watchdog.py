"""Robots with no command time-out: ``decomp-lqr watchdog``, and the coordinator's failsafe."""

import math
import signal
import subprocess
import sys
import time

import pytest
import rclpy
from geometry_msgs.msg import Twist, TwistStamped, WrenchStamped
from rclpy.qos import qos_profile_sensor_data

from decomp_lqr_ros.watchdog import ZEROS
from observer import wait_for
from outside_robots import Burger, OutsideRobots, Puck

pytestmark = pytest.mark.live

BURGERS = (
    "agents:=2 rate:=20 control.max_speed:=0.22 robots.source:=external report:=false "
    "robots.command:=twist_stamped robots.drive:=differential"
)


def vector_of(message):
    if isinstance(message, WrenchStamped):
        return message.wrench.force
    return getattr(message, "twist", message).linear


def command(kind, x):
    """With a stamp from long ago, which the watchdog must not go by."""
    message = kind()
    vector_of(message).x = float(x)
    if kind is not Twist:
        message.header.frame_id = "base_link"
        message.header.stamp.sec = 7
    return message


class Driver:
    """Notes the commands on a topic."""

    def __init__(self, observer, kind, topic="cmd_vel"):
        self.heard = []
        observer.node.create_subscription(
            kind, topic, lambda message: self.heard.append(message), 100
        )

    @property
    def values(self):
        return [vector_of(message).x for message in list(self.heard)]

    def drive(self, publisher, x):
        """Publish ``x`` until it arrives."""
        message = command(publisher.msg_type, x)
        wait_for(lambda: publisher.publish(message) or x in self.values, f"command {x}", 30)

    def wait_for_zeros(self):
        wait_for(lambda: self.values[-2:] == [0, 0], "zeros", 30)

    def falls_quiet(self):
        count = len(self.heard)
        time.sleep(0.3)
        return len(self.heard) == count


@pytest.mark.parametrize(
    ("kind", "qos"), [(Twist, 10), (TwistStamped, qos_profile_sensor_data), (WrenchStamped, 10)]
)
def test_commands_are_relayed_and_silence_brings_a_few_zeros(observer, watchdog, kind, qos):
    driver = Driver(observer, kind, "tb3_0/cmd_vel")
    watchdog("--ros-args -r __ns:=/tb3_0")
    driver.wait_for_zeros()
    driver.drive(observer.node.create_publisher(kind, "tb3_0/cmd_vel_in", qos), 0.2)
    driver.wait_for_zeros()
    wait_for(driver.falls_quiet, "end of the zeros", 10)
    assert driver.values[::-1].index(0.2) <= ZEROS
    if kind is not Twist:
        assert driver.heard[driver.values.index(0.2)] == command(kind, 0.2)
        assert driver.heard[-1].header.frame_id == "base_link"
        assert driver.heard[-1].header.stamp.sec == pytest.approx(time.time(), abs=60)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_it_leaves_the_robot_with_zero_when_it_ends(observer, watchdog, ending):
    driver = Driver(observer, Twist, "wheels")
    process = watchdog("wanted wheels --timeout 60 --type twist")
    driver.drive(observer.node.create_publisher(Twist, "wanted", 10), 0.2)
    process.process.send_signal(ending)
    assert process.wait() == 0
    driver.wait_for_zeros()


def test_a_command_that_is_not_finite_becomes_zero(observer, watchdog):
    driver = Driver(observer, Twist)
    process = watchdog("--timeout 60")
    publisher = observer.node.create_publisher(Twist, "cmd_vel_in", 10)
    driver.drive(publisher, 0.2)
    spinning = command(Twist, 0.3)
    spinning.angular.z = math.nan
    wait_for(lambda: publisher.publish(spinning) or driver.values[-1] == 0, "zero", 30)
    process.wait_for_output("is not finite")
    assert 0.3 not in driver.values


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("--ros-args -r cmd_vel_in:=cmd_vel", "IN and OUT are both /cmd_vel"),
        ("--timeout nan", "--timeout is nan"),
        pytest.param("cmd-vel", "IN is 'cmd-vel'", marks=pytest.mark.long),
        pytest.param("--ros-args --nonsense", "cannot start the watchdog", marks=pytest.mark.long),
    ],
)
def test_bad_arguments_are_named(watchdog, words, error):
    process = watchdog(words)
    assert process.wait() == 2
    assert error in process.output


def test_it_imports_none_of_the_fleets_libraries():
    modules = "decomp_lqr_ros.cli.main, decomp_lqr_ros.nodes.watchdog_node"
    command = [sys.executable, "-c", f"import sys, {modules}; print(*sys.modules)"]
    imported = subprocess.check_output(command, text=True).split()
    assert not {"scipy", "matplotlib", "networkx"} & set(imported)


@pytest.mark.long
def test_a_paused_clock_does_not_hold_up_the_time_out(observer, watchdog):
    driver = Driver(observer, TwistStamped)
    watchdog("--ros-args -p use_sim_time:=true")
    driver.drive(observer.node.create_publisher(TwistStamped, "cmd_vel_in", 10), 0.2)
    driver.wait_for_zeros()


@pytest.mark.long
def test_commands_that_waited_out_a_stall_are_not_relayed(observer, watchdog):
    driver = Driver(observer, Twist)
    process = watchdog()
    publisher = observer.node.create_publisher(Twist, "cmd_vel_in", 100)
    driver.drive(publisher, 0.2)
    process.process.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    for _ in range(20):
        publisher.publish(command(Twist, 0.3))
    time.sleep(1)
    process.process.send_signal(signal.SIGCONT)
    driver.wait_for_zeros()
    driver.drive(publisher, 0.4)
    assert 0.3 not in driver.values


@pytest.mark.long
def test_it_subscribes_only_while_a_driver_does_and_takes_the_drivers_type(observer, watchdog):
    node = observer.node
    recorder = rclpy.create_node("rosbag2_recorder", context=observer.context)
    recorder.create_subscription(TwistStamped, "cmd_vel", lambda message: None, 10)
    node.create_publisher(TwistStamped, "cmd_vel_in", 10)
    process = watchdog()
    wait_for(lambda: node.count_publishers("cmd_vel"), "publisher of the input's type")
    time.sleep(1)
    assert "Relaying" not in process.output
    assert not node.count_subscribers("cmd_vel_in")
    recorder.destroy_node()

    driver = rclpy.create_node("driver", context=observer.context)
    driver.create_subscription(Twist, "cmd_vel", lambda message: None, 10)
    process.wait_for_output("which is twist_stamped, but the watchdog relays twist")
    driver.destroy_node()
    process.wait_for_output("Waiting for the robot's driver", times=2)
    wait_for(lambda: not node.count_subscribers("cmd_vel_in"), "end of the subscription")
    Driver(observer, Twist).wait_for_zeros()


@pytest.mark.long
def test_a_fleet_asks_for_its_watchdogs_and_they_stop_its_robots(start, observer, watchdog):
    robots = {f"agent_{k}": Burger(complex(k - 0.5), 0.0) for k in range(2)}
    OutsideRobots(observer, robots)
    fleet = start(f"{BURGERS} robots.command_topic:={{agent}}/cmd_vel_in")
    observer.wait_for_words(
        "Nothing subscribes to /agent_0/cmd_vel_in", "watchdog --ros-args -r __ns:=/agent_0"
    )
    for name in robots:
        watchdog(f"--ros-args -r __ns:=/{name}")
    observer.wait_for_phase("holding")
    observer.send_goal(20, 0)
    wait_for(lambda: all(abs(robot.command.real) > 0.1 for robot in robots.values()), "motion")
    assert "may also command" not in fleet.output
    assert "bypass" not in fleet.output
    roles = sorted(fleet.children(), reverse=True)  # the coordinator before the agents
    try:
        for role in roles:
            fleet.kill(role, signal.SIGSTOP)
        wait_for(lambda: all(robot.command == 0 for robot in robots.values()), "zeros", 10)
    finally:
        for role in roles:
            fleet.kill(role, signal.SIGCONT)


@pytest.mark.long
def test_a_fleet_that_bypasses_a_watchdog_says_so(start, observer, watchdog):
    Driver(observer, TwistStamped, "agent_1/cmd_vel")
    watchdog("--ros-args -r __ns:=/agent_1")
    start(BURGERS)
    observer.wait_for_words("agent_1 bypass its watchdog", "{agent}/cmd_vel_in")
    assert not any("may also command" in text for text in observer.said)


@pytest.mark.long
def test_the_coordinator_stops_the_members_of_agents_that_stall_or_die(start, observer):
    robots = {f"agent_{k}": Puck(complex(k - 1, 0.4 * (k % 2)), 0.0) for k in range(3)}
    OutsideRobots(observer, robots)
    member = Driver(observer, WrenchStamped, "agent_0/force")
    let_go = Driver(observer, WrenchStamped, "agent_2/force")
    fleet = start("agents:=3 rate:=20 robots.source:=external robots.per_process:=3 report:=false")
    observer.wait_for_phase("holding")
    (agents,) = (role for role in fleet.children() if role.startswith("agents"))

    fleet.kill("coordinator", signal.SIGSTOP)
    time.sleep(1.5)
    fleet.kill("coordinator", signal.SIGCONT)
    observer.wait_for_time(1)
    assert "Commanding zero" not in fleet.output

    assert observer.set("members", ["agent_0", "agent_1"]).successful
    wait_for(let_go.falls_quiet, "end of the commands to agent_2")
    commands_before = len(let_go.heard)
    observer.send_goal(0, 100)
    for outage, how in enumerate([signal.SIGSTOP, signal.SIGKILL], 1):
        wait_for(lambda: abs(robots["agent_0"].command) > 0.3, "force")
        fleet.kill(agents, how)
        try:
            fleet.wait_for_output("Commanding zero to agent_0, agent_1:", times=outage)
            wait_for(lambda: robots["agent_0"].command == robots["agent_1"].command == 0, "zero", 9)
            if how == signal.SIGSTOP:
                wait_for(member.falls_quiet, "end of the zeros", 10)
                assert len(let_go.heard) == commands_before
        finally:
            if how == signal.SIGSTOP:
                fleet.kill(agents, signal.SIGCONT)
    assert "may also command" not in fleet.output
