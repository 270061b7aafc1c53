"""Publishers that follow ROS's other habits are heard, or are told why not."""

import pytest
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Path
from rclpy.qos import qos_profile_sensor_data

from observer import Observer, wait_for

pytestmark = pytest.mark.live


def test_both_twists_drive_on_one_topic_and_mismatches_are_named(start, observer):
    observer.follow(["agent_0", "agent_1"])
    fleet = start("agents:=2 rate:=20 report:=false")
    other = Observer(observer.domain)  # a context has one type for a topic
    try:
        other.node.create_publisher(PoseStamped, "goal_pose", qos_profile_sensor_data)
        other.node.create_publisher(PoseStamped, "formation/path", 1)
        observer.node.create_publisher(Path, "formation/path", 1)
        plain = observer.node.create_publisher(Twist, "formation/cmd_vel", 1)
        stamped = other.node.create_publisher(TwistStamped, "formation/cmd_vel", 1)
        observer.wait_for_phase("holding")
        forwards = TwistStamped()
        forwards.twist.linear.x = 1.0
        left = Twist()
        left.linear.y = 1.0
        wait_for(lambda: stamped.publish(forwards) or observer.positions()[:, 0].mean() > 0.3, "x")
        wait_for(lambda: plain.publish(left) or observer.positions()[:, 1].mean() > 0.3, "y")
        fleet.wait_for_output("/goal_pose has a QoS mismatch with observer")
        fleet.wait_for_output("Publish nav_msgs/msg/Path, or remap it to /goal_pose")
    finally:
        other.close()
    assert len(fleet.warnings) == 2
    assert fleet.finish()["outcome"] == "interrupted"
