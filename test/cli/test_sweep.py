"""``decomp-lqr sweep``, and the paired comparison that it shares with ``compare``."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.sweep.plan import Variant, varied_keys
from decomp_lqr_ros.sweep.results import Results, write_table
from decomp_lqr_ros.views.study import COST, Group, Study, difference

pytest.importorskip("joblib")

SMALL = ["agents:=3", "rate:=10", "duration:=7"]
STORED = Path(__file__).parents[1] / "records/stored/format_1/sweep"
LAWS = """\
import os

def weak(view):
    return 0.2 * view.default

def raises(view):
    return view.nothing

def crashes(view):
    os._exit(1)
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "laws.py").write_text(LAWS)
    return tmp_path


def rows_in(folder):
    with open(Path(folder, "runs.csv"), newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def swept(*words, seeds=2):
    return main(["sweep", *SMALL, "--seeds", str(seeds), *words, "out:=out"])


def test_each_row_is_the_run_that_simulate_gives_and_a_failure_has_its_reason(here, capsys):
    laws = "controller=none,laws.py:weak,laws.py:raises,laws.py:crashes"
    assert swept("--vary", laws, "--jobs", "2") == 0
    rows = {(row["controller"], row["seed"]): row for row in rows_in("out")}
    assert len(rows) == 8
    assert "line 7: `return view.nothing`" in rows["laws.py:raises", "1"]["failure"]
    assert "process died" in rows["laws.py:crashes", "0"]["failure"]
    assert "raises failed in 2 of 2" in (here / "out/report.html").read_text()
    assert all((here / "out" / name).stat().st_size for name in ("figure.pdf", "table.tex"))

    words = ["controller:=laws.py:weak", "seed:=1", "report:=false", "out:=alone"]
    assert main(["simulate", *SMALL, *words]) == 0
    summary = json.loads((here / "alone/summary.json").read_text())
    for key in ("cost_integral", "true_least_distance"):
        assert float(rows["laws.py:weak", "1"][key]) == pytest.approx(summary[key])


def test_it_carries_on_and_makes_again_only_what_has_changed(here, capsys):
    words = ("--vary", "controller=none,laws.py:weak", "--jobs", "1")
    assert swept(*words, seeds=1) == 0
    first = rows_in("out")
    with open("out/sweep.jsonl", "a") as file:
        file.write('\n{"format_version": 1, "dig')
    assert swept(*words) == 0
    assert "2 of the 4 runs are in the folder already" in capsys.readouterr().out
    assert [row for row in rows_in("out") if row["seed"] == "0"] == first
    (here / "laws.py").write_text(LAWS.replace("0.2", "0.6"))
    assert swept(*words, seeds=1) == 0
    assert "1 of the 2 runs" in capsys.readouterr().out
    assert rows_in("out")[1]["cost_integral"] != first[1]["cost_integral"]


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_rows(here):
    distributed = pytest.importorskip("distributed")
    words = ("--vary", "controller=laws.py:weak")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert swept(*words, "--dask", cluster.scheduler_address, seeds=1) == 0
    shutil.move("out", "by_dask")
    assert swept(*words, "--jobs", "1", seeds=1) == 0
    costs = [float(rows_in(folder)[0]["cost_integral"]) for folder in ("out", "by_dask")]
    assert costs[0] == pytest.approx(costs[1])


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["--vary", "plant.mas=1,2"], "plant.mass"),
        (["--vary", "plant.mass=1,heavy"], "heavy"),
        (["--vary", "plant.mass"], "key=a,b"),
        (["--vary", "seed=1,2"], "--seeds"),
        (["--vary", "rate=10", "--vary", "rate=20"], "twice"),
        (["--vary", "controller=none,law.py:pd"], "law.py"),
        (["--seeds", "0"], "1 or more"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, reason, here, capsys):
    assert swept(*words) == 2
    assert reason in capsys.readouterr().err
    assert not (here / "out").exists()


def test_a_folder_that_holds_something_else_is_left_alone(here, capsys):
    (here / "out").mkdir()
    (here / "out/runs.csv").write_text("mine")
    assert swept() == 2
    assert (here / "out/runs.csv").read_text() == "mine"


def test_values_are_split_at_commas_outside_brackets():
    found = varied_keys(
        ["plant.noise=[0, 0], [0.01,0.1]", "Plant.Lidar:=true,{view: 180, rate: 5}"]
    )
    assert found == {
        "plant.noise": ["[0, 0]", "[0.01,0.1]"],
        "plant.lidar": ["true", "{view: 180, rate: 5}"],
    }


def test_no_cell_is_a_formula(tmp_path):
    write_table(tmp_path / "runs.csv", [{"a": "=1+1", "b": "-2.5", "c": -1.0, "d": "-x"}])
    assert rows_in(tmp_path) == [{"a": "'=1+1", "b": "-2.5", "c": "-1.0", "d": "'-x"}]


def group(law, costs):
    runs = {seed: {"outcome": "finished", "cost_integral": cost} for seed, cost in enumerate(costs)}
    return Group({"controller": law}, runs)


def test_the_interval_is_that_of_scipys_paired_t_test():
    rng = np.random.default_rng(0)
    first = rng.uniform(5, 50, 12)
    second = first + rng.normal(1, 0.5, 12)
    groups = [group("none", first), group("laws.py:pd", second)]
    groups[1].runs[3] = {"outcome": "failed", "cost_integral": 0.0}
    kept = np.arange(12) != 3
    low, high = stats.ttest_rel(second[kept], first[kept]).confidence_interval()
    change, _ = difference(COST, *groups)
    assert (change.mean - change.half_width, change.mean + change.half_width) == pytest.approx(
        (low, high)
    )
    (verdict,) = Study(groups).verdicts()
    assert verdict.startswith("K* did better than pd")
    assert f"{low:.3g} to {high:.3g}, 11 paired seeds" in verdict
    assert verdict.endswith("pd failed in 1 of 12.")


def test_a_difference_within_the_noise_names_no_winner():
    groups = [group("none", [1, 2, 3, 4]), group("laws.py:pd", [1.5, 1.6, 3.2, 3.9])]
    assert Study(groups).verdicts()[0].startswith("Neither of K* and pd did clearly better")


@pytest.mark.long
def test_compare_pairs_run_folders_by_their_seeds(here, capsys):
    folders = []
    for law in ("none", "laws.py:weak"):
        for seed in (0, 1):
            folders.append(f"run_{len(folders)}")
            words = [f"controller:={law}", f"seed:={seed}", "report:=false", f"out:={folders[-1]}"]
            assert main(["simulate", *SMALL, *words]) == 0
    assert main(["compare", *folders, "--out", "all"]) == 0
    assert "2 paired seeds" in (here / "all/report.html").read_text()


def test_a_stored_sweep_opens(monkeypatch):
    entries = [json.loads(line) for line in (STORED / "sweep.jsonl").read_text().split("\n")[1:]]
    results = Results(STORED)
    for entry, row in zip(entries, rows_in(STORED), strict=True):
        monkeypatch.setattr(Variant, "digest", entry["digest"])
        figures = results.of(Variant({}, {}), entry["seed"])
        assert figures["cost_integral"] == float(row["cost_integral"])
