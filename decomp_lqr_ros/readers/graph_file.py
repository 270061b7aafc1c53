"""Graphs from their names or files: edge lists, adjacency tables, GraphML and GML."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError, TooLargeError, warn
from decomp_lqr_ros.formation.graphs import GRAPHS, builtin_graph
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.cells import is_number
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.lines import MAX_BYTES
from decomp_lqr_ros.readers.tables.table import Row, Table
from decomp_lqr_ros.readers.text import existing_file, read_text
from decomp_lqr_ros.scenario.values import nearest

MAX_MARKUP_BYTES = 8 * 2**20
"""For GraphML and GML, which holds 20,000 agents with five links each."""

_BLANK = ("", "-")
_COLUMNS = [
    Column("source", "from src i u node1 agent1 robot1 start"),
    Column("target", "to dst dest destination j v node2 agent2 robot2 end"),
    Column("weight", "w strength value", units.PLAIN),
]


@dataclass(frozen=True)
class Edge:
    """An edge as written, and ``where`` that was."""

    source: str
    target: str
    weight: float
    where: str


def load_graph(value: str, names: tuple[str, ...], seed: int) -> sparse.csr_matrix:
    """The adjacency matrix of a built-in graph or a graph file, in the order of ``names``."""
    if value in GRAPHS:
        return builtin_graph(value, len(names), seed)
    path = existing_file(value, "graph", GRAPHS)
    text = read_text(path, MAX_BYTES)
    if re.search(r"<graphml|^[ \t]*graph\s*\[", text, re.MULTILINE):
        edges = _from_networkx(path, text, names)
    else:
        table = Table(path, _columns(names), 2, [column.name for column in _COLUMNS])
        rows = _below_the_title(table, names)
        edges = _from_matrix(table, rows, names) or _from_list(table, rows)
    links = _adjacency(edges, names)
    if len(names) > 1 and len(alone := np.flatnonzero(links @ np.ones(len(names)) == 0)):
        warn(f"{path} links {len(alone)} of the agents to no other, such as {names[alone[0]]}")
    return links


def _columns(names: tuple[str, ...]) -> list[Column]:
    """Without the titles that are agents' names, or the edge agent_1 agent_2 would be a header."""
    taken = {units.readings_of(name)[0][0] for name in names}
    return [replace(c, aliases=" ".join(set(c.aliases.split()) - taken)) for c in _COLUMNS]


def _from_networkx(path: Path, text: str, names: tuple[str, ...]) -> list[Edge]:
    if len(text) > MAX_MARKUP_BYTES:
        raise TooLargeError(
            f"{path} is larger than the limit of {MAX_MARKUP_BYTES // 2**20} MiB for GraphML and "
            "GML. Save the graph as an edge list"
        )
    try:
        if "<!ENTITY" in text:
            raise ValueError("XML entities are not allowed")
        is_xml = "<graphml" in text
        text = re.sub(r"^\s*<\?xml.*?\?>", "", text)  # its encoding is already undone
        graph = nx.parse_graphml(text) if is_xml else nx.parse_gml(text, label=None)
        labels = {node: _label(str(node), data, names) for node, data in graph.nodes.items()}
        edges = [Edge(name, name, 0, str(path)) for name in labels.values()]
        for a, b, weight in graph.edges(data="weight", default=1):
            edges.append(Edge(labels[a], labels[b], float(weight), str(path)))
            if graph.is_directed() and not graph.has_edge(b, a):
                edges.append(Edge(labels[b], labels[a], 0, str(path)))
    except Exception as error:  # the parsers let many kinds through
        raise InputError(f"{path} is not valid GraphML or GML: {error}") from None
    return edges


def _label(node: str, data: dict[str, Any], names: tuple[str, ...]) -> str:
    """Who a node is: its id if that is an agent, else its label, else its number (0 or n0)."""
    if node in names:
        return node
    return str(data.get("label", data.get("name", re.sub(r"^n(?=\d+$)", "", node))))


def _below_the_title(table: Table, names: tuple[str, ...]) -> list[Row]:
    """The rows from the first that has an agent's name or a number in its first two cells."""
    known = {name.lower() for name in names}
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in table.rows()]
    begun = (any(c.lower() in known or is_number(c) for c in cells[:2]) for _, cells in rows)
    start = 0 if table.layout.header else next((k for k, yes in enumerate(begun) if yes), 0)
    if not rows:
        raise InputError(f"{table.path} has no edges")
    return rows[start:]


def _from_list(table: Table, rows: list[Row]) -> list[Edge]:
    layout = table.layout
    edges = []
    blanks = []
    if not {"source", "target"} <= set(layout.places):
        raise InputError(f"{table.path} needs the columns source and target")
    # A third cell under a header of two, such as networkx's "# source target", is a weight.
    places = layout.places | ({"weight": 2} if layout.width == 2 else {})
    table.warn_of_unused(rows)
    for line, cells in rows:
        named = {name: cells[k] for name, k in places.items() if k < len(cells)}
        if not named.get("source") or not named.get("target"):
            raise table.error(line, "an edge needs two agents")
        if "{" in (text := " ".join(cells)):  # networkx's dictionary of attributes
            found = re.search(r"weight\W*?:\s*(?:np\.\w+\()?([^\s,})]+)", text)
            named["weight"] = found[1] if found else ""
        elif any(cells[max(layout.width, 3) :]):
            raise table.error(line, "expected two agents and a weight, or a row for each agent")
        blanks += [line] * (not named.get("weight"))
        weight = table.number(line, "weight", named.get("weight") or "1")
        edges.append(Edge(named["source"], named["target"], weight, f"{table.path}, line {line}"))
    if 0 < len(blanks) < len(edges):
        warn(f"{table.path}, line {blanks[0]}: a blank weight is 1, in {len(blanks)} row(s)")
    return edges


def _from_matrix(table: Table, rows: list[Row], names: tuple[str, ...]) -> list[Edge]:
    """The entries of an N×N table, perhaps labelled, or nothing if the rows are no such table."""
    count = len(names)
    if table.layout.header or len(rows) not in (count, count + 1):
        return []
    tops = [cell for cell in rows[0][1] if cell][-count:] if len(rows) > count else []
    rows = rows[-count:]
    sides = [cells[0] for _, cells in rows]
    labelled = all(len(cells) > count and cells[count] for _, cells in rows)
    labelled |= not all(is_number(side) or side in _BLANK for side in sides)
    body = [cells[labelled : labelled + count] for _, cells in rows]
    spare = any(any(cells[labelled + count :]) for _, cells in rows)
    if spare or any(len(cells) < count for cells in body) or len(tops) not in (0, count):
        return []
    lines = {cell: line for (line, _), cells in zip(rows, body, strict=True) for cell in cells}
    if not all(is_number(cell) or cell in _BLANK for cell in lines):
        return []
    numbers = {c: 0 if c in _BLANK else table.number(k, "weight", c) for c, k in lines.items()}
    values = np.array([[numbers[cell] for cell in cells] for cells in body])
    # Up to three agents, an edge list can have this shape too. It has no loop and no zero weight.
    odd = values.diagonal().any() or (values != values.T).any()
    if odd and 1 < count <= 3 and (values[:, 0] != values[:, 1]).all() and values[:, 2:].all():
        return []
    across = tops or (sides if labelled else list(names))
    down = sides if labelled else across
    written = (values != 0) | (values.T != 0) | np.eye(count, dtype=bool) | (down != across)
    return [
        Edge(down[i], across[j], values[i, j], f"{table.path}, line {rows[i][0]}")
        for i, j in zip(*np.nonzero(written), strict=True)
    ]


def _adjacency(edges: list[Edge], names: tuple[str, ...]) -> sparse.csr_matrix:
    index = _indices(edges, names)
    weights: dict[tuple[int, int], float] = {}
    for edge in edges:
        i = index[edge.source]
        j = index[edge.target]
        if i == j:
            continue
        if not (math.isfinite(edge.weight) and edge.weight >= 0):
            raise InputError(f"{edge.where}: a weight must be 0 or more, but is {edge.weight:g}")
        if (known := weights.setdefault((min(i, j), max(i, j)), edge.weight)) != edge.weight:
            raise InputError(
                f"{edge.where}: the graph is not symmetric: the weight between {names[i]} and "
                f"{names[j]} is given as {known:g} and as {edge.weight:g}"
            )
    places = ([i for i, _ in weights], [j for _, j in weights])
    upper = sparse.csr_matrix(
        (list(weights.values()), places), shape=(len(names),) * 2, dtype=float
    )
    return (upper + upper.T).tocsr()


def _indices(edges: list[Edge], names: tuple[str, ...]) -> dict[str, int]:
    """Each label's agent: by name, or by numbers that count from 0 or from 1."""
    where = {label: edge.where for edge in reversed(edges) for label in (edge.source, edge.target)}
    index = {name.lower(): i for i, name in enumerate(names)} | {n: i for i, n in enumerate(names)}
    unknown = [label for label in where if label not in index and label.lower() not in index]
    if not unknown:
        return {label: index.get(label, index.get(label.lower(), 0)) for label in where}
    for label in where:
        if not re.fullmatch(r"\+?\d{1,9}([.,]0*(e\+0\d)?)?|\d\.\d+e\+0\d", label):
            label = label if label in unknown else unknown[0]
            raise InputError(
                f"{where[label]}: {label[:40]!r} is not one of the agents.{nearest(label, names)}"
            )
    numbers = {label: round(float(label.replace(",", "."))) for label in where}
    low = min(numbers.values())
    high = max(numbers, key=numbers.__getitem__)
    first = min(low, 1)
    if numbers[high] - first >= len(names):
        raise InputError(
            f"{where[high]}: there is no agent {high} among {len(names)}, counted from {first}"
        )
    if low > 0 and numbers[high] < len(names):
        raise InputError(
            f"{where[high]}: the numbers run from {low} to {high}, which with {len(names)} agents "
            "could count from 0 or from 1. Use names, or add the edge 0 0 to count from 0"
        )
    return {label: number - first for label, number in numbers.items()}
