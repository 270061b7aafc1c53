"""The scene, and the camera that shows it."""

import numpy as np
import pytest

from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import config_folder, load_scenario
from decomp_lqr_ros.views.scene import RED, Scene
from decomp_lqr_ros.views.stage import Stage
from flights import Flight

SHIPPED = [f"scenario:={file.stem}" for file in sorted(config_folder().glob("*.yaml"))]


def marks_of(flight):
    marks = Scene(flight.setup, Stage.of(flight.scenario, flight.setup)).draw(flight.status, 1)
    return {mark.name: mark for mark in marks if len(mark.points) and not mark.index}


def on_screen(points, stage):
    """Where a pinhole camera with 45° of view puts them: ±1 is the picture's top and bottom."""
    ahead = (stage.middle - stage.camera) / np.linalg.norm(stage.middle - stage.camera)
    right = np.cross(ahead, [0, 0, 1]) / np.hypot(*ahead[:2])
    x, y, depth = ((points - stage.camera) @ np.array([right, np.cross(right, ahead), ahead]).T).T
    return np.column_stack([x, y]) / depth[:, None] / np.tan(np.pi / 8)


@pytest.mark.parametrize("words", [*SHIPPED, "agents:=100", "agents:=1", "agents:=40  shape:=line"])
def test_the_camera_fits_the_scene_and_fills_the_picture(words):
    flight = Flight(words).run(0.3)
    marks, stage = marks_of(flight), Stage.of(flight.scenario, flight.setup)
    shown = on_screen(np.vstack([mark.points for mark in marks.values()]), stage)
    assert (np.abs(shown) < [1.2, 0.97]).all()
    assert np.abs(shown).max() > 0.25
    assert marks["robots"].size / stage.orbit[0] > 0.005  # five pixels in rviz's window


def test_a_scheduled_goal_is_on_the_stage():
    scenario = load_scenario(["agents:=4", "schedule:=[{time: 5, goal: [30, -8]}]"])
    stage = Stage.of(scenario, resolve(scenario))
    assert np.abs(on_screen(np.array([[30.0, -8, 0], [0, 0, 0]]), stage)).max() < 1.2


def test_while_robots_are_awaited_the_picture_names_them_and_shows_the_others():
    flight = Flight("agents:=4")
    flight.silent[2] = True
    marks = marks_of(flight.run(1))
    assert marks["status"].text == "waiting with 3 of 4 robots\nWaiting for agent_2"
    assert (len(marks["robots"].points), len(marks["slots"].points)) == (3, 4)


def test_the_text_rests_with_the_fleet_and_owns_up_to_lost_robots():
    flight = Flight("agents:=6  rate:=20").run(16)
    assert marks_of(flight)["status"].text == "holding, error 0.00 m, cost 0.00"
    flight.silent[1:] = True
    marks = marks_of(flight.run(1))
    assert marks["status"].text.startswith("forming with 1 of 6 robots")
    assert marks["status"].text.endswith("agent_3 is not heard\nand 2 more")
    assert marks["names"].text == "agent_1"
    assert (marks["robots"].colours[1:] == RED).all()


def test_a_robot_with_a_mistake_in_its_set_up_is_red():
    flight = Flight("agents:=3  rate:=20  plant.reversed:=[agent_1]").run(6)
    assert (marks_of(flight)["robots"].colours == RED).all(1).tolist() == [False, True, False]


def test_drones_show_their_height_and_their_goal():
    flight = Flight("scenario:=drones").run(14)
    flight.commands.go_to(np.array([2.0, 1, 0, np.pi / 2]))
    marks = marks_of(flight.run(0.1))
    assert "height 1.5 m" in marks["status"].text
    np.testing.assert_allclose(marks["heights"].points[:, 2], [1.5, 0] * 4, atol=0.15)
    start, end = marks["goal"].points
    assert start.tolist() == [2, 1, 1.5]
    assert end[1] - start[1] > 100 * abs(end[0] - start[0])


def test_a_large_fleet_shows_only_links_between_near_slots():
    flight = Flight("agents:=49  shape:=grid  graph:=random").run(0.1)
    ends = marks_of(flight)["edges"].points[:, :2]
    robots = np.linalg.norm(ends[:, None] - flight.status.positions, axis=2).argmin(1)
    spans = np.linalg.norm(np.diff(flight.status.slots[robots.reshape(-1, 2)], axis=1), axis=2)
    assert spans.max() < 1.5
    assert len(spans) < flight.setup.links.nnz / 2
