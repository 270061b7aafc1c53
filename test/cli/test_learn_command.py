"""``decomp-lqr learn`` on logs as people save them."""

import json
import random
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

from decomp_lqr_ros import Problem, load_gain
from decomp_lqr_ros.readers import sorted_log
from decomp_lqr_ros.readers.tables import table
from support import full_riccati, point_mass, record, relative_error

A, B = point_mass(2.0, 0.5)
DATA = record(A, B, 4, 6)
OPTIMUM = full_riccati(Problem.from_graph(nx.cycle_graph(4), np.eye(4), np.eye(2)), A, B)[0]
HEADER = "t,agent,x,y,vx,vy,ux,uy"
ROWS = [
    [t, f"r{i + 8}", *DATA.x[s, i], *DATA.u[s, i]] for s, t in enumerate(DATA.t) for i in range(4)
]


def text(rows=ROWS, header=HEADER, change=lambda row: row):
    return "\n".join([header, *(",".join(map(str, change(row))) for row in rows)]) + "\n"


def learned(command, content, *words):
    Path("log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return command("learn", "log.csv", "out:=run", "report:=false", *words)


SAVED = {
    "clean": text(),
    "excel": ("Versuch 3 – Größe\n\n" + text().replace(",", ";").replace(".", ","))
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "utf-16 with tabs": text(header=HEADER.upper()).replace(",", "\t").encode("utf-16"),
    "other order": text(
        header="uy,ux,vy,vx,y,x,agent,t,battery", change=lambda r: [*r[::-1], "ok"]
    ),
    "units": text(
        header="t [ms],agent,x (mm),y_cm,vx[m/s],vy,ux [N],uy",
        change=lambda r: [1e3 * r[0], r[1], 1e3 * r[2], 100 * r[3], *r[4:]],
    ),
    "epoch seconds": text(change=lambda r: [1.7e9 + r[0], *r[1:]]),
    "epoch nanoseconds": text(change=lambda r: [17 * 10**17 + round(1e9 * r[0]), *r[1:]]),
    "by robot": text(sorted(ROWS, key=lambda r: r[1])),
    "shuffled and repeated": text(random.Random(0).sample(ROWS + ROWS[:99], len(ROWS) + 99)),
    "missing rows": text(
        [r for k, r in enumerate(ROWS) if k % 7 and not 2 < r[0] < 2.5 and k // 4 % 13]
    ),
    "far away": text(change=lambda r: [*r[:2], r[2] + 5e5, r[3] + 4e6, *r[4:]]),
    "joined": text(ROWS[:600]) + "\n# second part\n" + text(ROWS[600:]),
    "planar, with z": text(header=HEADER + ",z,vz,uz", change=lambda r: [*r, 0.1, 0, 0]),
    "with an id too": text(header="id," + HEADER, change=lambda r: [7, *r]),
    "general plant": text(header="t,agent,x0,x1,x2,x3,u0,u1"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_log_gives_the_optimal_gain_however_it_was_saved(command, way, monkeypatch):
    monkeypatch.setattr(sorted_log, "_ROWS", 333)
    monkeypatch.setattr(table, "_CHUNK_ROWS", 250)
    status, printed = learned(command, SAVED[way])
    assert status == 0, printed
    gain = load_gain("run/gain.npz")
    assert gain.agents == ("r8", "r9", "r10", "r11")
    assert relative_error(gain.matrix(), OPTIMUM) < 1e-4


def test_robots_with_clocks_of_their_own_are_aligned(command):
    status, printed = learned(
        command, text(change=lambda r: [r[0] + 0.0043 * int(r[1][1:]), *r[1:]])
    )
    assert status == 0, printed
    assert relative_error(load_gain("run/gain.npz").matrix(), OPTIMUM) < 2e-3


@pytest.mark.parametrize("lag", [0, 0.0002])
def test_states_may_come_twice_as_often_as_inputs(command, lag):
    half = linalg.expm(0.01 * np.block([[A, B], [np.zeros((2, 6))]]))[:4]
    rows = [[*r[:6], "", ""] for r in ROWS]
    rows += [[r[0] + 0.01, r[1], *half @ r[2:], "", ""] for r in ROWS]
    rows += [[r[0] + lag, r[1], "", "", "", "", *r[6:]] for r in ROWS]
    status, printed = learned(command, text(rows))
    assert status == 0, printed
    assert relative_error(load_gain("run/gain.npz").matrix(), OPTIMUM) < 2e-3


def test_the_order_of_the_agents_does_not_depend_on_that_of_the_rows(command):
    colours = {"r8": "red", "r9": "green", "r10": "blue", "r11": "pink"}
    assert learned(command, text(change=lambda r: [r[0], colours[r[1]], *r[2:]]))[0] == 0
    assert load_gain("run/gain.npz").agents == ("blue", "green", "pink", "red")


def test_a_mistyped_shape_is_refused_before_anything_is_written(command):
    status, printed = learned(command, text(), "shape:=cirle")
    assert (status, "cirle" in printed, Path("run").exists()) == (2, True, False)


@pytest.mark.parametrize("end", ["", ",", ",-", ",1.5e-", "\n"])
def test_a_last_row_that_was_cut_off_is_dropped_with_a_warning(command, end):
    status, printed = learned(command, text().rpartition(",")[0] + end)
    assert status == 0
    assert f"Warning: log.csv, line {len(ROWS) + 1}: the last row is cut off" in printed
    assert "mass 2 kg" in printed
    assert "Certificate, on the estimated models: stable" in printed


USELESS = {
    "is empty": "",
    "line 1: the log has no inputs": text(header="t,agent,x,y,vx,vy", change=lambda r: r[:6]),
    "never moved": text(change=lambda r: [*r[:2], 1, 2, 0, 0, *r[6:]]),
    "input 1 never varies": text(change=lambda r: [*r[:6], 0, 0]),
    "Too little data": text(ROWS[:8]),
    "line 3: 'fast' in column vx": text([ROWS[0], [0, "r9", 0, 0, "fast", 0, 0, 0], *ROWS[2:]]),
    "which is ambiguous": text(change=lambda r: [1e3 * r[0], *r[1:]]),
    "times the velocities": text(change=lambda r: [*r[:2], 1e3 * r[2], 1e3 * r[3], *r[4:]]),
    "only 1 of 301 samples of 'r99'": text([*ROWS, [1, "r99", *ROWS[0][2:]]]),
    "both 'r9' and 'R9'": text(
        change=lambda r: [r[0], "R9", *r[2:]] if r[0] > 3 and r[1] == "r9" else r
    ),
    "has no inputs of 'r9'": text(change=lambda r: [*r[:6], "", ""] if r[1] == "r9" else r),
}


@pytest.mark.parametrize("cause", USELESS)
def test_a_useless_log_is_refused_and_no_gain_is_written(command, cause):
    status, printed = learned(command, USELESS[cause])
    assert status == 2
    assert cause in printed
    assert not Path("run").exists()


@pytest.mark.long
def test_a_runs_own_log_gives_a_gain_that_flies(command):
    fleet = (
        "agents:=3",
        "dimensions:=3",
        "graph:=star",
        "cost.R0:=0.5",
        "plant.spread:=0.4",
        "plant.noise:=0.001,0.01",
        "report:=false",
    )
    assert command("simulate", *fleet, "duration:=10", "out:=first")[0] == 0
    assert command("learn", "first/log.csv", "out:=second", "report:=false")[0] == 0
    status, printed = command(
        "simulate", *fleet, "gain:=second/gain.npz", "duration:=12", "out:=third"
    )
    summary = json.loads(Path("third/summary.json").read_text())
    assert (status, "Probing" in printed) == (0, False)
    assert summary["gap"] < 1e-3
    assert summary["worst_error"] < 0.01


def test_names_from_a_log_stay_text_in_the_report_and_the_terminal(command):
    Path("log.csv").write_text(text(change=lambda r: [r[0], f"<script>$\\x\x1b{r[1]}$", *r[2:]]))
    status, printed = command("learn", "log.csv", "out:=<script>")
    assert status == 0
    assert "\x1b" not in printed
    assert "<script>" not in Path("<script>/report.html").read_text()
