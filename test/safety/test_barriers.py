"""The barriers' gaps against plain geometry, and the filter on robots that meet head-on."""

import textwrap
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros import safety
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.safety.barrier import Gaps, Scene, Traffic
from decomp_lqr_ros.safety.filter import gaps_in, safe_inputs
from parts import kind_of, situation


def scene(points, x, stop=None, margin=0.0, unheard=0.0, lost=False, **more):
    points, x = np.array(points, float), np.array(x, float)
    d, zeros = points.shape[1], np.zeros(len(x))
    stop = x[:, :d] if stop is None else np.array(stop, float)
    traffic = Traffic(
        robots=np.arange(len(x)),
        x=x,
        stop=stop,
        radius=zeros + 0.15,
        margin=zeros + margin,
        age=zeros,
        healthy=zeros == 0,
        unheard=zeros + unheard,
        lost=zeros < lost,
    )
    walls = Walls(*np.empty((2, 0, 2)), np.tile([-np.inf, np.inf], (d, 1)))
    own, none = np.arange(len(points)), np.zeros(len(points))
    made = Scene(own, points, none, 3.0, traffic, walls, none + 0.15, 1.0, none > 0, True, 4.0, 0.5)
    return replace(made, **more)


def test_a_gap_runs_to_the_nearest_point_of_a_neighbours_way_to_its_stop():
    gaps = gaps_in(scene([[0, 0]], [[0] * 4, [-1, 1, 1, -0.5]], [[0, 0], [1, 1]], margin=0.1))
    np.testing.assert_allclose(gaps.normals, [[0, -1]], atol=1e-6)
    np.testing.assert_allclose([gaps.sizes, gaps.approach], [[0.6], [0.5]], atol=1e-6)


@pytest.mark.parametrize(
    "distance, unheard, gap",
    [(1, 0.2, 0.7 - 4 * 0.2**2 / 2), (1, 0.4, 0.7 - 0.5 * 0.4), (0.4, 0.4, 0), (0.2, 0.4, -0.1)],
)
def test_where_an_unheard_neighbour_can_have_got_to_takes_room_but_pushes_nobody(
    distance, unheard, gap
):
    gaps = gaps_in(scene([[0, 0]], [[0] * 4, [distance, 0, 0, 0]], unheard=unheard))
    assert gaps.sizes == pytest.approx([gap], abs=1e-6)


@pytest.mark.parametrize("distance, gap", [(1, 0.7), (0.2, 0)])
def test_the_guess_of_a_lost_neighbour_pushes_nobody(distance, gap):
    gaps = gaps_in(scene([[0, 0]], [[0] * 4, [distance, 0, 0, 0]], lost=True))
    assert gaps.sizes == pytest.approx([gap], abs=1e-6)


def test_a_doubted_robot_counts_behind_any_number_of_nearer_ones():
    ring = [[0.5 * np.cos(a), 0.5 * np.sin(a), 0, 0] for a in range(1, 7)]
    crowd = [[20 + k, 0, 0, 0] for k in range(1000)]
    margin = np.eye(1008)[7]
    gaps = gaps_in(scene([[0, 0]], [[0] * 4, *ring, [0.9, 0, 0, 0], *crowd], margin=margin))
    assert len(gaps.sizes) == 7
    assert gaps.sizes.min() == pytest.approx(0.9 - 0.3 - 1)


def test_downwash_keeps_drones_further_apart_above_each_other():
    x = [[0] * 6, [0, 0, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0]]
    gaps = gaps_in(scene([[0, 0, 0]], x, downwash=2.5))
    assert gaps.sizes[gaps.normals[:, 2] < -0.9].min() == pytest.approx(1 - 0.75)
    assert gaps.sizes[gaps.normals[:, 0] < -0.9].min() == pytest.approx(1 - 0.3)


def test_the_floor_is_a_wall_except_for_a_landing():
    walls = Walls(*np.empty((2, 0, 2)), np.array([[-np.inf, np.inf]] * 2 + [[0, np.inf]]))
    hovering = scene([[0, 0, 0.5]], [[0] * 6], walls=walls)
    assert gaps_in(hovering).sizes == pytest.approx([0.5 - 0.175])
    assert not len(gaps_in(replace(hovering, landing=np.ones(1, bool))).sizes)


def test_the_ceiling_in_the_packages_docstring_is_a_barrier():
    example = safety.__doc__.split("::\n")[1].split("\n\nCheck ")[0]
    ceiling = {}
    exec(textwrap.dedent(example), ceiling)
    assert ceiling["gaps"](scene([[0, 0, 1.5]], [[0] * 6])).sizes == pytest.approx([0.35])
    assert ceiling["gaps"](scene([[0, 0]], [[0] * 4])) is None


def test_from_the_allowed_speed_a_robot_stops_just_within_its_gap():
    gaps = Gaps(np.zeros(1, int), np.eye(1, 2), np.array([0.7]), np.zeros(1), np.array([0.15]))
    (speed,), _ = gaps.speeds(np.array([2.0]), 0.1)
    assert speed * (0.1 + 2 * 0.15) + speed**2 / (2 * 0.75 * 2) == pytest.approx(0.7)


@pytest.mark.parametrize(
    "start",
    [
        [[-1, 0], [1, 0]],
        [[0, 0, -1], [0, 0, 1]],
        [[np.cos(a), np.sin(a)] for a in np.arange(8) * np.pi / 4],
        [[2 * np.cos(a), 2 * np.sin(a)] for a in np.arange(16) * np.pi / 8],
    ],
)
def test_robots_that_meet_head_on_keep_apart_and_get_past(start):
    position = np.array(start, float)
    goal, velocity, closest = -position, 0 * position, np.inf
    kind = kind_of(f"agents:={len(start)}  dimensions:={len(start[0])}", input_gain=1, damping=0)
    for _ in range(1000):
        x = np.hstack([position, velocity])
        gaps = gaps_in(scene(position, x, kind.stopping(x)[1]))
        allowed, brake = kind.constraints(gaps, situation(kind, x))
        wanted = limited(2 * (goal - position) - 2.5 * velocity, kind.limit[:, None])
        u = safe_inputs(wanted, allowed, kind.limit, brake, np.ones(len(x), bool))
        position, velocity = position + 0.02 * velocity + 0.0002 * u, velocity + 0.02 * u
        closest = min(closest, pdist(position).min())
    assert closest > 0.29
    np.testing.assert_allclose(position, goal, atol=0.01)
