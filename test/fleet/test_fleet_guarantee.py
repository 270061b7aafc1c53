"""The guarantee that a running fleet states."""

import json

import networkx as nx
import numpy as np
import pytest

from decomp_lqr_ros import Problem, guarantee, load_gain
from decomp_lqr_ros.cli.main import main
from flights import Flight

NOISY = ["agents:=4", "rate:=20", "plant.noise:=[0.005, 0.02]"]


@pytest.mark.parametrize("spread", [0, 0.4])
def test_the_console_the_summary_the_report_and_the_gain_state_one_bound(tmp_path, capsys, spread):
    words = [*NOISY, f"plant.spread:={spread}", "duration:=16", f"out:={tmp_path}/run"]
    assert main(["simulate", *words, f"report:={not spread}"]) == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    stated = summary["guarantee"]
    assert summary["gap"] < stated["gap"] < 0.002
    assert stated["statement"].endswith("% of optimal, at 99 % confidence")
    assert f"The gain is {stated['statement']}" in capsys.readouterr().out
    assert spread or stated["statement"] in (tmp_path / "run/report.html").read_text()
    problem = Problem.from_graph(nx.cycle_graph(4), np.eye(4), np.eye(2))
    assert guarantee(problem, load_gain(tmp_path / "run/gain.npz")).gap == pytest.approx(
        stated["gap"]
    )


def test_the_guarantee_follows_the_members_and_is_withdrawn_while_they_are_probed_again():
    flight = Flight("agents:=4  rate:=20  plant.spread:=0.3").run(7)
    flight.silent[0] = True
    told = [event for event in flight.run(4).events if event.kind == "guarantee"]
    assert [event.details["stable"] for event in told] == [True, True]
    flight.commands.relearn()
    gain = flight.run(0.3).status.tuned.gain.gain
    assert "Not every robot has been probed" in gain.evidence.plants().reason
