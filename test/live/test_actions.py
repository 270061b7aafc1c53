"""Nav2's two actions, over real ``nav2_msgs``."""

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from geometry_msgs.msg import PoseStamped
from nav2_msgs.action import NavigateThroughPoses, NavigateToPose
from rclpy.action import ActionClient

from observer import wait_for

pytestmark = pytest.mark.live


def pose(x, y, frame="map"):
    made = PoseStamped()
    made.header.frame_id, made.pose.position.x, made.pose.position.y = frame, float(x), float(y)
    return made


def awaited(future):
    wait_for(future.done, "an answer")
    return future.result()


def test_goals_succeed_with_feedback_are_replaced_cancelled_and_refused(start, observer):
    observer.follow(["agent_0", "agent_1"])
    start("agents:=2 rate:=20 report:=false arena:=[-3,60,-3,3]")
    one = ActionClient(observer.node, NavigateToPose, "formation/navigate_to_pose")
    many = ActionClient(observer.node, NavigateThroughPoses, "formation/navigate_through_poses")
    wait_for(lambda: one.server_is_ready() and many.server_is_ready(), "the servers")
    observer.wait_for_phase("holding")
    heard = []

    def send(client, goal):
        heard.clear()
        return awaited(client.send_goal_async(goal, lambda each: heard.append(each.feedback)))

    through = send(many, NavigateThroughPoses.Goal(poses=[pose(2, 1), pose(2, -1)]))
    assert awaited(through.get_result_async()).status == GoalStatus.STATUS_SUCCEEDED
    np.testing.assert_allclose(observer.positions().mean(0), [2, -1, 0], atol=0.06)
    assert [heard[k].number_of_poses_remaining for k in (0, -1)] == [2, 1]
    assert heard[0].distance_remaining == pytest.approx(5**0.5 + 2, abs=0.2)
    assert heard[-1].current_pose.pose.position.y == pytest.approx(-1, abs=0.06)

    first, second = (send(one, NavigateToPose.Goal(pose=pose(x, 0))) for x in (50, 55))
    assert awaited(first.get_result_async()).status == GoalStatus.STATUS_ABORTED
    wait_for(lambda: observer.speeds().min() > 0.5, "robots under way")
    second.cancel_goal_async()
    assert awaited(second.get_result_async()).status == GoalStatus.STATUS_CANCELED
    wait_for(lambda: observer.speeds().max() < 0.01, "robots at rest")
    assert observer.positions()[:, 0].max() < 40

    for goal, reason in [(pose(0, 9), "does not fit"), (pose(0, 0, "moon"), "unknown frame")]:
        answer = awaited(send(one, NavigateToPose.Goal(pose=goal)).get_result_async())
        assert answer.status == GoalStatus.STATUS_ABORTED
        assert reason in getattr(answer.result, "error_msg", reason)
