"""Nav2's actions, over real ``nav2_msgs``."""

from itertools import groupby

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from geometry_msgs.msg import PoseStamped
from nav2_msgs.action import FollowWaypoints, NavigateThroughPoses, NavigateToPose
from rclpy.action import ActionClient

from observer import wait_for

pytestmark = pytest.mark.live


def pose(x, y, frame="map"):
    made = PoseStamped()
    made.header.frame_id, made.pose.position.x, made.pose.position.y = frame, float(x), float(y)
    return made


def through(poses, frame="map"):
    """A goal in the form of this distribution. Kilted's may have the frame in its outer header."""
    goal = NavigateThroughPoses.Goal()
    if isinstance(goal.poses, list):
        goal.poses = [pose(x, y, frame) for x, y in poses]
    else:
        goal.poses.header.frame_id = frame
        goal.poses.goals = [pose(x, y, "") for x, y in poses]
    return goal


def client_of(observer, kind, name):
    client = ActionClient(observer.node, kind, f"formation/{name}")
    wait_for(client.server_is_ready, "the server")
    return client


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

    both = send(many, through([(2, 1), (2, -1)]))
    assert awaited(both.get_result_async()).status == GoalStatus.STATUS_SUCCEEDED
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

    answer = awaited(send(many, through([(1, 0), (2, 0)], "moon")).get_result_async())
    assert answer.status == GoalStatus.STATUS_ABORTED
    assert getattr(answer.result, "error_code", 9102) == 9102


def test_waypoints_are_visited_in_loops_and_a_missed_one_is_listed(start, observer):
    observer.follow(["agent_0", "agent_1"])
    start("agents:=2 rate:=20 report:=false arena:=[-3,3,-3,3]")
    client = client_of(observer, FollowWaypoints, "follow_waypoints")
    goal = FollowWaypoints.Goal(
        poses=[pose(1, 0), pose(0, 9), pose(0, 1)], number_of_loops=1, goal_index=2
    )
    heard = []
    tour = awaited(
        client.send_goal_async(goal, lambda each: heard.append(each.feedback.current_waypoint))
    )
    answer = awaited(tour.get_result_async())
    assert answer.status == GoalStatus.STATUS_SUCCEEDED
    assert [index for index, _ in groupby(heard) if index != 1] == [2, 0, 2]
    assert len(answer.result.missed_waypoints) == 1
    np.testing.assert_allclose(observer.positions().mean(0), [0, 1, 0], atol=0.06)
    empty = awaited(client.send_goal_async(FollowWaypoints.Goal()))
    assert awaited(empty.get_result_async()).status == GoalStatus.STATUS_ABORTED


def test_a_goal_outlives_a_restart_and_is_answered_when_the_run_ends(start, observer):
    observer.follow(["agent_0", "agent_1"])
    fleet = start("agents:=2 rate:=20 report:=false")
    client = client_of(observer, NavigateToPose, "navigate_to_pose")
    observer.wait_for_phase("holding")
    result = awaited(
        client.send_goal_async(NavigateToPose.Goal(pose=pose(8, 0)))
    ).get_result_async()
    wait_for(lambda: observer.positions()[:, 0].mean() > 2, "robots under way")
    fleet.kill("coordinator")
    assert awaited(result).status == GoalStatus.STATUS_SUCCEEDED
    np.testing.assert_allclose(observer.positions().mean(0), [8, 0, 0], atol=0.06)

    result = awaited(
        client.send_goal_async(NavigateToPose.Goal(pose=pose(99, 0)))
    ).get_result_async()
    wait_for(lambda: observer.speeds().min() > 0.5, "robots under way")
    fleet.finish()
    assert awaited(result).status == GoalStatus.STATUS_ABORTED
    assert getattr(result.result().result, "error_msg", "ended").endswith("ended")
