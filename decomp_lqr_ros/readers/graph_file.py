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
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.cells import is_number
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.lines import MAX_BYTES
from decomp_lqr_ros.readers.tables.table import Row, Table
from decomp_lqr_ros.readers.text import existing_file, read_text
from decomp_lqr_ros.scenario.values import nearest

MAX_MARKUP_BYTES = 8 * 2**20
"""The size limit for GraphML and GML. It holds 20,000 agents with five links each."""

_MARKUP = re.compile(r"<graphml|^[ \t]*graph\s*\[", re.MULTILINE)
_WEIGHT_ATTRIBUTE = re.compile(r"weight\W*?:\s*(?:np\.\w+\()?([^\s,})]+)")  # {'weight': 2}
_WHOLE_NUMBER = re.compile(r"\+?\d{1,9}([.,]0*(e\+0\d)?)?|\d\.\d+e\+0\d")  # 12, 12.0 or 1.2e+01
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
    """Return the adjacency matrix of a built-in graph or a file, in the order of ``names``."""
    if value in GRAPHS:
        return builtin_graph(value, len(names), seed)
    path = existing_file(value, "graph", GRAPHS)
    text = read_text(path, MAX_BYTES)
    if _MARKUP.search(text):
        edges = _from_networkx(path, text, names)
    else:
        default_order = [column.name for column in _COLUMNS]
        table = Table(path, _columns(names), least_named=2, default_order=default_order)
        rows = _below_the_title(table, names)
        edges = _from_matrix(table, rows, names) or _from_list(table, rows)
    links = _adjacency(edges, names)
    alone = np.flatnonzero(links @ np.ones(len(names)) == 0)
    if len(names) > 1 and len(alone):
        warn(f"{path} links {len(alone)} of the agents to no other, such as {names[alone[0]]}")
    return links


def _columns(names: tuple[str, ...]) -> list[Column]:
    """Return the columns of an edge list, without the aliases that are agents' names.

    The edge ``agent_1 agent_2`` would otherwise be taken for a header.
    """
    taken = set()
    for name in names:
        as_title, _ = units.readings_of(name)[0]
        taken.add(as_title)
    return [
        replace(column, aliases=" ".join(set(column.aliases.split()) - taken))
        for column in _COLUMNS
    ]


def _from_networkx(path: Path, text: str, names: tuple[str, ...]) -> list[Edge]:
    """Return the edges of GraphML or GML, and a loop at each node so that its label is checked."""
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
                # The missing way back has no weight, so the graph is refused as not symmetric.
                edges.append(Edge(labels[b], labels[a], 0, str(path)))
    except Exception as error:  # the parsers let many kinds through
        raise InputError(f"{path} is not valid GraphML or GML: {error}") from None
    return edges


def _label(node: str, data: dict[str, Any], names: tuple[str, ...]) -> str:
    """Return a node's id if that is an agent, else its label, else its number (0 or n0)."""
    if node in names:
        return node
    return str(data.get("label", data.get("name", re.sub(r"^n(?=\d+$)", "", node))))


def _below_the_title(table: Table, names: tuple[str, ...]) -> list[Row]:
    """Return the rows from the first that has an agent or a number in its first two cells."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in table.rows()]
    if not rows:
        raise InputError(f"{table.path} has no edges")
    if table.layout.header:
        return rows
    known = {name.lower() for name in names}
    for index, (_, cells) in enumerate(rows):
        if any(cell.lower() in known or is_number(cell) for cell in cells[:2]):
            return rows[index:]
    return rows


def _from_list(table: Table, rows: list[Row]) -> list[Edge]:
    """Return the edges of a table that has one in each row."""
    layout = table.layout
    if not {"source", "target"} <= set(layout.places):
        raise InputError(f"{table.path} needs the columns source and target")
    places = dict(layout.places)
    # A third cell under a header of two, such as networkx's "# source target", is a weight.
    if layout.width == 2:
        places["weight"] = 2
    table.warn_of_unused(rows)
    edges = []
    lines_without_weight = []
    for line, cells in rows:
        named = {name: cells[place] for name, place in places.items() if place < len(cells)}
        if not named.get("source") or not named.get("target"):
            raise table.error(line, "an edge needs two agents")
        text = " ".join(cells)
        if "{" in text:  # networkx's dictionary of attributes
            found = _WEIGHT_ATTRIBUTE.search(text)
            named["weight"] = found[1] if found else ""
        elif any(cells[max(layout.width, 3) :]):
            raise table.error(line, "expected two agents and a weight, or a row for each agent")
        if not named.get("weight"):
            lines_without_weight.append(line)
        weight = table.number(line, "weight", named.get("weight") or "1")
        edges.append(Edge(named["source"], named["target"], weight, f"{table.path}, line {line}"))
    if 0 < len(lines_without_weight) < len(edges):
        warn(
            f"{table.path}, line {lines_without_weight[0]}: a blank weight is 1, "
            f"in {len(lines_without_weight)} row(s)"
        )
    return edges


def _from_matrix(table: Table, rows: list[Row], names: tuple[str, ...]) -> list[Edge]:
    """Return the entries of an N×N table, perhaps labelled, or [] if the rows are no such table."""
    count = len(names)
    if table.layout.header or len(rows) not in (count, count + 1):
        return []
    column_labels = []
    if len(rows) > count:
        (_, top_row), *rows = rows
        column_labels = [cell for cell in top_row if cell][-count:]
    row_labels = _row_labels(rows)
    weights = _weights(table, rows, first_column=1 if row_labels else 0)
    if weights is None or len(column_labels) not in (0, count) or _is_short_edge_list(weights):
        return []
    column_labels = column_labels or row_labels or list(names)
    row_labels = row_labels or column_labels
    # Zeros are left out where they cannot show a mistake: a wrong label, or a lack of symmetry.
    if row_labels == column_labels:
        kept = (weights != 0) | (weights.T != 0) | np.eye(count, dtype=bool)
    else:
        kept = np.ones((count, count), dtype=bool)
    places = [f"{table.path}, line {line}" for line, _ in rows]
    return [
        Edge(row_labels[i], column_labels[j], weights[i, j], places[i])
        for i, j in np.argwhere(kept)
    ]


def _row_labels(rows: list[Row]) -> list[str]:
    """Return the first cells of a square table's rows if they are labels, or else []."""
    count = len(rows)
    first_cells = [cells[0] for _, cells in rows]
    has_extra_column = all(len(cells) > count and cells[count] for _, cells in rows)
    if has_extra_column or not all(map(_is_weight, first_cells)):
        return first_cells
    return []


def _weights(table: Table, rows: list[Row], first_column: int) -> Array | None:
    """Return the square of numbers that begins at ``first_column``, or None if there is none."""
    end = first_column + len(rows)
    if any(len(cells) < end or any(cells[end:]) for _, cells in rows):
        return None
    # A large table has few distinct cells, and each is read only once.
    line_of = {cell: line for line, cells in rows for cell in cells[first_column:end]}
    if not all(map(_is_weight, line_of)):
        return None
    numbers = {
        cell: 0 if cell in _BLANK else table.number(line, "weight", cell)
        for cell, line in line_of.items()
    }
    return np.array([[numbers[cell] for cell in cells[first_column:end]] for _, cells in rows])


def _is_weight(cell: str) -> bool:
    return is_number(cell) or cell in _BLANK


def _is_short_edge_list(square: Array) -> bool:
    """Whether a square of numbers lists the edges of two or three agents, by their numbers."""
    is_adjacency = not square.diagonal().any() and (square == square.T).all()
    if is_adjacency or not 1 < len(square) <= 3:
        return False
    has_loop = (square[:, 0] == square[:, 1]).any()
    has_zero_weight = not square[:, 2:].all()
    return not has_loop and not has_zero_weight


def _adjacency(edges: list[Edge], names: tuple[str, ...]) -> sparse.csr_matrix:
    """Return the symmetric matrix ``(N, N)`` of the edges' weights. Loops are left out."""
    index = _indices(edges, names)
    weights: dict[tuple[int, int], float] = {}
    for edge in edges:
        i = index[edge.source]
        j = index[edge.target]
        if i == j:
            continue
        if not (math.isfinite(edge.weight) and edge.weight >= 0):
            raise InputError(f"{edge.where}: a weight must be 0 or more, but is {edge.weight:g}")
        known = weights.setdefault((min(i, j), max(i, j)), edge.weight)
        if known != edge.weight:
            raise InputError(
                f"{edge.where}: the graph is not symmetric: the weight between {names[i]} and "
                f"{names[j]} is given as {known:g} and as {edge.weight:g}"
            )
    places = ([i for i, _ in weights], [j for _, j in weights])
    upper = sparse.csr_matrix(
        (list(weights.values()), places), shape=(len(names), len(names)), dtype=float
    )
    return (upper + upper.T).tocsr()


def _indices(edges: list[Edge], names: tuple[str, ...]) -> dict[str, int]:
    """Return the index of each label's agent. The labels are all names, or all numbers."""
    # Backwards, so that each label is left with the place where it is first used.
    where = {label: edge.where for edge in reversed(edges) for label in (edge.source, edge.target)}
    index = {name.lower(): i for i, name in enumerate(names)}
    index |= {name: i for i, name in enumerate(names)}
    unknown = [label for label in where if label not in index and label.lower() not in index]
    if not unknown:
        return {label: index[label if label in index else label.lower()] for label in where}
    for label in where:
        if not _WHOLE_NUMBER.fullmatch(label):
            wrong = label if label in unknown else unknown[0]
            raise InputError(
                f"{where[wrong]}: {wrong[:40]!r} is not one of the agents.{nearest(wrong, names)}"
            )
    return _indices_of_numbers(where, len(names))


def _indices_of_numbers(where: dict[str, str], count: int) -> dict[str, int]:
    """Return the index of each label in ``where``, which are numbers that count from 0 or 1."""
    numbers = {label: round(float(label.replace(",", "."))) for label in where}
    lowest = min(numbers.values())
    last = max(numbers, key=lambda label: numbers[label])
    base = min(lowest, 1)
    if numbers[last] - base >= count:
        raise InputError(
            f"{where[last]}: there is no agent {last} among {count}, counted from {base}"
        )
    if lowest > 0 and numbers[last] < count:
        raise InputError(
            f"{where[last]}: the numbers run from {lowest} to {last}, which with {count} agents "
            "could count from 0 or from 1. Use names, or add the edge 0 0 to count from 0"
        )
    return {label: number - base for label, number in numbers.items()}
