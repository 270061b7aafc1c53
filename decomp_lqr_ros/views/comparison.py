"""Several runs side by side, in one page."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import charts, html
from decomp_lqr_ros.views.study import Group, Study
from decomp_lqr_ros.views.study_report import study_parts

_OF_THE_RUN = ("seed", "name", "cost.Q0", "cost.R0")  # a folder's weights are scaled to its robots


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
        return next((e["time"] for e in self.journal.events if e["kind"] == "metering"), 0.0)


def rows_of(runs: Sequence[Run]) -> list[list[str]]:
    """Each figure's label, and its value in every run."""
    each = [dict(figures(run.summary)) for run in runs]
    labels = dict.fromkeys(
        label for found in sorted(each, key=len, reverse=True) for label in found
    )
    return [[label, *(found.get(label, "") for found in each)] for label in labels]


def differences(runs: Sequence[Run]) -> list[list[str]]:
    """The keys in which the scenarios differ. A fair comparison has only the gain's."""
    keys = (key for key in runs[0].settings if key not in ("out", "report", "rviz", "view", "gui"))
    rows = ([key, *(str(run.settings[key])[:200] for run in runs)] for key in keys)
    return [row for row in rows if len(set(row[1:])) > 1]


def study_of(runs: Sequence[Run]) -> Study:
    """Runs that differ only in their seeds make a group. If none do, each run stands alone."""
    keys = [key for key, *_ in differences(runs) if key not in _OF_THE_RUN]
    groups: dict[tuple[str, ...], Group] = {}
    for run in runs:
        values = {key: str(run.settings[key]) for key in keys}
        group = groups.setdefault(tuple(values.values()), Group(values, {}))
        group.runs[int(run.settings["seed"])] = run.summary
    if sum(len(group.runs) for group in groups.values()) == len(runs) > len(groups):
        return Study([*groups.values()])
    return Study([Group({"run": run.name}, {0: run.summary}) for run in runs])


def comparison_charts(runs: Sequence[Run]) -> dict[str, Figure]:
    """By the name of its file."""
    return {
        "cost_integral": _totals(runs),
        "cost": _over_time(runs, "cost", "running cost eᵀQe + uᵀRu"),
        "error": _over_time(runs, "error", "RMS error (m)"),
    }


def comparison_page(runs: Sequence[Run], drawn: dict[str, Figure]) -> str:
    """The page, with these charts."""
    names, titles = [run.name for run in runs], ("The measured cost", "Running cost", "Error")
    unlike = differences(runs)
    return html.page(
        escape(f"Comparison of {len(runs)} runs"),
        *study_parts(study_of(runs)),
        f"<h2>Figures</h2><div>{html.table(['', *names], rows_of(runs))}</div>",
        html.grid(map(html.chart, titles, drawn.values())),
        "<h2>Where the scenarios differ</h2><p>Costs can be compared only under the same weights, "
        "robots, starts and duration.</p>",
        f"<div>{html.table(['Key', *names], unlike)}</div>" if unlike else "<p>Nowhere.</p>",
    )


def _totals(runs: Sequence[Run]) -> Figure:
    figure, axes = charts.new_axes()
    for shift, key, label in (
        (-0.2, "cost_integral", "measured"),
        (0.2, "predicted_cost", "x0ᵀPx0"),
    ):
        values = np.array([run.summary.get(key) for run in runs], float)
        if np.isfinite(values).any():
            bars = axes.barh(np.arange(len(runs)) + shift, np.nan_to_num(values), 0.4, label=label)
            axes.bar_label(bars, [f"{v:.4g}" if np.isfinite(v) else "" for v in values], padding=3)
            axes.legend()
    axes.set_yticks(range(len(runs)))
    axes.set_yticklabels([charts.plain(run.name) for run in runs])
    axes.set_xlabel("∫ eᵀQe + uᵀRu dt")
    axes.margins(x=0.2)
    axes.invert_yaxis()
    return figure


def _over_time(runs: Sequence[Run], name: str, label: str) -> Figure:
    figure, axes = charts.new_axes()
    for run, style in zip(runs, cycle(("-", "--", "-.", ":"))):
        times, values = run.journal.series("time") - run.start, run.journal.series(name)
        shown = (times >= 0) & (values > 1e-6 * np.fmax.reduce(values, initial=0))
        axes.plot(times[shown], values[shown], style, label=charts.plain(run.name))
    if any(len(line.get_xdata()) for line in axes.lines):
        axes.set_yscale("log")
    axes.set(xlabel="time since probing ended (s)", ylabel=label)
    axes.legend()
    return figure
