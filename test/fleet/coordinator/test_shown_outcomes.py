"""Every command has an outcome, and whatever is pending is drawn."""

import numpy as np
import pytest

from decomp_lqr_ros import Fleet
from decomp_lqr_ros.errors import FleetError
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage

WALL = "obstacles:=[{points: [[2, -3], [2, 0.5]]}]"


def watched(*words):
    fleet = Fleet.simulated(*words)
    connection = fleet._connection
    return fleet, connection, connection.simulation


def test_what_is_asked_during_a_stop_is_pending_and_drawn_and_then_done():
    fleet, connection, simulation = watched(*(words := ["agents:=3", "rate:=10", WALL]))
    fleet.wait_until_formed()
    fleet.stop()
    connection.send({"id": 1, "kind": "shape", "value": "line"})
    connection.send({"id": 2, "kind": "path", "value": [[4, 0, 0, 0]]})
    news = connection.wait()
    assert news["command"].startswith("Goal (4.00, 0.00): pending. It takes effect once you start")
    assert (news["shape"], news["offered"]) == ("line", ["start"])
    assert news["to_go"] == pytest.approx(4, abs=0.01)
    scenario = load_scenario(words)
    scene = Scene(resolve(scenario), Stage.of(scenario, resolve(scenario)))
    drawn = scene.draw(simulation.step().status, 1)
    marks = {(mark.name, mark.index): mark.points for mark in drawn}
    assert marks["goal", 0][0] == pytest.approx([4, 0, 0])
    fleet.start()
    fleet.wait_until_formed()
    apart = np.linalg.norm(fleet.positions[:, None] - marks["planned", 0][:, :2], axis=2)
    assert apart.min(0).max() < 0.06

    with pytest.raises(FleetError, match="refused"):
        fleet.go_to(2, -1)
    fleet.wait(6)  # longer than a warning lasts
    assert connection.latest()["command"].startswith("Goal (2.00, -1.00): refused. The line at")

    fleet.relearn()
    assert connection.latest()["command"].startswith("Relearn: done. The gain is kept: ")


@pytest.mark.long
def test_drones_say_what_to_use_in_the_place_of_a_command_that_does_not_apply():
    fleet, connection, _ = watched("drones", "rate:=20")
    fleet.wait_until_formed()
    fleet.stop()
    with pytest.raises(FleetError, match="Use start"):
        fleet.takeoff()
    fleet.land()
    assert (connection.latest()["command"], connection.latest()["offered"]) == (
        "Land: done",
        ["takeoff"],
    )
    for command in (fleet.start, fleet.relearn):
        with pytest.raises(FleetError, match="Use takeoff"):
            command()
