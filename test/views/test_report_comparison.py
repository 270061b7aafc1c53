"""What ``compare`` says of runs whose summaries are known, and how it draws them."""

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.views.comparison import Run, comparison_charts, differences, rows_of, verdicts


def run(name, cost, settings=None, **figures):
    summary = {"outcome": "finished", "seconds": 10.0, "cost_integral": cost} | figures
    frames = [{"time": time, "cost": 1 + time, "error": 2 - time} for time in (0, 1)]
    settings = {"seed": 0, "gain": name, "agents": 3} | (settings or {})
    return Run(name, Journal({}, frames), summary, settings)


FAILED = run("broken", None, outcome="failed", failure="No gain was learned")


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([run("a", 10), run("b", 8)], "b did better by the measured cost: 8, which is 20 % less"),
        ([run("a", 10), run("b", 8), run("c", 4)], "c did best by the measured cost"),
        ([run("a", 10), run("b", 10)], "a and b did equally well"),
        ([run("a", 10), run("b", 8, {"agents": 2})], "ranked by cost, since they differ in agents"),
        ([run("a", 10), run("b", 8, seconds=5)], "since they differ in duration"),
        ([run("a", 10), run("b", None)], "since none was measured in b"),
        ([run("a", 10), run("b", 8, {"gain": "a", "seed": 1})], "differ only in their seeds"),
        ([FAILED, run("a", 10)], "a did better: it is the only run that did not fail"),
        ([FAILED, FAILED], "No run did better"),
        (
            [run("a", 1, least_distance=0.3), run("b", 2, least_distance=0.5)],
            "By least distance, b leads with 0.5 m against 0.3 m",
        ),
    ],
)
def test_the_first_sentence_names_the_better_run_or_says_why_there_is_none(runs, expected):
    assert expected in verdicts(runs)[0]


def test_a_failed_run_has_its_reason_and_words_in_the_place_of_its_figures():
    runs = [run("a", 10), FAILED]
    assert verdicts(runs)[1] == "broken failed: No gain was learned"
    assert ["Measured cost since probing ended", "10", "none: it failed"] in rows_of(runs)


def test_settings_that_differ_only_after_many_characters_are_found():
    runs = [run("a", 1, {"gain": "x" * 300 + end}) for end in "12"]
    assert [key for key, *_ in differences(runs)] == ["gain"]


def test_no_legend_covers_data():
    runs = [run("a", 10, predicted_cost=9), run("b" * 80, 8), FAILED]
    for figure in comparison_charts(runs).values():
        FigureCanvasAgg(figure).draw()
        (axes,) = figure.axes
        legend = axes.get_legend().get_window_extent()
        assert legend.y0 >= axes.bbox.y1 - 1
        assert legend.x1 <= figure.bbox.x1
