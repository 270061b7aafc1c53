"""The starts that ``discover`` measures from scans, against the truth of a ray caster."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
import yaml

from decomp_lqr_ros.estimation.still_scan import RawScan
from decomp_lqr_ros.scenario.discovery import discovered
from decomp_lqr_ros.scenario.heard import Topic
from ray_caster import DRIVERS, Floor, box, outline, random_floor

KINDS = ("open", "posts", "room", "furnished", "corridor", "hall")
SCALENE = [(0.3 + 0.2j, 0.4), (1.5 + 0.6j, -2.0), (-0.4 + 1.9j, 2.9)]
L_ROOM = outline(-2 - 1j, 3 - 1j, 3 + 1.4j, 1 + 1.4j, 1 + 3j, -2 + 3j)


def transform(position, heading, upside_down=False):
    half = cmath.rect(1, heading / 2)
    turn = [half.real, half.imag, 0, 0] if upside_down else [0, 0, half.imag, half.real]
    return np.array([position.real, position.imag, 0.1, *turn])


def heard(floor, seed=0):
    """The robots' topics by name. Only the odometry of r0 is in the floor's frame."""
    rng = np.random.default_rng(seed)
    topics = []
    for k, (position, heading) in enumerate(floor.robots):
        place = (*rng.uniform(-20, 20, 2), 0, rng.uniform(-3, 3))
        if k == 0:
            place = (position.real, position.imag, 0, heading)
        scans = tuple(RawScan(*floor.scan(k, rng)) for _ in range(7))
        mount = {"laser": transform(*floor.mount, floor.upside_down)}
        links = {"laser": "base_link"}
        topics += [
            Topic(f"/r{k}/cmd_vel", "Twist", subscribed=True),
            Topic(f"/r{k}/odom", "Odometry", True, count=50, frame="odom", place=place),
            Topic(f"/r{k}/scan", "LaserScan", True, count=7, frame="laser", scans=scans),
            Topic(f"/r{k}/tf_static", "TFMessage", True, links=links, transforms=mount),
        ]
    return {topic.name: topic for topic in topics}


def errors(floor, topics, key="start"):
    """For each robot with that key, by how many metres and radians the scenario misplaces it."""
    each = yaml.safe_load(discovered(list(topics.values()))[0])["robots"]["each"]
    found = {}
    for k, (position, heading) in enumerate(floor.robots):
        if start := each[f"r{k}"].get(key):
            x, y, _, turn = topics[f"/r{k}/odom"].place
            now = complex(*start[:2]) + complex(x, y) * cmath.rect(1, start[2])
            off = math.remainder(start[2] + turn - heading, math.tau)
            found[f"r{k}"] = (abs(now - position), abs(off))
    return found


def assert_measured(found, names):
    assert list(found) == names
    assert np.max(list(found.values())) < 0.05


def localise(topics, floor, k, error=0j):
    position, heading = floor.robots[k]
    position += error
    place = (position.real, position.imag, 0, heading)
    name = f"/r{k}/pose"
    topics[name] = Topic(name, "PoseStamped", True, count=50, frame="map", place=place)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("walls", [[], L_ROOM, box(6, 6)], ids=["open", "L", "square"])
def test_robots_that_see_each_other_are_measured_whatever_the_driver_sends(walls, driver):
    facing_inwards = [(position, cmath.phase(0.5 + 1j - position)) for position, _ in SCALENE]
    floor = Floor(facing_inwards, walls, driver=driver)
    assert_measured(errors(floor, heard(floor)), ["r0", "r1", "r2"])


def test_a_measured_start_says_so_and_needs_no_remark():
    text, remarks = discovered(list(heard(Floor(SCALENE, L_ROOM)).values()))
    assert text.count("# measured from the scans") == 3
    assert remarks == []


@pytest.mark.parametrize("upside_down", [False, True])
def test_the_lidars_mount_is_taken_from_tf(upside_down):
    floor = Floor(SCALENE, L_ROOM, mount=(0.08 - 0.03j, 1.57), upside_down=upside_down)
    assert_measured(errors(floor, heard(floor)), ["r0", "r1", "r2"])


def test_without_the_mount_the_scans_give_only_a_guess():
    floor = Floor(SCALENE, L_ROOM)
    topics = heard(floor)
    del topics["/r1/tf_static"]
    assert_measured(errors(floor, topics, "guessed_start"), ["r0", "r1", "r2"])
    assert "No tf was heard for the lidar of r1." in discovered(list(topics.values()))[1][0]


def ring(count):
    return [(cmath.rect(1, math.tau * k / count), 0.7 * k) for k in range(count)]


AMBIGUOUS = {
    "equilateral": Floor(ring(3)),
    "square in a square room": Floor(ring(4), box(5, 5)),
    "row": Floor([(1j * k, 0.0) for k in range(4)]),
    "grid": Floor([(complex(x, y), 0.0) for x in range(3) for y in range(3)]),
    "row in a corridor": Floor([(k + 0j, 0.0) for k in range(3)], box(60, 2)),
    "a post between them": Floor([(-1 + 0j, 0.0), (1 + 0j, 1.0)], box(60, 2), [(0j, 0.1)]),
    "hidden among look-alikes": Floor(
        [(-1 + 0.5j, 0.0), (1 + 0.5j, 1.0)],
        box(5, 4),
        [(place, 0.1) for place in (0.5j, -1 - 0.5j, -0.5j, 1 - 0.5j)],
    ),
    "in a row with look-alikes": Floor(
        [(1.5j, 0.0), (-0.5j, 1.0)], box(4, 6), [(0.5j, 0.1), (-1.5j, 0.1)], driver="lds02"
    ),
    "each beside a post": Floor([(0j, 0.0), (20 + 0j, 1.0)], posts=[(1j, 0.1), (21 + 0j, 0.1)]),
    "unseen in a symmetric room": Floor(SCALENE, box(5, 6), body=0.0),
    "in like corners": Floor([(9 + 9j, 0.0), (-8.5 - 9j, 1.0)], box(20, 20)),
    "nothing in sight": Floor([(0j, 0.0), (20 + 0j, 1.0)]),
}


@pytest.mark.parametrize("layout", AMBIGUOUS)
def test_an_ambiguous_layout_stays_a_guess(layout):
    floor = AMBIGUOUS[layout]
    assert errors(floor, heard(floor)) == {}


def test_an_uneven_room_tells_apart_robots_at_equal_ranges():
    floor = Floor([(position + 0.5j, heading) for position, heading in ring(3)], L_ROOM)
    assert_measured(errors(floor, heard(floor)), ["r0", "r1", "r2"])


def test_a_robot_out_of_sight_or_that_moved_stays_a_guess_among_measured_ones():
    floor = Floor([*SCALENE, (30 + 0j, 0.0)], L_ROOM)
    topics = heard(floor)
    topics["/r1/odom"] = replace(topics["/r1/odom"], moved=True)
    assert_measured(errors(floor, topics), ["r0", "r2"])
    remarks = " ".join(discovered(list(topics.values()))[1])
    assert "r1 moved" in remarks
    assert "guessed_start of r1, r3," in remarks


def test_a_robot_that_tf_localises_gives_the_world_frame():
    floor = Floor(SCALENE, L_ROOM)
    topics = heard(floor)
    topics["/r0/odom"] = replace(topics["/r0/odom"], place=(4, 5, 0, 1))
    topics["/r2/odom"] = replace(topics["/r2/odom"], place=(1, 0, 0, 0))
    position, heading = SCALENE[2]
    origin = {"odom": transform(position - cmath.rect(1, heading), heading)}
    topics["/r2/tf"] = Topic("/r2/tf", "TFMessage", True, links={"odom": "map"}, transforms=origin)
    assert_measured(errors(floor, topics), ["r0", "r1"])


def test_nothing_is_measured_against_localisers_that_disagree_or_have_no_lidar():
    floor = Floor(SCALENE, L_ROOM)
    topics = heard(floor)
    localise(topics, floor, 1)
    localise(topics, floor, 2)
    assert_measured(errors(floor, topics), ["r0"])
    localise(topics, floor, 2, error=1j)
    assert errors(floor, topics) == {}
    del topics["/r2/pose"], topics["/r1/scan"]
    assert errors(floor, topics) == {}


def test_the_median_removes_a_person_who_walks_past():
    floor = Floor(SCALENE, L_ROOM)
    topics = heard(floor)
    passing = heard(replace(floor, posts=[(0.8 - 0.4j, 0.2)]))["/r0/scan"].scans[:3]
    topics["/r0/scan"] = replace(topics["/r0/scan"], scans=topics["/r0/scan"].scans + passing)
    assert_measured(errors(floor, topics), ["r0", "r1", "r2"])


@pytest.mark.parametrize(
    "scan",
    [
        RawScan((0, 0.1), np.array([]), (0.1, 3.5)),
        RawScan((0, 0), np.ones(360), (0.1, 3.5)),
        RawScan((math.nan, 0.1), np.ones(360), (0.1, 3.5)),
        RawScan((0, 0.0175), np.ones(360), (0, 0)),
        RawScan((0, 1e-30), np.ones(360), (0, 3.5)),
        *(
            RawScan((0, 0.0175), np.full(360, value), (0, math.inf))
            for value in (0.0, math.nan, math.inf, -math.inf, -1.0, 1.0)
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_useless_scan_leaves_its_robot_a_guess(scan):
    floor = Floor(SCALENE, L_ROOM)
    topics = heard(floor)
    topics["/r2/scan"] = replace(topics["/r2/scan"], scans=(scan,) * 5)
    assert_measured(errors(floor, topics), ["r0", "r1"])


def test_on_random_floors_many_starts_are_measured_and_none_is_wrong():
    found = []
    for seed in range(18):
        floor = random_floor(np.random.default_rng(seed), KINDS[seed % len(KINDS)])
        found += errors(floor, heard(floor, seed)).values()
    assert len(found) > 25
    assert np.all(np.max(found, axis=0) < (0.15, 0.08))
