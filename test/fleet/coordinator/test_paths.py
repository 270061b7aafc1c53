"""There is one kind of path: from any source and however dense, it is routed past walls."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.fleet.coordinator.outcome import State
from flights import Flight, formed, pose

DOOR = "obstacles:=[{points: [[2.5,-2],[2.5,-0.45]]}, {points: [[2.5,0.45],[2.5,2]]}]"
SHELF = "obstacles:=[{points: [[2.5,0.4],[3.5,0.4],[3.5,1],[2.5,1]]}]"


def least_room(flight, seconds, until):
    """Run, and return the robots' least true distance from a wall."""
    rooms = []
    walls = flight.setup.world.walls
    flight.run(seconds, lambda f: rooms.append(walls.clearance(f.positions).min()) or until(f))
    return min(rooms)


@pytest.mark.parametrize("step", [5, 1, 0.1, 0.01])
def test_a_path_passes_the_door_that_a_goal_passes(step):
    flight = formed("agents:=3  rate:=20  arena:=[-2,7,-2,2]", DOOR)
    path = flight.commands.follow(np.array([pose(x) for x in np.arange(0, 5.001, step)]))
    assert least_room(flight, 40, lambda _: not path.open) > 0.15
    assert path.state is State.DONE
    np.testing.assert_allclose(flight.centre, [5, 0], atol=0.05)


def test_a_path_file_on_which_a_slot_touches_a_shelf_is_routed_and_keeps_its_times(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n10,3,0\n20,6,0\n25,7.5,0\n")
    flight = Flight(f"agents:=3  rate:=20  path:={tmp_path}/path.csv", SHELF)
    flight.run(30, lambda f: f.events_of("learned")).run(30, lambda f: f.centre[0] > 0.6)
    assert least_room(flight, (6 - 0.6) / 0.3, lambda _: False) > 0.15
    np.testing.assert_allclose(flight.centre, [6, 0], atol=0.15)
    path = flight.restart().coordinator.schedule.path
    np.testing.assert_allclose(flight.until_ended(path).centre, [7.5, 0], atol=0.05)
    assert path.state is State.DONE


def test_a_run_whose_path_cannot_be_followed_does_not_end_as_finished(tmp_path, capsys):
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n10,5,0\n")
    words = ["agents:=3", "rate:=20", "duration:=10", "report:=false", "arena:=[-2,7,-2,2]"]
    words += ["obstacles:=[{points: [[2.5,-2],[2.5,2]]}]", f"path:={tmp_path}/path.csv"]
    assert main(["simulate", *words, f"out:={tmp_path}/run"]) != 0
    assert "no way there" in "".join(capsys.readouterr())


def test_that_the_path_has_failed_outlasts_a_restart(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n10,5,0\n")
    flight = Flight(f"agents:=3  rate:=20  path:={tmp_path}/path.csv  arena:=[-2,3,-2,2]").run(8)
    assert "does not fit" in flight.restart().coordinator.schedule.path_failure


@pytest.mark.parametrize("sent", ["during a stop", "to a step reference"])
def test_no_waypoint_is_skipped(sent):
    stop = sent == "during a stop"
    flight = formed("agents:=3  rate:=20", f"control.reference:={'smooth' if stop else 'step'}")
    flight.until_ended(flight.commands.follow(np.array([pose(0.5), pose(0.7), pose(1)])))
    if stop:
        flight.commands.stop()
    waypoints = np.array([pose(1, 2), pose(3, 2), pose(3)])
    path = flight.run(0.5).commands.follow(waypoints)
    flight.run(1).commands.start()
    way = []
    flight.run(40, lambda f: way.append(f.centre) or not path.open)
    assert path.state is State.DONE
    assert cdist(waypoints[:, :2], way).min(1).max() < 0.3
