"""From the topics that were heard to a scenario, with no ROS."""

import cmath

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.scenario import topics as names
from decomp_lqr_ros.scenario.discovery import discovered
from decomp_lqr_ros.scenario.heard import Topic


def takes(name, kind="Twist"):
    return Topic(name, kind, subscribed=True)


def gives(name, kind="Odometry", frame="odom", place=(0, 0, 0, 0), count=50):
    return Topic(name, kind, published=True, count=count, frame=frame, place=place)


@pytest.fixture
def read(tmp_path):
    def read(topics):
        text, remarks = discovered(topics)
        (tmp_path / "lab.yaml").write_text(text)
        scenario = load_scenario([f"scenario:={tmp_path / 'lab.yaml'}"])
        resolve(scenario)
        return scenario, text, " ".join(remarks)

    return read


def test_robots_with_odometry_alone_are_guessed_to_stand_in_a_row(read):
    heard = [each for k in (10, 2, 1) for each in (takes(f"/tb{k}/cmd_vel", "TwistStamped"),)]
    heard += [gives("/tb1/odom"), gives("/tb2/odom"), gives("/tb10/odom", place=(2, 1, 0, 0.7))]
    scenario, text, remarks = read([*heard, Topic("/tb2/lidar/front", "LaserScan", True)])
    assert scenario.names == ("tb1", "tb2", "tb10")
    assert scenario.robots.of("tb1").command == "twist_stamped"
    assert names.scan_topic(scenario.robots, "tb2") == "/tb2/lidar/front"
    x, y, heading = scenario.robots.each["tb10"]["start"]
    now = complex(x, y) + (2 + 1j) * cmath.exp(1j * heading)
    assert (now, heading + 0.7) == pytest.approx((-1j, 0), abs=2e-3)
    assert scenario.robots.each["tb1"]["start"] == (0, 1, 0)
    assert "side by side" in remarks
    assert text.count("  guessed_start: ") == 3
    assert "  start: " not in text


def test_a_shared_frame_and_a_lone_robot_among_localised_ones_are_guesses_too(read):
    heard = [takes("/a/cmd_vel"), takes("/b/cmd_vel"), gives("/a/odom")]
    _, text, remarks = read([*heard, gives("/b/odom", place=(2, 0, 0, 0))])
    assert text.count("  guessed_start: [0.0, 0.0, 0.0]") == 2
    assert "share one frame" in remarks
    _, text, remarks = read([*heard, gives("/b/pose", "PoseStamped", "map")])
    assert text.count("  guessed_start: ") == 1
    assert "Check the guessed_start of a, and then rename the key to start" in remarks


def test_a_robot_alone_has_nothing_to_confirm(read):
    _, text, remarks = read([takes("/a/cmd_vel"), gives("/a/odom")])
    assert "guessed_start" not in text
    assert remarks == ""


@pytest.mark.parametrize("topic, kind", [("cmd_vel", "TwistStamped"), ("force", "WrenchStamped")])
def test_commands_go_through_a_watchdog_where_there_is_one(read, topic, kind):
    heard = [takes(f"/site/{name}/{topic}", kind) for name in "ab"]
    heard += [gives(f"/site/{name}/odom") for name in "ab"]
    heard += [takes(f"/site/a/{topic}_in", kind), Topic(f"/site/b/{topic}_in", kind, True)]
    scenario, text, _ = read(heard)
    assert names.command_topic(scenario.robots, "a") == f"/site/a/{topic}_in"
    assert names.command_topic(scenario.robots, "b") == f"b/{topic}"
    assert "No watchdog was heard on b." in text
    assert "watchdog" not in read([*heard, takes(f"/site/b/{topic}_in", kind)])[1]


def test_nav2s_many_twists_and_own_trees_in_a_shared_namespace(read):
    heard = [Topic("/clock", "Clock", True, count=9), takes("/formation/cmd_vel")]
    for home in ("/site/a", "/site/b"):
        heard += [takes(f"{home}/{name}") for name in ("cmd_vel_nav", "cmd_vel", "drive/cmd_vel")]
        heard += [gives(f"{home}/odom"), gives(f"{home}/goal_pose", "PoseStamped", "map")]
        heard += [gives(f"{home}/amcl_pose", "PoseWithCovarianceStamped", "map", count=1)]
    heard.append(Topic("/site/a/tf", "TFMessage", True, links={"odom": "map", "base_link": "odom"}))
    scenario, _, remarks = read(heard)
    assert (scenario.namespace, scenario.use_sim_time, remarks) == ("site", True, "")
    assert scenario.robots.each == {
        "a": {"command": "twist", "state": "odometry", "drive": "differential"},
        "b": {"command": "twist", "state": "pose", "drive": "differential"},
    }


def test_motion_capture_is_matched_by_name_even_for_names_that_yaml_misreads(read):
    heard = [takes(f"/{name}/cmd_vel") for name in ("on", "r1", "r11", "mute")]
    heard += [gives(f"/vrpn/{name}/pose", "PoseStamped", "world") for name in ("r11", "on", "r1")]
    scenario, _, remarks = read([*heard, gives("/vrpn/wand/pose", "PoseStamped", "world")])
    assert (scenario.names, scenario.frame) == (("r1", "r11", "on"), "world")
    assert names.state_topic(scenario.robots, "r1", "pose") == "/vrpn/r1/pose"
    assert "mute is left out" in remarks


def test_mavros_gives_drones_and_one_robot_needs_no_namespace(read):
    heard = [takes(f"/u{k}/mavros/setpoint_velocity/cmd_vel", "TwistStamped") for k in range(2)]
    heard += [gives(f"/u{k}/mavros/local_position/odom", frame="map") for k in range(2)]
    scenario = read(heard)[0]
    assert (scenario.altitude, scenario.robots.command_frame) == (1, "world")
    assert np.ptp([each["start"][1] for each in scenario.robots.each.values()]) == 2
    alone = read([takes("/cmd_vel"), gives("/odom")])[0]
    assert names.command_topic(alone.robots, *alone.names) == "/cmd_vel"


@pytest.mark.parametrize(
    "heard, message",
    [
        ([Topic("/rosout", "Log")], "ROS_DOMAIN_ID"),
        ([Topic("/camera/image", "Image", True)], r"The topics are /camera/image \(Image\)"),
        ([gives("/a/odom")], "Poses came on /a/odom"),
        ([takes("/a/cmd_vel")], "takes commands on /a/cmd_vel"),
    ],
)
def test_what_is_no_robot_is_explained(heard, message):
    with pytest.raises(DecompLqrError, match=message):
        discovered(heard)
