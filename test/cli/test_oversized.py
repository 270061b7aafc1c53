"""Inputs that are small in bytes and large in work are refused, with the limit that they pass."""

from pathlib import Path

import pytest

CASES = {
    "aliased word": (
        "simulate scenario:=big.yaml",
        lambda: f"agents: [&w {'w' * 200_000}{', *w' * 30_000}]",
        "aliases expand too far; the limits are",
    ),
    "circles": (
        "simulate scenario:=big.yaml",
        lambda: f"obstacles: [&c {{centre: [60, 0], radius: 50}}{', *c' * 20_000}]",
        "the limit is 58 km",
    ),
    "schedule": (
        "simulate scenario:=big.yaml",
        lambda: f"agents: 2000\nschedule: [&c {{time: 1, shape: line}}{', *c' * 9_999}]",
        "with 2,000 agents the limit is 1,000",
    ),
    "values": (
        "simulate scenario:=big.yaml",
        lambda: f"agents: [1{', 1' * 340_000}]",
        "the limit of 300,000 values",
    ),
    "names": (
        "simulate scenario:=big.yaml",
        lambda: f"agents: [{', '.join(f'r{k}' for k in range(100_000))}, r99999]",
        "r99999 is named twice",
    ),
    "shape rows": (
        "simulate shape:=big.csv",
        lambda: "0,0\n" * 16_000_000,
        "the limit of 500,000 lines",
    ),
    "shape columns": (
        "simulate shape:=big.csv",
        lambda: ("0," * 1_000_000 + "\n") * 12,
        "the limit of 250,000 characters",
    ),
    "graph rows": (
        "simulate graph:=big.csv",
        lambda: "0,1\n" * 4_000_000,
        "the limit of 500,000 lines",
    ),
    "gml": (
        "simulate graph:=big.gml",
        lambda: "graph [\n" + "edge [ source 0 target 1 ]\n" * 2_000_000 + "]",
        "the limit of 8 MiB",
    ),
    "log agents": (
        "learn big.csv",
        lambda: (
            "t,agent,x,y,vx,vy,ux,uy\n"
            + "".join(f"{t},r{k},0,0,0,0,0,0\n" for t in range(3) for k in range(100_000))
        ),
        "the limit of 20,000 agents",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_an_oversized_input_is_refused_with_its_limit(command, case):
    arguments, content, message = CASES[case]
    Path("big." + arguments.rpartition(".")[2]).write_text(content())
    status, printed = command(*arguments.split())
    assert (status, message in printed, len(printed) < 500) == (2, True, True), printed[:500]
