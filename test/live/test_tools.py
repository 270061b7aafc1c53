"""What ROS 2's own tools and other nodes meet."""

import pytest
import rclpy
from geometry_msgs.msg import PoseStamped, WrenchStamped
from rcl_interfaces.msg import Log
from rcl_interfaces.srv import ListParameters

from decomp_lqr_ros.nodes.robots.robot_topics import CommandOutlets, listeners
from decomp_lqr_ros.readers.scenario_file import load_scenario
from observer import wait_for
from outside_robots import OutsideRobots, Puck

pytestmark = pytest.mark.live


def test_every_node_lists_its_parameters_and_warnings_reach_rosout(start, observer):
    observer.listen(Log, "/rosout", 100)
    navigator = rclpy.create_node("bt_navigator", context=observer.context)
    navigator.create_subscription(PoseStamped, "goal_pose", print, 10)
    start("agents:=30 rate:=10 report:=false")
    for name in ("coordinator", "learner_1", "agent_0", "agent_29"):
        answer = observer.call(ListParameters, f"{name}/list_parameters", ListParameters.Request())
        assert "use_sim_time" in answer.result.names
    observer.send_goal(1, 1, frame="nowhere")

    def warned(text):
        return any(m.level == 30 and text in m.msg for m in list(observer.heard["/rosout"]))

    wait_for(lambda: warned("unknown frame 'nowhere'"), "warning on /rosout")
    observer.wait_for_words("Nav2 also listens to /goal_pose")
    navigator.destroy_node()


@pytest.mark.long
def test_a_slow_clock_is_named_and_a_recorder_is_no_robot(start, observer):
    world = OutsideRobots(
        observer, {f"agent_{k}": Puck(complex(k), 0) for k in range(2)}, clock=True, period=0.1
    )
    recorder = rclpy.create_node("rosbag2_recorder", context=observer.context)
    recorder.create_subscription(WrenchStamped, "agent_1/push", print, 10)
    each = 'robots.each:={"agent_1":{"command_topic":"agent_1/push"}}'
    start(f"agents:=2 robots.source:=external use_sim_time:=true report:=false {each}")
    observer.wait_for_words("Nothing subscribes to /agent_1/push")
    observer.wait_for_words("/clock comes at", "cannot tick at 50 Hz")
    assert not any("more cores" in text for text in observer.said)
    assert world.closest > 0.3
    recorder.destroy_node()


def test_a_robot_gets_time_to_find_the_commands_before_it_counts_as_listening(observer):
    node = rclpy.create_node("agent_0", context=observer.context)
    outlets = CommandOutlets(load_scenario(["robots.source:=external"]), [(0, node)])
    assert not outlets.heard(0, [True])
    assert not outlets.heard(5, [True])
    observer.listen(WrenchStamped, "agent_0/force", 10)
    (publisher,) = (each for each in node.publishers if each.topic_name == "/agent_0/force")
    wait_for(
        lambda: publisher.get_subscription_count() and listeners(node, "/agent_0/force"), "match"
    )
    assert not outlets.heard(6, [True])
    assert not outlets.heard(6.5, [True])
    assert outlets.heard(7, [True])
    node.destroy_node()
