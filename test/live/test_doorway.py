"""Robots of the tests' own pass a door that the fleet knows only from ``/map``."""

import array

import numpy as np
import pytest
from nav_msgs.msg import OccupancyGrid
from visualization_msgs.msg import MarkerArray

from checks import circle, farthest
from lab import WORDS, standing
from observer import LATCHED, wait_for
from outside_robots import LabRobot, OutsideRobots

pytestmark = pytest.mark.live

BOXES = np.array(
    [[2.9, 3.1, -2.5, 0.3], [2.9, 3.1, 1.3, 2.5], [1.6, 1.9, 0.6, 0.9], [4.1, 4.4, 0.5, 0.9]]
)


class Quicker(LabRobot):
    top = (0.4, 2.84)


def distances(points):
    """From the boxes and the map's edge."""
    outside = np.maximum(
        BOXES[:, ::2] - points[..., None, :], points[..., None, :] - BOXES[:, 1::2]
    )
    edge = np.minimum(points - [-2, -2.5], [8, 2.5] - points).min(-1)
    return np.minimum(np.linalg.norm(outside.clip(0), axis=-1).min(-1), edge)


def occupancy_grid():
    centres = np.dstack(np.meshgrid(np.arange(-1.975, 8, 0.05), np.arange(-2.475, 2.5, 0.05)))
    grid = OccupancyGrid(data=array.array("b", (100 * (distances(centres) == 0)).ravel().tolist()))
    grid.header.frame_id, grid.info.resolution = "map", 0.05
    grid.info.height, grid.info.width = centres.shape[:2]
    grid.info.origin.position.x, grid.info.origin.position.y = -2.0, -2.5
    return grid


@pytest.mark.long
def test_six_differential_drives_pass_a_door_on_one_goal(start, observer):
    maps = observer.node.create_publisher(OccupancyGrid, "/map", LATCHED)
    maps.publish(occupancy_grid())
    world, nearest = OutsideRobots(observer, standing(Quicker), period=0.03), [np.inf]
    clock, fleet = world.robots["agent_0"], start(f"{WORDS} control.max_speed:=0.4")

    def watched(condition):
        nearest.append(distances(world.positions()).min())
        return condition

    wait_for(lambda: watched("Probing ends" in fleet.output), "gain")
    observer.listen(MarkerArray, "formation/markers", 5)
    observer.send_goal(6, 0)
    slots = circle(6, 0.8) + np.array([6, 0])
    wait_for(lambda: watched(farthest(world.positions(), slots) < 0.08), "formation")
    seconds = clock.time - clock.moved_at
    print(f"{seconds:.1f} s from the first motion, {min(nearest):.2f} m from a wall")
    assert seconds < 60
    assert min(nearest) > 0.12
    assert world.closest > 0.25
    assert not fleet.warnings
    drawn = {
        m.ns for each in list(observer.heard["formation/markers"]) for m in each.markers if m.points
    }
    assert {"walls", "route"} <= drawn

    maps.publish(OccupancyGrid())
    observer.wait_for_words("The map on /map is ignored: it needs cells")
    fleet.finish()
