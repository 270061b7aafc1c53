"""Waypoints load as common tools save them, and their frame is never guessed."""

import json
import warnings

import numpy as np
import pytest
import yaml

from decomp_lqr_ros.errors import DecompLqrWarning, InputError
from decomp_lqr_ros.readers.path_file import read_path

pytestmark = pytest.mark.filterwarnings("error::decomp_lqr_ros.errors.DecompLqrWarning")

ROUTE = [(0, 0, 0.0), (3, 0, np.pi / 2), (3, 4, 2.0)]
POSES = [[x, y, 0, yaw] for x, y, yaw in ROUTE]
PACED = [0, 6 + np.pi, 18]  # a metre or a radian in 2 s


@pytest.fixture
def read(tmp_path):
    def read(content, name="path.yaml", dimensions=2):
        (tmp_path / name).write_text(content)
        return read_path(tmp_path / name, dimensions, speed=0.5)

    return read


def z_and_w(yaw):
    return float(np.sin(yaw / 2)), float(np.cos(yaw / 2))


def pose(x, y, yaw):
    z, w = z_and_w(yaw)
    return {"position": {"x": x, "y": y, "z": 0}, "orientation": {"x": 0, "y": 0, "z": z, "w": w}}


def header(sec=0, nanosec=0, frame="map"):
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def stamped(stamps):
    pairs = zip(stamps, ROUTE, strict=True)
    return [{"header": header(*stamp), "pose": pose(*each)} for stamp, each in pairs]


def echoed(*messages):
    return "".join(yaml.safe_dump(each, sort_keys=False) + "---\n" for each in messages)


def rviz_panel():
    waypoints = {}
    for k, (x, y, yaw) in enumerate(ROUTE):
        z, w = z_and_w(yaw)
        waypoints[f"waypoint{k + 8}"] = {"pose": [x, y, 0], "orientation": [w, 0, 0, z]}
    return yaml.safe_dump({"waypoints": waypoints}, sort_keys=False)


def table(titles, row):
    return titles + "".join("\n" + row.format(x, y, yaw, *z_and_w(yaw)) for x, y, yaw in ROUTE)


PLAIN = [pose(*each) for each in ROUTE]
PATH = {"header": header(), "poses": stamped([(0, 0)] * 3)}
UNTIMED = {
    "rviz.yaml": rviz_panel(),
    "path.yaml": echoed(PATH),
    "path_twice.yaml": echoed(PATH, PATH),
    "path.txt": "WARNING: topic [/plan] does not appear to be published yet\n" * 2 + echoed(PATH),
    "pose_array.yaml": echoed({"header": header(), "poses": PLAIN}),
    "poses.yaml": echoed(*PLAIN),
    "filled_at_once.yaml": echoed(*stamped([(9, 100), (9, 200), (9, 300)])),
    "logger.yaml": yaml.safe_dump({"waypoints": [{"name": "a", "pose": each} for each in PLAIN]}),
    "logger.json": json.dumps(PLAIN),
    "lists.json": json.dumps([{"position": [x, y], "yaw": yaw} for x, y, yaw in ROUTE]),
    "named.json": json.dumps(dict(zip(["home", "door", "bench"], PLAIN, strict=True))),
    "yaw.csv": table("x,y,z,yaw", "{0},{1},0.01,{2}"),
    "quaternion.csv": table("x,y,qz,qw", "{0},{1},{3},{4}"),
    "spare_column.csv": table("# x_m; y_m; yaw; note", "{0};{1};{2};"),
    "remark.csv": table("# north, east, down\nx,y,yaw", "{0},{1},{2}"),
}


@pytest.mark.parametrize("name", UNTIMED)
def test_waypoints_without_times_are_paced(read, name):
    path = read(UNTIMED[name], name)
    np.testing.assert_allclose(path.poses, POSES, atol=1e-9)
    np.testing.assert_allclose(path.times, PACED)


def test_stamps_that_increase_are_the_timetable(read):
    poses = stamped([(1700000000, 0), (1700000007, 500000000), (1700000020, 0)])
    assert read(echoed(*poses)).times.tolist() == [0, 7.5, 20]
    assert read(echoed({"header": header(), "poses": poses})).times.tolist() == [0, 7.5, 20]
    path = read("5,0,map,0,0,0,0,0,0,1\n7,500000000,map,3,0,0,0,0,1,0\n", "echo.csv")
    assert path.times.tolist() == [0, 2.5]
    np.testing.assert_allclose(path.poses[1], [3, 0, 0, np.pi])


@pytest.mark.parametrize("seconds", [(5, 3, 9), (0, 1700000000, 1700000009)])
def test_other_stamps_are_not(read, seconds):
    with pytest.warns(DecompLqrWarning, match="stamps are not used"):
        path = read(echoed(*stamped([(each, 0) for each in seconds])))
    np.testing.assert_allclose(path.times, PACED)


@pytest.mark.parametrize(
    "content", ["# x_m, y_m, w_tr_right_m\n0, 0, 1\n3, 0, 1\n3, 4, 1\n", "0 0\n3 0\n3 1e-9\n3 4\n"]
)
def test_a_centre_line_needs_only_its_points(read, content):
    warnings.filterwarnings("ignore", ".*are not used")
    path = read(content, "line.csv")
    assert path.poses.tolist() == [[0, 0, 0, 0], [3, 0, 0, 0], [3, 4, 0, 0]]
    np.testing.assert_allclose(path.times, [0, 6, 14])


def raceline(zero):
    """A quarter of a circle, with psi counted from the direction ``zero``."""
    angles = np.linspace(0, np.pi / 2, 9)
    rows = [f"{a}; {np.sin(a)}; {1 - np.cos(a)}; {a - zero}; 1" for a in angles]
    return "\n".join(["# s_m; x_m; y_m; psi_rad; kappa_radpm", *rows])


@pytest.mark.parametrize("zero", [0, np.pi / 2])
def test_a_racelines_points_show_where_its_psi_counts_from(read, zero):
    with pytest.warns(DecompLqrWarning) as warned:
        path = read(raceline(zero), "race.csv")
    np.testing.assert_allclose(path.poses[:, 3], np.linspace(0, np.pi / 2, 9), atol=1e-9)
    assert any("counts from +y" in str(each.message) for each in warned) == (zero != 0)


def test_psi_outside_a_raceline_is_read_as_written(read):
    with pytest.warns(DecompLqrWarning, match="moves sideways"):
        path = read("t,x,y,psi\n0,0,0,0\n5,0,1,0\n", "path.csv")
    assert path.poses[:, 3].tolist() == [0, 0]


DOWN = "wp:\n  /px4_1:\n  - {x: 0, y: 0, z: -5, yaw: 0}\n  - {x: 4, y: 1, z: -6, yaw: 1.5708}\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("path.yaml", f"frame: NED\n{DOWN}"),
        ("path.yaml", f"header: {{frame_id: map_ned}}\n{DOWN}"),
        (
            "path.yaml",
            DOWN.replace("x:", "north:").replace("y:", "east:").replace("z: -", "down: -"),
        ),
        ("path.csv", "north,east,down,yaw\n0,0,-5,0\n4,1,-6,1.5708\n"),
        ("path.csv", "x_ned,y_ned,z_ned,yaw\n0,0,-5,0\n4,1,-6,1.5708\n"),
        ("path.csv", "x,y,z,yaw,frame\n0,0,-5,0,ned\n4,1,-6,1.5708,ned\n"),
        ("path.csv", "north,east,up,yaw\n0,0,5,1.5708\n4,1,6,0\n"),
    ],
)
def test_a_stated_frame_is_converted(read, name, content):
    path = read(content, name, dimensions=3)
    np.testing.assert_allclose(path.poses, [[0, 0, 5, np.pi / 2], [1, 4, 6, 0]], atol=1e-4)


@pytest.mark.parametrize("start", ["", "# not NED\n", "# frame: ned\n", "frame_id: map\n"])
def test_heights_below_zero_need_a_stated_frame(read, start):
    with pytest.raises(InputError, match="Add the key 'frame: ned'"):
        read(start + DOWN, dimensions=3)
    path = read(f"frame: enu\n{start}{DOWN}", dimensions=3)
    assert path.poses[1].tolist() == [4, 1, -6, 1.5708]


def test_a_frame_that_may_not_be_the_worlds_is_named(read):
    with pytest.warns(DecompLqrWarning, match="'base_link', but is read as world"):
        read(echoed({"header": header(frame="base_link"), "poses": PLAIN}))


TILTED = "{pose: [0, 0, 0], orientation: [0, 0, 0.7071, 0.7071]}"


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("yaml", echoed({"poses": [*PLAIN, "..."]}), "after 3 waypoints.*--full-length"),
        ("yaml", echoed({"poses": PLAIN}, {"poses": PLAIN[1:]}), "2 messages.*--once"),
        ("yaml", "- {latitude: 47, longitude: 8, yaw: 0}", "GPS waypoints"),
        ("csv", "t,lat,lon,yaw\n0,47,8,0\n", "GPS waypoints"),
        ("csv", "# lat, lon\n47,8\n47.1,8\n", "GPS waypoints"),
        ("yaml", f"- {TILTED}", "waypoint 1: the order of the numbers in orientation"),
        ("yaml", f"waypoint0: {TILTED}", "waypoint 1: the orientation is tilted by 90°"),
        ("yaml", "- pose: [1, 2, 3]", "waypoint 1: it is not clear what"),
        ("yaml", "- {x: 0, y: 0, orientation: {z: 1.57, w: 1}}", "length is 1.86"),
        ("yaml", "- {x: 0, y: 0, position: {x: 1}}", "x is given twice"),
        ("json", json.dumps({f"wp{k}": PLAIN[0] for k in (1, 10, 2)}), "wp10 before wp2"),
        ("yaml", f"frame: not_ned\n{DOWN}", "'not_ned' are not clear"),
        ("csv", "x,y,frame\n0,0,map\n1,1,odom\n", "several frames: map, odom"),
        ("csv", "x,y,z\n0,0,-1\n1,1,-1\n", "Add a column frame"),
        ("csv", "north,east,yaw\n0,0,0\n1,1,0\n", "how z or the heading counts"),
        ("csv", "0,0,0\n2,0,1\n1,2,0\n", "line 3: the time goes back. With no header"),
        ("csv", "0,0,0\n2,0,0,0.7\n", "line 2: expected 3 cells.*name them"),
        ("csv", "# x_m, y_m, left, right\n0,0,1\n2,1,1\n", "line 1: these titles do not fit"),
        ("yaml", yaml.safe_dump({"goal": PLAIN[1]}), "no list of waypoints"),
        ("csv", raceline(np.pi), "psi is not the direction of travel"),
    ],
)
def test_what_could_be_misread_is_refused(read, suffix, content, message):
    warnings.filterwarnings("ignore", ".*are not used")
    with pytest.raises(InputError, match=message):
        read(content, f"path.{suffix}", dimensions=3)
