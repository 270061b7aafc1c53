"""Shapes and paths as people save them give the same result as the clean file."""

from contextlib import closing

import numpy as np
import pytest
from bs4 import UnicodeDammit

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.readers.log_file import read_log
from decomp_lqr_ros.readers.path_file import read_path
from decomp_lqr_ros.readers.shape_file import read_slots
from decomp_lqr_ros.readers.text import read_text

CLEAN = "x,y\n0,0\n1.5,-0.25\n1250.5,2\n"
SLOTS = [[0, 0], [1.5, -0.25], [1250.5, 2]]
NAMES = ("a", "b", "c")
MARKED_UTF_32 = pytest.mark.skipif(
    UnicodeDammit("x".encode("utf-32")).unicode_markup != "x",
    reason="this release of Beautiful Soup takes UTF-32's mark for UTF-16's",
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        pytest.param(CLEAN.encode("utf-32"), marks=MARKED_UTF_32),
        f"Größe in Metern\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.strip(),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", ").replace("\n", ", \n"),
        CLEAN.replace("-", "−").upper(),
        CLEAN[4:],
        CLEAN[4:].replace(",", " "),
        CLEAN[4:].replace(",", ";").replace(".", ","),
        "My shape\n\n" + CLEAN[4:],
        "# " + CLEAN,
        "# x and y in metres\n" + CLEAN.replace("0,0\n", "0,0 # the leader\n\n,\n# more\n"),
        '"x","y"\n"0","0"\n"1,5","-0,25"\n"1.250,5","2"\n',
        'x,y\n0,0\n1.5,-0.25\n"1,250.5",2\n',
        "Y (cm),note,X [mm]\n0,,0\n-25,fine,1500\n200,,1250500\n",
        "x_mm,y/m,x_error,z\n0,0,9,0\n1500,-.25,9,0\n1.2505e6,+2,9,0\n",
        "x,y\ncm,m\n0,0\n150,-0.25\n125050,2\n",
        "name,x,y\nc,1250.5,2\na,0,0\nb,1.5,-0.25\n",
        "id,name,x,y\n1,C,1250.5,2\n2,A,0,0\n3,B,1.5,-0.25\n",
        "id,x,y\n3,1250.5,2\n1,0,0\n2,1.5,-0.25\n",
        "name,x,y\nleft,0,0\nmiddle,1.5,-0.25\nright,1250.5,2\n",
        "Robots in a row, with 5 cm markers\n" + CLEAN,
    ],
)
@pytest.mark.filterwarnings("ignore:.*are not used")
def test_a_shape_reads_the_same_however_it_was_saved(saved, content):
    np.testing.assert_allclose(read_slots(saved(content), NAMES, 2), SLOTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "header but no rows"),
        (CLEAN + "7,7\n", "4 rows, but there are 3 agents"),
        (CLEAN.replace("1.5", "one"), "line 3: 'one' in column x is not a number"),
        (CLEAN.replace("1.5", ""), "line 3: x is missing"),
        (CLEAN.replace("x,", "x [furlong],"), "line 1: the unit 'furlong' of x is unknown"),
        ("x;y\n0;0\n1,5;0\n1.250;2\n", "line 4: '1.250'.* is ambiguous"),
        ("x,y\n0,0\n1,5,0\n3,2\n", "line 3: expected 2 cells"),
        ("x,y,z\n0,0,0\n1,0,1\n2,0,0\n", "line 3: z is not 0"),
        ("north,east\n0,0\n1,0\n2,0\n", "not recognised; name them x, y"),
        ("x,X,y\n0,0,0\n", "could both be the column x"),
        ("name,x,y\nc,3,0\nbb,2,0\na,1,0\n", "line 3: 'bb' .* not one of the agents"),
        ('x [mm],y\n500,0\n"1,000",0\n"1,500",0\n', "comma in '1,000' is ambiguous"),
        ("# x [cm], y [cm]\n300,0,0\n", "line 1: it is not clear which columns are in cm"),
        ("east[cm] north[cm]\n300 0\n", "which columns are in cm"),
        ("All lengths in mm\n" + CLEAN, "which columns are in mm"),
        (b"PK\x03\x04 a spreadsheet", "save a spreadsheet as CSV"),
    ],
)
def test_a_faulty_shape_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(DecompLqrError, match=message):
        read_slots(saved(content), NAMES, 2)


@pytest.mark.parametrize(
    "content",
    [
        "t,x,y,heading\n0,0,0,0\n2,1,0,1.5707963\n5,1,2,0\n",
        "name,t,x,y,yaw_degs\nhome,0,0,0,0\ndoor,2,1,0,90\nhome,5,1,2,0\n",
        "t,x,y,heading\n-,-,-,-\n0,0,0,0\n2,1,0,1.5707963\n5,1,2,0\n",
        "t,x,y,heading\ns,cm,-,deg\n0,0,0,0\n2,100,0,90\n5,100,2,0\n",
        "0 0 0 0\n2 1 0 1.5707963\n5 1 2 0\n",
        "id,x[m],y[m],yaw[deg],t[ms]\n1,1,2,0,5000\n1,0,0,0,0\n1,1,0,90,2000\n1,1,0,90,2000\n",
        "x, y, theta, stamp, \n0,0,0,1709260353000000000,\n1,0,1.5707963,1709260355000000000,\n"
        "1,2,0,1709260358000000000,\n",
        "time,x,y,yaw\n2026-01-01T23:59:59Z,0,0,0\n2026-01-02 00:00:01,1,0,1.5707963\n"
        "2026-01-02T01:00:04.0+01:00,1,2,0\n",
    ],
)
def test_a_path_reads_the_same_however_it_was_saved(saved, content):
    path = read_path(saved(content), 2)
    np.testing.assert_allclose(path.times, [0, 2, 5], atol=1e-6)
    np.testing.assert_allclose(
        path.poses, [[0, 0, 0, 0], [1, 0, 0, np.pi / 2], [1, 2, 0, 0]], atol=1e-6
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n0,0\n1,1\n", "no column x"),
        ("t,x,y\n0,0,0\n", "at least two"),
        ("t,x,y\n#DIV/0!,0,0\n1,1,1\n2,2,2\n", "line 2: '#DIV/0!' in column t"),
        ("t,x,y\n0,0,0\n#N/A,1,1\n2,2,2\n", "line 3: t is missing"),
        ("t\tx\ty\n0\t0\t#REF!\n1\t1\t1\n", "line 2: '#REF!' in column y"),
        ("t,x,y\n0,0,0\n0,1,1\n", "line 3: two different waypoints have the same time"),
        ("t,x,y,yaw\n0,0,0,0\n1,1,1,90\n", "looks like degrees"),
        ("t,x,y,yaw\n0,0,0,0\n1,1,1,5\n2,2,2,10\n", "line 4: the heading looks like degrees"),
        ("id,t,x,y\n1,0,0,0\n1,1,1,1\n2,0,0,0\n", "several robots"),
    ],
)
def test_a_faulty_path_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(DecompLqrError, match=message):
        read_path(saved(content), 2)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252"]
)
def test_letters_beyond_ascii_are_read_in_every_encoding(saved, encoding):
    text = "name,t [µs],yaw [°]\nJörg,0,–1\nÜbel,1,2\n"
    assert read_text(saved(text.encode(encoding)), 1000) == text


@pytest.mark.parametrize("sample", [20, 47, 48, 49])
def test_utf_8_is_read_wherever_the_sample_of_a_log_ends(saved, sample, monkeypatch):
    monkeypatch.setattr("decomp_lqr_ros.readers.text._SAMPLE_BYTES", sample)
    rows = "".join(f"{t},робот,0,0,0,0,0,−1\n" for t in range(5))
    path = saved(f"# a long first line\nt,agent,x,y,vx,vy,ux,uy\n{rows}")
    with closing(read_log(path, lambda share: None)) as log:
        assert log.names == ("робот",)
