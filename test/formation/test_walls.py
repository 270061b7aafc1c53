"""Distances to walls, against closed forms."""

import numpy as np
import pytest

from decomp_lqr_ros.errors import TooLargeError
from decomp_lqr_ros.formation.grid import Grid, circle
from decomp_lqr_ros.formation.world import World

RADII = np.array([0.15])
OPEN = np.tile([-np.inf, np.inf], (2, 1))


def test_the_clearance_of_a_circle_errs_by_a_cell_and_on_the_safe_side():
    walls = World(OPEN, [circle(np.array([3.0, -2]), 0.7)], None, RADII).walls
    points = np.random.default_rng(0).uniform(-3, 3, (500, 2)) + np.array([3, -2])
    true = np.hypot(*(points - [3, -2]).T) - 0.7
    error = (walls.clearance(points) - true)[np.abs(true - 0.02) > 0.08]
    assert -0.05 < error.min() < error.max() < 0.003


@pytest.mark.parametrize("cell", [0.01, 0.05, 0.5])
def test_a_turned_map_of_any_resolution_has_its_wall_where_its_origin_puts_it(cell):
    occupancy = np.zeros((round(4 / cell), round(8 / cell)), np.int8)
    occupancy[:, round(5 / cell) :] = -1
    world = World(OPEN, [], Grid.of_map(occupancy, cell, np.array([10, 1, np.pi / 2])), RADII)
    # The map's x runs north from y = 1, and its y runs west from x = 10.
    points = np.array([[8, 5.5], [8, 6.3], [9.7, 3], [10.4, 3]])
    np.testing.assert_allclose(world.walls.clearance(points), [0.5, -0.3, 0.3, -0.4], atol=0.035)


def test_the_planes_in_a_corner_are_both_walls_and_in_space_the_floor_too():
    arena = np.array([[-np.inf, np.inf], [-np.inf, np.inf], [0, 3]])
    corner = [np.array([[0.0, 5], [0, 0]]), np.array([[0.0, 0], [5, 0]])]
    normals, gaps = World(arena, corner, None, RADII).walls.planes(np.array([[0.3, 0.6, 0.9]]))
    np.testing.assert_allclose(normals[0, :3], np.eye(3), atol=0.1)
    np.testing.assert_allclose(gaps[0, :3], [0.3, 0.6, 0.9], atol=0.04)


def test_a_spot_under_a_robot_is_erased_and_a_wall_beside_it_is_not():
    blocked = np.zeros((60, 60), bool)
    blocked[28:32, 28:32] = blocked[:, 35] = blocked[5:8, 5:8] = True
    grid = Grid(blocked, 0.05, np.zeros(3), True).without_robots(np.array([[1.5, 1.5]]), [0.35])
    blocked[28:32, 28:32] = False
    np.testing.assert_array_equal(grid.blocked, blocked)


def test_obstacles_too_far_apart_for_one_grid_are_refused():
    with pytest.raises(TooLargeError, match="limit is 16,000,000"):
        _ = World(OPEN, [circle(np.zeros(2), 1), circle(np.full(2, 1e5), 1)], None, RADII).grid
