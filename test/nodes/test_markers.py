"""The markers and the rviz configuration, against rviz2's rules."""

import math

import numpy as np
import pytest
import yaml
from builtin_interfaces.msg import Time
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker

from decomp_lqr_ros.nodes.messages.markers import read_marks, write_marks
from decomp_lqr_ros.readers.scenario_file import config_folder
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage
from flights import Flight


def check_rules(markers):
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    for marker in (marker for marker in markers if marker.action == Marker.ADD):
        scale, count = marker.scale, len(marker.points)
        numbers = [
            v for p in (*marker.points, marker.pose.position, scale) for v in (p.x, p.y, p.z)
        ]
        assert all(map(math.isfinite, numbers))
        assert (marker.header.frame_id, marker.pose.orientation.w) == ("map", 1)
        assert min(colour.a for colour in (marker.color, *marker.colors)) > 0
        assert marker.lifetime.sec > 0
        assert marker.text.isascii()
        assert len(marker.colors) in (0, count)
        assert {
            Marker.SPHERE_LIST: count and min(scale.x, scale.y, scale.z) > 0,
            Marker.LINE_LIST: count and count % 2 == 0 and scale.x > 0,
            Marker.LINE_STRIP: count > 1 and scale.x > 0,
            Marker.ARROW: count == 2 and min(scale.x, scale.y) > 0,
            Marker.TEXT_VIEW_FACING: marker.text.strip() and 0 < scale.x < scale.z / 2,
        }[marker.type]


def markers_of(scene, flight, viewers=1):
    marks = scene.draw(flight.status, viewers)
    array = write_marks(marks, "map", Time())
    check_rules(array.markers)
    return array


@pytest.mark.parametrize("words", ["agents:=5", "agents:=1", "agents:=3  dimensions:=3"])
def test_markers_obey_the_rules_from_the_first_tick_to_rest(words):
    flight = Flight(words)
    scene, drawn = Scene(flight.setup, Stage.of(flight.scenario, flight.setup)), set()
    for step in range(40):
        flight.silent[0] = step > 35
        array = markers_of(scene, flight.run(0.3 if step else 0.02))
        assert serialize_message(array)
        drawn |= {marker.ns for marker in array.markers if marker.action == Marker.ADD}
        if step == 35:
            assert "cost" in next(each.text for each in array.markers if each.ns == "status")
    assert drawn | {"edges"} >= {
        *("robots", "headings", "slots", "edges", "trails", "forces", "status", "goal", "names")
    }
    text = next(marker.text for marker in array.markers if marker.ns == "status")
    assert "agent_0 is not heard" in text


def test_the_page_reads_the_marks_that_rviz_gets():
    flight = Flight("scenario:=doorway").run(11)
    marks = Scene(flight.setup, Stage.of(flight.scenario, flight.setup)).draw(flight.status, 1)
    read = read_marks(write_marks(marks, "map", Time()))
    assert [(m.name, m.index, m.kind) for m in read] == [(m.name, m.index, m.kind) for m in marks]
    for ours, theirs in zip(marks, read, strict=True):
        np.testing.assert_array_equal(theirs.points, ours.points)
        if len(ours.points):
            assert (theirs.size, theirs.text) == (pytest.approx(ours.size), ours.text)
            np.testing.assert_allclose(theirs.colours.ravel(), np.ravel(ours.colours))


def test_the_rviz_configuration_shows_the_markers_and_sends_goals():
    manager = yaml.safe_load((config_folder() / "formation.rviz").read_text())[
        "Visualization Manager"
    ]
    assert manager["Global Options"]["Fixed Frame"] == "map"
    assert all(
        each["Class"] and each["Name"] and each["Enabled"] is True for each in manager["Displays"]
    )
    by_class = {
        each["Class"].split("/")[1]: each for each in manager["Displays"] + manager["Tools"]
    }
    assert "MoveCamera" in by_class
    for name, topic in (("MarkerArray", "/formation/markers"), ("SetGoal", "/goal_pose")):
        settings = by_class[name]["Topic"]
        assert settings["Value"] == topic
        assert (settings["Reliability Policy"], settings["Durability Policy"]) == (
            "Reliable",
            "Volatile",
        )


def test_walls_are_drawn_for_each_new_viewer_and_the_route_while_there_is_one():
    walls = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,0.4]]}]"
    flight = Flight("agents:=3  spacing:=0.8  rate:=20", walls).run(
        20, lambda f: f.events_of("learned")
    )
    scene, commands = (
        Scene(flight.setup, Stage.of(flight.scenario, flight.setup)),
        flight.commands,
    )

    def drawn(viewers):
        markers = markers_of(scene, flight, viewers).markers
        return {marker.ns: marker.points for marker in markers if marker.action == Marker.ADD}

    assert {"walls", "arena"} <= set(drawn(1))
    assert "walls" not in drawn(1)
    assert all(abs(p.x - 2) < 0.15 and p.y < 0.55 for p in drawn(2)["walls"])
    commands.go_to(np.array([4.0, -1, 0, 0]))
    flight.run(1)
    assert max(p.y for p in drawn(2)["route"]) > 0.4
