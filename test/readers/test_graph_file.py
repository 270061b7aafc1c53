import networkx as nx
import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.readers.graph_file import load_graph

NAMES = ("a", "b", "c", "d")
LINKS = np.array([[0, 1, 0, 0], [1, 0, 2.5, 0], [0, 2.5, 0, 1], [0, 0, 1, 0]])
GRAPH = nx.Graph([(0, 1), (1, 2, {"weight": 2.5}), (2, 3)])
NAMED = nx.relabel_nodes(GRAPH, dict(enumerate(NAMES)))
SHUFFLED = nx.Graph([(2, 1, {"weight": 2.5}), (0, 1), (3, 2)])


def loaded(tmp_path, text, encoding="utf-8", names=NAMES):
    (tmp_path / "graph").write_text(text, encoding=encoding)
    return load_graph(str(tmp_path / "graph"), names, 0).toarray()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "a b\nb c 2.5\nc d\n",
        "0,1,1\n1,2,2.5\n2,3,1\n",
        "# source target\n1 2\n2 1\n2 3 2.5\n4 3\n",
        "Weight;To;From\n1;A;B\n2,5;B;C\n;C;D\n",
        "0,1,0,0\n1,0,2.5,0\n0,2.5,0,1\n0,0,1,0\n",
        ",d,c,b,a\nd,0,1,0,0\nc,1,0,2.5,0\nb,0,2.5,0,1\na,0,0,1,0\n",
        "a\tb\tc\td\n0\t1\t0\t0\n1\t0\t2.5\t0\n0\t2.5\t0\t1\n0\t0\t1\t0\n",
        ",0,1,2,3\n0,0,1,0,0\n1,1,0,2.5,0\n2,0,2.5,0,1\n3,0,0,1,0\n",
        "a b {}\nb c {'weight': np.float64(2.5)}\nc d {}\n",
        "source,target,strength\na,b,1\nb,c,2.5\nc,d,1\n",
        *(
            "\n".join(write(graph))
            for write in (nx.generate_edgelist, nx.generate_gml, nx.generate_graphml)
            for graph in (GRAPH, NAMED, SHUFFLED, nx.relabel_nodes(NAMED, str.upper))
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a blank weight")
def test_every_format_gives_the_same_graph(tmp_path, text, encoding):
    np.testing.assert_array_equal(loaded(tmp_path, text, encoding), LINKS)


@pytest.mark.parametrize("stem", ["agent_", "robot", "node_"])
@pytest.mark.parametrize("header", ["", "agent1,agent2,weight\n", "source,target,weight\n"])
def test_an_edge_between_numbered_names_is_no_header(tmp_path, stem, header):
    text = header + f"{stem}0,{stem}1,1\n{stem}1,{stem}2,2.5\n{stem}2,{stem}3,1\n"
    names = tuple(f"{stem}{k}" for k in range(4))
    np.testing.assert_array_equal(loaded(tmp_path, text, names=names), LINKS)


def test_an_agent_with_no_edge_is_named(tmp_path):
    with pytest.warns(UserWarning, match="links 1 of the agents to no other, such as d"):
        loaded(tmp_path, "a b\nb c\n")


def test_an_asymmetric_three_by_three_table_is_no_edge_list(tmp_path):
    with pytest.raises(DecompLqrError, match="not symmetric"):
        loaded(tmp_path, "0,1,0\n0,0,1\n1,0,0\n", names=NAMES[:3])


@pytest.mark.parametrize(
    "text", ["0 1\n1 2\n2 0\n", "0 1 1\n1 2 1\n2 0 1\n", "0 1 1\n1 0 1\n1 1 0\n"]
)
def test_three_edges_are_told_from_a_three_by_three_table(tmp_path, text):
    np.testing.assert_array_equal(loaded(tmp_path, text, names=NAMES[:3]), 1 - np.eye(3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b 1\nb a 2\n", "line 2: the graph is not symmetric"),
        ("0,1,0,0\n0,0,1,0\n0,1,0,1\n0,0,1,0\n", "line 2: the graph is not symmetric"),
        ("\n".join(nx.generate_gml(nx.DiGraph(GRAPH.edges))), "not symmetric"),
        ("a b\nb e\n", "line 2: 'e' is not one of the agents"),
        ("0 1\n1 4\n", "line 2: there is no agent 4"),
        ("1 2\n2 3\n", "could count from 0 or from 1"),
        ("a b -1\n", "a weight must be 0 or more"),
        ("a b\nc\n", "line 2: an edge needs two agents"),
        ("0,1,0,0,1\n" * 7, "a row for each agent"),
        ("<graphml><graph>", "not valid GraphML"),
    ],
)
def test_a_faulty_graph_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(DecompLqrError, match=message):
        loaded(tmp_path, text)
