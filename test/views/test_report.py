"""The report's four answers and its replay's data, on journals whose answers are known."""

import json
import re

import numpy as np
import pytest

from decomp_lqr_ros.run_folder.journal import Journal, as_line, read_journal
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.report import commands, distances, gain, method, replay, shape

FLEET = {
    "agents": 2,
    "names": ["a", "b"],
    "edges": [[0, 1]],
    "safe_distance": 0.3,
    "radii": [0.15, 0.15],
}


def told(time, command, state, reason=""):
    details = {"command": command, "state": state, "reason": reason}
    return {"time": time, "kind": "command", "text": f"{command}: {state}", "details": details}


def frames_of(**series):
    """A frame each second, from a list of values for each key."""
    rows = zip(*series.values(), strict=True)
    return [
        {"time": float(time), "phase": "holding"} | dict(zip(series, row, strict=True))
        for time, row in enumerate(rows)
    ]


def cells(text):
    rows = re.findall(r"<tr>(.*?)</tr>", text.replace("\xa0", " "))
    return [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in rows]


def words(answer):
    return answer.sentence.replace("\xa0", " ")


def test_each_command_has_one_row_with_its_final_outcome():
    events = [
        told(1, "Goal (1, 0)", "pending", "It takes effect later"),
        told(2, "Goal (1, 0)", "under way"),
        told(3, "Land", "refused", "This fleet cannot land"),
        told(7.5, "Goal (1, 0)", "done"),
        told(8, "Goal (1, 0)", "under way"),
    ]
    answer = commands.answer(Journal(FLEET, [], events))
    assert words(answer) == "1 of 3 commands was done. 1 was refused. 1 was still under way."
    assert answer.warns
    assert cells(answer.evidence)[1:] == [
        ["1.0 s", "Goal (1, 0)", "done", "6.5 s", ""],
        ["3.0 s", "Land", "refused", "0.0 s", "This fleet cannot land"],
        ["8.0 s", "Goal (1, 0)", "still under way", "–", "The run ended first"],
    ]


def test_a_goal_whose_end_was_not_told_is_not_still_under_way_after_a_later_one():
    events = [told(1, "Goal A", "under way"), told(4, "Goal B", "under way")]
    records = commands.command_records([*events, told(9, "Goal B", "done")])
    assert [record.outcome for record in records] == ["superseded", "done"]


def test_many_commands_are_all_in_a_fold_that_counts_them_and_a_cut_log_says_so():
    events = [told(time, "Stop", "done") for time in range(200)]
    evidence = commands.answer(Journal(FLEET, [], events)).evidence
    assert "Commands (200 rows)" in evidence
    assert len(cells(evidence)) == 201
    assert "the last 3000 of 5000 rows" in html.folded_log("Events", (), [("x",)] * 5000)


def test_the_shape_is_judged_from_when_it_formed_and_without_its_changes():
    frames = frames_of(
        phase=["learning", "holding", "moving", "forming", "forming", "holding", "landing"],
        error=[9, 0.03, 0.03, 2, 1, 0.03, 5],
        peak_error=[None, 0.04, 0.05, 0.04, None, 0.04, None],
        deformation=[None, 0.01, 0.01, 0.01, None, 0.02, None],
    )
    answer = shape.answer(Journal(FLEET, frames))
    assert "formed at 1.0 s, and was in shape for 50 % of the 4.0 s" in words(answer)
    assert "forming for 2.0 s" in words(answer)
    assert cells(answer.evidence)[1:] == [
        ["RMS error", "30 mm"],
        ["Worst error", "50 mm at 2.0 s"],
        ["Deformation", "20 mm at 5.0 s"],
    ]
    assert words(shape.answer(Journal(FLEET, frames[:1]))) == "The fleet never formed."


@pytest.mark.parametrize(
    ("series", "expected", "warns"),
    [
        ({"closest": [1, 0.35, 1]}, "at 1.0 s, 50 mm outside the safe distance of 0.300 m", False),
        ({"closest": [1, 1, 0.28]}, "at 2.0 s, 20 mm inside the safe distance of 0.300 m", True),
        ({"closest": [1, 0.4], "true_closest": [1, 0.25]}, "50 mm inside", True),
        ({"closest": [1, 0.29], "true_closest": [1, 0.4]}, "dipped below it, by 10 mm", False),
        ({"closest": [1, 1], "true_to_people": [1, 0.1]}, "a person at 1.0 s, 75 mm inside", True),
    ],
)
def test_the_sentence_on_distances_follows_the_data(series, expected, warns):
    answer = distances.answer(Journal(FLEET, frames_of(**series)))
    assert expected in words(answer)
    assert answer.warns == warns


def test_the_gain_is_told_by_its_guarantee_or_said_to_have_none():
    summary = {"certificate": {"stable": True}, "gap": 0.0123}
    assert words(gain.answer(summary)).startswith("No guarantee was recorded")
    summary["guarantee"] = {"stable": True, "statement": "within 2 %", "assumes": "It is linear."}
    answer = gain.answer(summary)
    assert re.fullmatch(r"The gain is within 2 %\. .* is 1\.2 %\.", words(answer))
    assert "It is linear." in answer.evidence


def test_robots_that_share_a_row_are_all_named_and_one_let_go_is_not_counted():
    table = method.robots(Journal(FLEET), {"robots": {"mass": [1.0, 1.0]}})
    assert cells(table)[1] == ["a, b", "1"]
    summary = {"outcome": "finished", "agents": 4, "let_go": ["d"]}
    assert dict(figures(summary))["Agents"] == "3 of 4 at the end; let go: d"


def test_a_long_run_of_a_thousand_robots_has_a_bounded_replay_that_says_so():
    random = np.random.default_rng(0)
    places = random.uniform(-50, 50, (400, 2)).tolist()
    seen = [np.round(random.uniform(-9, 9, (600, 2)), 1).tolist() for _ in range(300)]
    frames = frames_of(seen=seen)
    for frame in frames:
        frame |= {"positions": places, "slots": places, "true_positions": places}
    fleet = FLEET | {"agents": 1000, "names": [f"agent_{k}" for k in range(400)]}
    text = replay.section(Journal(fleet, frames))
    assert len(text) < 4e6
    for note in ("first 400 of 1000 robots", "thinned to 200 frames", "shown of: seen"):
        assert note in text


def test_a_lasting_key_holds_until_it_changes_also_in_a_thinned_journal(tmp_path):
    changes = {3: {"goal": [1, 2, 0, 0]}, 4001: {"goal": []}}
    lines = [as_line("frame", time=time, **changes.get(time, {})) for time in range(6000)]
    (tmp_path / "journal.jsonl").write_text(as_line("fleet", format_version=1) + "".join(lines))
    journal = read_journal(tmp_path)
    with_goal = [frame["time"] for frame in journal.frames if frame.get("goal")]
    assert journal.stride == 4
    assert with_goal == list(range(3, 4000, 4))


def test_no_name_can_end_the_replays_script():
    name = "</script><!--<script>"
    frames = frames_of(positions=[[[0, 0], [1, 0]]] * 2)
    text = replay.section(Journal(FLEET | {"names": [name, "b"]}, frames))
    data = re.search(r'id="replay-data">(.*?)</script>', text)[1]
    assert "<" not in data
    assert json.loads(data)["names"][0] == name
