"""Ways that are free of conflicts, judged by dense sampling."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros.formation.conflicts import conflicts_in
from decomp_lqr_ros.formation.grid import circle
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.route import RouteOptions
from decomp_lqr_ros.formation.routing import find_route
from decomp_lqr_ros.formation.separation import BlockedError, separated
from decomp_lqr_ros.formation.shapes import assignment, builtin_shape
from decomp_lqr_ros.formation.transition import plan_transition
from decomp_lqr_ros.formation.world import World

SAFE, GAP = 0.3, 0.5
SPARE = GAP - SAFE


def world(count, dimensions=2, downwash=1, arena=None, polygons=()):
    arena = np.tile([-np.inf, np.inf], (dimensions, 1)) if arena is None else np.array(arena, float)
    return World(arena, list(polygons), None, np.full(count, SAFE / 2), downwash)


def nearest(table, points=10):
    shares = np.linspace(0, 1, points)[:, None, None, None]
    dense = (table[:-1] + shares * np.diff(table, axis=0)).reshape(-1, *table.shape[1:])
    return min(pdist(row).min() for row in dense)


def length(table):
    return np.linalg.norm(np.diff(table, axis=0), axis=2).max(1).sum()


@pytest.mark.parametrize("seed", range(10))
def test_the_nearest_pass_is_found_between_the_rows(seed):
    rng = np.random.default_rng(seed)
    table = rng.uniform(-1, 1, (4, 6, 2 + seed % 2))
    table[[0, -1], :, 0] = np.arange(6)  # apart at both ends, so that any pass counts
    found = conflicts_in(table, np.full(6, 0.45)).distances.min()
    assert found == pytest.approx(nearest(table, 2000), abs=3e-3)


def test_two_that_meet_head_on_pass_on_their_right_by_half_the_gap():
    pair = np.array([[-2.0, 0], [2, 0]])
    table = separated([np.array([pair, -pair])], np.zeros(2, bool), world(2), SPARE)
    np.testing.assert_allclose(table[len(table) // 2, :, 1], [-GAP / 2, GAP / 2], atol=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_any_permutation_of_any_shape_is_free_of_conflicts(seed):
    rng, count = np.random.default_rng(seed), 4 + 2 * seed
    name, spacing = ("circle", "line", "grid")[seed % 3], rng.uniform(0.33, 0.9)
    starts = builtin_shape(name, count, 2, spacing).slots
    slots, everyone = starts[rng.permutation(count)], np.ones(count, bool)
    table = plan_transition(world(count), SPARE, starts, slots, everyone, starts[:0])
    np.testing.assert_allclose([table[0], table[-1]], [starts, slots], atol=1e-9)
    assert nearest(table) > 0.9 * SAFE


@pytest.mark.parametrize("count", [4, 16, 32])
def test_a_swap_across_a_circle_is_shorter_than_the_way_round_it(count):
    starts = builtin_shape("circle", count, 2, 0.8).slots
    table = separated([np.array([starts, -starts])], np.zeros(count, bool), world(count), SPARE)
    assert nearest(table) > 0.85 * GAP
    assert length(table) < 1.4 * 2 * np.linalg.norm(starts[0]) < np.pi * np.linalg.norm(starts[0])


def test_slots_that_any_robot_may_take_are_reached_in_straight_lines():
    starts, slots = (builtin_shape(name, 16, 2, 0.8).slots for name in ("circle", "grid"))
    everyone = np.ones(16, bool)
    given = slots[assignment(starts, slots, everyone)]
    table = plan_transition(world(16), SPARE, starts, given, everyone, slots[:0])
    assert (len(table), sorted(table[-1].tolist())) == (2, sorted(slots.tolist()))
    assert nearest(table, 200) > 0.8 / np.sqrt(2) - 0.01


def test_robots_on_their_slots_stay_there():
    slots = builtin_shape("grid", 9, 2, SAFE).slots
    table = plan_transition(world(9), SPARE, slots, slots, np.ones(9, bool), slots[:0])
    assert length(table) == 0


def test_robots_that_stand_and_a_leader_are_gone_round():
    starts, active = np.array([[-2.0, 0], [-1, 0]]), np.array([True, False])
    slots = np.array([[2.0, 0], [5, 5]])
    table = plan_transition(world(3), SPARE, starts, slots, active, np.zeros((1, 2)))
    np.testing.assert_allclose(table[:, 1], np.tile([-1, 0], (len(table), 1)), atol=1e-9)
    assert min(nearest(table), np.linalg.norm(table[:, 0], axis=1).min()) > 0.85 * GAP


@pytest.mark.parametrize("starts", [[[0, 0, 1], [0, 0, 3]], [[-2, 0, 1], [2, 0, 1.5]]])
def test_drones_keep_out_of_each_others_downwash(starts):
    ends = np.array(starts)[::-1] if not starts[0][0] else np.array(starts) * [-1, 1, 1]
    table = separated([np.array([starts, ends], float)], np.zeros(2, bool), world(2, 3, 2.5), SPARE)
    assert nearest(table / [1, 1, 2.5]) > 0.85 * GAP


def routed(room, starts, slots):
    start, end = (Placement(each, np.zeros(4)) for each in (starts, slots))
    everyone = np.ones(len(starts), bool)
    route = find_route(room, starts, everyone, start, end, RouteOptions(SPARE, may_exchange=False))
    return route.frames.positions


@pytest.mark.parametrize("door", [0.7, 1.2])
def test_robots_swap_through_a_door(door):
    halves = [np.array([[0, side * door / 2], [0, side * 3]]) for side in (-1, 1)]
    room = world(6, arena=[[-3, 3], [-3, 3]], polygons=halves)
    starts = np.array([[x, y] for x in (-1.5, 1.5) for y in (-0.7, 0, 0.7)])
    table = routed(room, starts, -starts)
    np.testing.assert_allclose(table[-1], -starts, atol=0.01)
    assert nearest(table) > 0.95 * SAFE
    assert room.walls.clearance(table).min() > SAFE / 2


def test_a_swap_goes_round_a_pillar():
    room, starts = world(8, polygons=[circle(np.zeros(2), 0.4)]), builtin_shape("circle", 8, 2, 1.2)
    table = routed(room, starts.slots, -starts.slots)
    assert nearest(table) > SAFE
    assert np.linalg.norm(table, axis=2).min() > 0.4 + SAFE / 2


def test_robots_that_cannot_pass_in_a_corridor_are_named():
    starts = np.array([[-3.0, 0], [0, 0], [1, 0]])
    with pytest.raises(BlockedError) as raised:
        routed(world(3, arena=[[-4, 4], [-0.25, 0.25]]), starts, starts[[0, 2, 1]])
    assert "b and c get past each other" in pickle.loads(pickle.dumps(raised.value)).spelled("abc")
