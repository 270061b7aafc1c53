"""A plain K loads from a table as spreadsheets save it, and never loses a row."""

import pytest

from decomp_lqr_ros import load_gain
from decomp_lqr_ros.errors import DecompLqrWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::decomp_lqr_ros.errors.DecompLqrWarning")

K = [[1.5, -2, 0], [0.25, 4, 0.001]]


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8"):
        (tmp_path / "K.csv").write_bytes(content.encode(encoding))
        return load_gain(tmp_path / "K.csv").matrix().tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "content",
    [
        "Gain for 2 robots\n\n1.5,-2,0\n0.25,4,1e-3\n",
        "Gain for 2 robots\nK =\n   1.5  -2  0\n   0.25  4  1e-3\n",
        "sep=;\r\nVerstärkung;;\r\n1,5;−2;0\r\n;;\r\n0,25;4;1,0E-03\r\n",
        "# name: K\n1.5\t-2\t0 # first robot\n0.25\t4\t0.001\n",
        ',"1,5",-2,0,\n,"0,25",4,"0,001",\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content, encoding):
    assert read(content, encoding) == K


@pytest.mark.parametrize(
    "content",
    [
        "x,y,v\n1.5,-2,0\n0.25,4,0.001\n",
        "u0,1.5,-2,0\nu1,0.25,4,0.001\n",
        "input,x,y,v\nu0,1.5,-2,0\nu1,0.25,4,0.001\n",
        ",0,1,2\n0,1.5,-2,0\n1,0.25,4,0.001\n",
    ],
)
def test_labels_are_left_out_with_a_warning(read, content):
    with pytest.warns(DecompLqrWarning, match="labels are not read"):
        assert read(content) == K


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#DIV/0!,2\n3,4\n", "line 1: '#DIV/0!' in column 1 is not a number"),
        ("#DIV/0!,#DIV/0!\n3,4\n", "line 1: '#DIV/0!'"),
        ("1;2\n#¡DIV/0!;4\n", "line 2: '#¡DIV/0!'"),
        ("Err:502,Err:502\n3,4\n", "line 1: 'Err:502'"),
        ("#####,2\n3,4\n", "line 1: '#####'"),
        ("1 #REF!\n3 4\n", "line 1: '#REF!' in column 2"),
        ("#N/A,2\n3,4\n", "line 1: column 1 is missing"),
        ("nan,nan\n3,4\n", "line 1: column 1 is missing"),
        (",2\n3,4\n", "line 1: column 1 is missing"),
        ("l.5,2\n3,4\n", "line 1: 'l.5'"),
        ("1,2\nthree,4\n", "line 2: 'three'"),
        ("1,2\n3\n", "line 2 has 1 numbers, but line 1 has 2"),
        ("1 2; 3 4\n", "line 1: '1 2'"),
        ("0,1,2\n1.5,2.0,3.0\n", "line 1 may be column numbers"),
        ('"1,500",2\n3,4\n', "comma in '1,500' is ambiguous"),
        ("K\n", "no row of numbers"),
        ("", "no row of numbers"),
    ],
)
def test_a_cell_that_is_no_number_is_refused_with_its_line(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
