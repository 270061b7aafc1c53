"""Several runs side by side, in one page."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import charts, html
from decomp_lqr_ros.views.study import COST, MEASURES, Group, Measure, Study
from decomp_lqr_ros.views.study_report import study_parts

_OF_THE_RUN = ("seed", "name", "cost.Q0", "cost.R0")  # a folder's weights are scaled to its robots
_OF_THE_TASK = ("agents", "dimensions", "graph", "shape", "spacing", "path", "schedule", "leader")
_OF_THE_DISPLAY = ("out", "report", "rviz", "view", "gui")
_SAME_DURATION = 0.05  # as a share of the longest
_SAME_FIGURE = 1e-3  # as a share, below which no run is called better
_LONGEST_SETTING = 200  # characters
_LONGEST_NAME = 32  # characters, in a chart
_NAME_WIDTH = 16  # characters on a line beside a bar
_ABSENT = {"Controller": "K*", "Silent or faulty at the end": "none"}


@dataclass(frozen=True, eq=False)
class Run:
    """A run folder as read, with its scenario's ``settings`` by dotted key."""

    name: str
    journal: Journal
    summary: dict[str, Any]
    settings: dict[str, Any]

    @property
    def start(self) -> float:
        """When its cost began to count."""
        times = (event["time"] for event in self.journal.events if event["kind"] == "metering")
        return next(times, 0.0)

    @property
    def failed(self) -> bool:
        """Whether the run did not do what its scenario asked."""
        return self.summary["outcome"] == "failed"

    @property
    def why_no_figure(self) -> str:
        """The words in the place of a figure that the run lacks."""
        return "none: it failed" if self.failed else "not measured"


def rows_of(runs: Sequence[Run]) -> list[list[str]]:
    """Each figure's label, and its value in every run."""
    by_run = [dict(figures(run.summary)) for run in runs]
    fullest_first = sorted(by_run, key=len, reverse=True)  # that run gives the rows their order
    labels = dict.fromkeys(label for found in fullest_first for label in found)
    rows = []
    for label in labels:
        cells = [
            found.get(label) or _ABSENT.get(label, run.why_no_figure)
            for run, found in zip(runs, by_run, strict=True)
        ]
        rows.append([label, *cells])
    return rows


def differences(runs: Sequence[Run]) -> list[list[str]]:
    """A row for each key in which the scenarios differ: the key, and its value in every run."""
    rows = []
    for key in runs[0].settings:
        values = [str(run.settings[key]) for run in runs]
        if key not in _OF_THE_DISPLAY and len(set(values)) > 1:
            rows.append([key, *(html.shortened(value, _LONGEST_SETTING) for value in values)])
    return rows


def _differing_keys(runs: Sequence[Run]) -> list[str]:
    return [key for key, *_ in differences(runs)]


def study_of(runs: Sequence[Run]) -> Study:
    """Runs that differ only in their seeds make a group. If none do, each run stands alone."""
    keys = [key for key in _differing_keys(runs) if key not in _OF_THE_RUN]
    groups: dict[tuple[str, ...], Group] = {}
    for run in runs:
        values = {key: str(run.settings[key]) for key in keys}
        group = groups.setdefault(tuple(values.values()), Group(values, {}))
        group.runs[int(run.settings["seed"])] = run.summary
    seeds_are_distinct = sum(len(group.runs) for group in groups.values()) == len(runs)
    if seeds_are_distinct and len(groups) < len(runs):
        return Study([*groups.values()])
    return Study([Group({"run": run.name}, {0: run.summary}) for run in runs])


def verdicts(runs: Sequence[Run]) -> list[str]:
    """Which run did better and by what measure, or why the runs cannot be ranked."""
    successful = [run for run in runs if not run.failed]
    failures = [
        f"{run.name} failed: {run.summary.get('failure') or 'no reason is recorded'}"
        for run in runs
        if run.failed
    ]
    if not successful:
        return ["No run did better, since every one failed.", *failures]
    if len(successful) == 1:
        return [
            f"{successful[0].name} did better: it is the only run that did not fail.",
            *failures,
        ]

    study = study_of(runs)
    is_pooled = len(study.groups) < len(runs)
    if reason := _why_costs_differ(successful, is_pooled):
        others = [_best(measure, successful) for measure in MEASURES if measure is not COST]
        opening = f"The runs cannot be ranked by cost, since {reason}."
        return [" ".join(filter(None, [opening, *others])), *failures]
    if is_pooled and study.verdicts():
        return study.verdicts()

    sentences = [_ranked_by_cost(successful)]
    sentences += [_best(measure, successful) for measure in MEASURES if measure is not COST]
    if len(study.groups) == 1:
        sentences.append("The runs differ only in their seeds, so the differences are chance.")
    elif not is_pooled:
        if keys := _differing_keys(successful):
            sentences.append(f"The runs differ in {', '.join(keys)}.")
        sentences.append("One run each gives no confidence interval.")
    return [" ".join(filter(None, sentences)), *failures]


def _why_costs_differ(runs: Sequence[Run], is_pooled: bool) -> str:
    """Why the runs' costs are not of the same task, or nothing if they are."""
    if lacking := [run.name for run in runs if np.isnan(COST.of(run.summary))]:
        return f"none was measured in {', '.join(lacking)}"
    keys = [key for key in _differing_keys(runs) if key in _OF_THE_TASK or key.startswith("cost.")]
    if is_pooled:
        keys = [key for key in keys if key not in _OF_THE_RUN]
    durations = [run.summary["seconds"] for run in runs]
    if min(durations) < (1 - _SAME_DURATION) * max(durations):
        keys.append("duration")
    return f"they differ in {', '.join(keys)}" if keys else ""


def _ranked_by_cost(runs: Sequence[Run]) -> str:
    best, *others = sorted(runs, key=lambda run: COST.of(run.summary))
    least = COST.of(best.summary)
    next_least = COST.of(others[0].summary)
    if next_least - least <= _SAME_FIGURE * next_least:
        return f"{best.name} and {others[0].name} did equally well, at a cost of {least:.4g}."
    rank = "better" if len(others) == 1 else "best"
    return (
        f"{best.name} did {rank} by the measured cost: {least:.4g}, which is "
        f"{100 * (1 - least / next_least):.3g} % less than {others[0].name}'s {next_least:.4g}."
    )


def _best(measure: Measure, runs: Sequence[Run]) -> str:
    """A sentence on the run that is best by this ``measure``, or nothing if none stands out."""
    known = [run for run in runs if np.isfinite(measure.of(run.summary))]
    if len(known) < 2:
        return ""
    known.sort(key=lambda run: measure.of(run.summary), reverse=measure.more_is_better)
    best = f"{measure.of(known[0].summary):.3g} {measure.unit}"
    second = f"{measure.of(known[1].summary):.3g} {measure.unit}"
    if best == second:
        return ""
    return f"By {measure.name}, {known[0].name} leads with {best} against {second}."


def comparison_charts(runs: Sequence[Run]) -> dict[str, Figure]:
    """The comparison's charts, each by the name of its file."""
    return {
        "cost_integral": _totals(runs),
        "cost": _over_time(runs, "cost", "running cost eᵀQe + uᵀRu"),
        "error": _over_time(runs, "error", "RMS error (m)"),
    }


def comparison_page(
    runs: Sequence[Run], study: Study, ranking: list[str], drawn: dict[str, Figure]
) -> str:
    """The page, from the results of ``study_of``, ``verdicts`` and ``comparison_charts``."""
    names = [run.name for run in runs]
    titles = {"cost_integral": "The measured cost", "cost": "Running cost", "error": "Error"}
    unlike = differences(runs)
    return html.page(
        f"Comparison of {len(runs)} runs",
        *study_parts(study, ranking),
        html.heading("Figures"),
        html.table(["", *names], rows_of(runs)),
        html.grid(html.Chart(name, titles[name], figure) for name, figure in drawn.items()),
        html.heading("Where the scenarios differ"),
        html.paragraph(
            "Costs can be compared only under the same weights, robots, starts and duration."
        ),
        html.table(["Key", *names], unlike) if unlike else html.paragraph("Nowhere."),
    )


def _label(run: Run) -> str:
    """The run's name in a chart. Of a long one the end is kept, where paths differ."""
    name = run.name if len(run.name) <= _LONGEST_NAME else f"…{run.name[-_LONGEST_NAME:]}"
    return charts.plain(f"{name} (failed)" if run.failed else name)


def _totals(runs: Sequence[Run]) -> Figure:
    figure, axes = charts.new_axes(height=max(3.6, 1.0 + 0.4 * len(runs)))
    has_prediction = any(run.summary.get("predicted_cost") is not None for run in runs)
    series = [(0.0, "cost_integral", "measured")]
    if has_prediction:
        series = [(-0.2, "cost_integral", "measured"), (0.2, "predicted_cost", "x0ᵀPx0")]
    for shift, key, label in series:
        values = np.array([run.summary.get(key) for run in runs], float)
        bars = axes.barh(np.arange(len(runs)) + shift, np.nan_to_num(values), 0.4, label=label)
        texts = [
            f"{value:.4g}" if np.isfinite(value) else run.why_no_figure
            for run, value in zip(runs, values, strict=True)
        ]
        axes.bar_label(bars, texts, padding=3)
    charts.legend_above(axes, 2)
    axes.set_yticks(range(len(runs)))
    axes.set_yticklabels([textwrap.fill(_label(run), _NAME_WIDTH) for run in runs])
    axes.set_xlabel("∫ eᵀQe + uᵀRu dt")
    axes.margins(x=0.25)
    axes.invert_yaxis()
    return figure


def _over_time(runs: Sequence[Run], name: str, label: str) -> Figure:
    figure, axes = charts.new_axes(height=3.2 + 0.22 * len(runs))  # with room for the legend
    for run, style in zip(runs, cycle(("-", "--", "-.", ":"))):
        times = run.journal.series("time") - run.start
        values = run.journal.series(name)
        shown = (times >= 0) & (values > 1e-6 * np.fmax.reduce(values, initial=0))
        axes.plot(times[shown], values[shown], style, label=_label(run))
    if any(len(line.get_xdata()) for line in axes.lines):
        axes.set_yscale("log")
    axes.set(xlabel="time since probing ended (s)", ylabel=label)
    charts.legend_above(axes, 1)
    return figure
