"""No row and no column of a user's file is lost in silence."""

from contextlib import closing

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError, Trajectory
from decomp_lqr_ros.errors import DecompLqrWarning
from decomp_lqr_ros.readers.graph_file import load_graph
from decomp_lqr_ros.readers.log_file import MAX_STATES, read_log
from decomp_lqr_ros.readers.path_file import read_path
from decomp_lqr_ros.readers.shape_file import read_slots

pytestmark = pytest.mark.filterwarnings("error::decomp_lqr_ros.errors.DecompLqrWarning")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return save


def samples(path):
    with closing(read_log(path, lambda share: None)) as log:
        pieces = list(log.pieces(log.names))
    return Trajectory(*(np.concatenate([getattr(each, name) for each in pieces]) for name in "txu"))


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_last_row_without_its_remark_is_kept(saved, end):
    path = read_path(saved(f"t,x,y,note\n0,0,0,start\n2,1,0,door\n4,2,1{end}"), 2)
    assert path.poses[:, :2].tolist() == [[0, 0], [1, 0], [2, 1]]
    slots = read_slots(saved(f"x,y,name\n0,0,left\n1,2{end}"), ("a", "b"), 2)
    assert slots.tolist() == [[0, 0], [1, 2]]
    links = load_graph(str(saved(f"source,target,note\na,b,near\nb,c{end}")), ("a", "b", "c"), 0)
    assert links.nnz == 4


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_path_whose_last_row_lacks_a_number_is_refused(saved, end):
    with pytest.raises(DecompLqrError, match="line 4: expected 3 cells, but found 2"):
        read_path(saved(f"t,x,y\n0,0,0\n2,1,0\n4,2{end}"), 2)


@pytest.mark.parametrize("delimiter", ",;")
def test_a_logs_short_last_number_is_no_sign_of_a_cut(saved, delimiter):
    rows = "".join(f"{t},a,0,0,0,0,0,0.5\n" for t in range(4))
    log = f"t,agent,x,y,vx,vy,ux,uy\n{rows}4,a,0,0,0,0,0,0".replace(",", delimiter)
    assert samples(saved(log)).u[:, 0, 1].tolist() == [0.5, 0.5, 0.5, 0.5, 0]


def wide_log(states):
    header = ",".join(["t,agent", *(f"x{k}" for k in range(states)), "u0"])
    return header + "".join(f"\n{t},a,{str([*range(states)])[1:-1]},1" for t in range(4))


@pytest.mark.parametrize("states", [65, MAX_STATES])
def test_every_state_of_a_log_is_read(saved, states):
    assert samples(saved(wide_log(states))).x[0, 0].tolist() == [*range(states)]


def test_a_state_past_the_limit_is_refused(saved):
    with pytest.raises(DecompLqrError, match=f"x{MAX_STATES}, but the limit is {MAX_STATES}"):
        samples(saved(wide_log(MAX_STATES + 1)))


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (lambda file: read_slots(file, ("a", "b"), 3), "x,y,alt\n0,0,1\n1,1,2\n", "'alt' are not"),
        (lambda file: read_path(file, 2), "t,x,y,qz\n0,0,0,0\n1,1,1,1\n", "'qz' are not used"),
        (lambda file: load_graph(str(file), ("a", "b"), 0), "from,to,gain\na,b,2\n", "'gain' are"),
        (
            samples,
            "t,agent,x,y,z,vx,vy,ux,uy,uz" + "".join(f"\n{t},a{',0' * 8}" for t in range(4)),
            "has z and uz but no column vz",
        ),
    ],
)
def test_numbers_that_are_not_used_are_named(saved, read, content, message):
    with pytest.warns(DecompLqrWarning, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "- {t: 0, x: 0, y: 0}\n- {t: 6, x: 3, y: 0}\n- {t: 14, x: 3, y: 4}\n",
        "waypoints:\n- {x: 0, y: 0, name: home}\n- {x: 3, y: 0}\n- {x: 3, y: 4}\n",
        "path: [[0, 0], [3, 0], [3, 4]]\n",
        '{"wp": [{"X_cm": 0, "y": 0}, {"X_cm": 300, "y": 0}, {"X_cm": 300, "y": 4}]}',
        "a: &w [[0, 0], [3, 0], [3, 4]]\nb: *w\n",
    ],
)
def test_waypoints_may_be_a_list(saved, content):
    path = read_path(saved(content, "path.yaml"), 2, speed=0.5)
    assert path.times.tolist() == [0, 6, 14]
    assert path.poses.tolist() == [[0, 0, 0, 0], [3, 0, 0, 0], [3, 4, 0, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("threshold: 1\n", "no list of waypoints"),
        (
            "a: [[0, 0], [1, 1]]\nb: [[0, 0], [2, 2]]\n",
            "several lists of waypoints, under 'a', 'b'",
        ),
        ("- [0, 0, 1]\n- [1, 1, 1]\n", "waypoint 1: it is not clear what"),
        ("- {x: 0, y: 0}\n- {x: 1}\n", "waypoint 2: y is missing"),
        ("- {x: 0, y: 0}\n- {x: 1, y: far}\n", "waypoint 2: 'far' for y is not a number"),
        ("- {x: 0, y: 0, yaw: 0}\n- {x: 1, y: 1, yaw: 90}\n", "waypoint 2: the heading looks like"),
        ("- {a: 0, b: 0}\n", "no key x"),
    ],
)
def test_a_faulty_list_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(DecompLqrError, match=message):
        read_path(saved(content, "path.yaml"), 2)
