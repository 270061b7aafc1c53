"""Whatever is done to a file, a reader gives a result or a ``DecompLqrError``."""

import random

import networkx as nx
import pytest

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.readers.graph_file import load_graph
from decomp_lqr_ros.readers.log_file import read_log
from decomp_lqr_ros.readers.path_file import read_path
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.readers.shape_file import read_slots

NAMES = ("a", "b", "c")
SCRAPS = [
    *b',;\t "\n\r#:-.[]{}&*!e09\x00\xff\xfe',
    b"nan",
    b"1e999",
    b"-1e300",
    b"\xef\xbb\xbf",
    b"99999",
]
SCENARIO = """agents: [a, b, c]
plant: {noise: [0.1, 0.2], changes: [{time: 1, agents: [a], mass: 2}]}
cost:
  R0: [[1, 0], [0, 2]]
  anchor: [1, 0, 2]
schedule:
  - {time: 3, shape: line, goal: [1, 2]}
robots: {each: {a: {start: [0, 1]}}}
"""
LOG = "t,agent,x,y,vx,vy,ux,uy\n" + "".join(
    f"{k / 50},{n},1.5,2,3,4,5,{k}\n" for k in range(6) for n in "ab"
)


def whole_log(path):
    sorted_log = read_log(path, lambda share: None)
    pieces = list(sorted_log.pieces(sorted_log.names))
    sorted_log.close()
    return pieces


def graph(path):
    return load_graph(str(path), NAMES, 0)


READERS = {
    "scenario": (SCENARIO, lambda path: resolve(load_scenario([f"scenario:={path}"]))),
    "shape": ("x [m],y\n0,0\n1.5,0\n0,2\n", lambda path: read_slots(path, NAMES, 2)),
    "bare shape": ("0;0\n1,5;0\n0;2\n", lambda path: read_slots(path, NAMES, 3)),
    "path": ("t,x,y,yaw\n0,0,0,0\n1,1,0,1\n2.5,1,1,0\n", lambda path: read_path(path, 2)),
    "edges": ("source,target,weight\na,b,1\nb,c,2.5\n", graph),
    "numbered edges": ("0 1 {}\n1 2 {'weight': 2}\n", graph),
    "adjacency": (",a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0\n", graph),
    "graphml": ("\n".join(nx.generate_graphml(nx.path_graph(3))), graph),
    "gml": ("\n".join(nx.generate_gml(nx.path_graph(3))), graph),
    "log": (LOG, whole_log),
}


def damaged(text, rng):
    data = bytearray(text.encode())
    for _ in range(rng.randint(1, 4)):
        start, scrap = rng.randint(0, len(data)), rng.choice(SCRAPS)
        scrap = rng.choice(
            [b"", bytes([scrap]) if isinstance(scrap, int) else scrap, data[start // 2 : start]]
        )
        data[start : start + rng.choice([0, 0, 1, 1, 5, len(data)])] = scrap
    return bytes(data)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", READERS)
def test_a_damaged_file_gives_a_result_or_our_error(kind, tmp_path):
    (text, read), path, rng, refused = READERS[kind], tmp_path / "file", random.Random(kind), 0
    path.write_text(text)
    read(path)
    for _ in range(300):
        path.write_bytes(content := damaged(text, rng))
        try:
            read(path)
        except DecompLqrError:
            refused += 1
        except Exception as error:
            pytest.fail(f"{error!r} for {content!r}")
    assert 0 < refused < 300
