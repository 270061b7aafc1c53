"""The built-in graphs, as sparse adjacency matrices."""

import math

import networkx as nx
from scipy import sparse

from decomp_lqr_ros.lqr.problem import adjacency

GRAPHS = ("ring", "line", "grid", "star", "complete", "random")


def builtin_graph(kind: str, count: int, seed: int = 0) -> sparse.csr_matrix:
    """One of ``GRAPHS`` on ``count`` agents. ``random`` is a connected small world."""
    if kind == "grid":
        width = math.ceil(math.sqrt(count))
        graph = nx.empty_graph(count)
        graph.add_edges_from((i - 1, i) for i in range(count) if i % width)
        graph.add_edges_from((i - width, i) for i in range(width, count))
    elif kind == "star":
        graph = nx.star_graph(count - 1)
    elif kind == "complete":
        graph = nx.complete_graph(count)
    elif kind == "line" or count < 3:
        graph = nx.path_graph(count)
    elif kind == "ring" or count < 5:
        graph = nx.cycle_graph(count)
    else:
        graph = nx.connected_watts_strogatz_graph(count, k=4, p=0.3, seed=seed)
    return adjacency(graph)
