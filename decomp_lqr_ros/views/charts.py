"""The report's charts, each drawn on a matplotlib figure of its own."""

from itertools import cycle, groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.prediction import AHEAD, Prediction
from decomp_lqr_ros.views.animation import Animation

PHASE_COLOURS = {
    "learning": "#fde9c4",
    "forming": "#d9e8f7",
    "moving": "#e6def4",
    "holding": "#def1de",
    "stopped": "#e4e4e4",
    "rising": "#c4f0ec",
    "landing": "#f6f6b4",
    "landed": "#d8cbbd",
    "lost": "#f6c6e8",
    "failed": "#f8d7d7",
}
_INK = "#1f4e79"
_TRUTH = "#c2570c"
_MOST_ENTRIES = 6  # lines that can be told apart


def new_axes(count: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
    """A figure with so many axes above each other. It is narrow enough to be read on a phone."""
    figure = Figure(figsize=(4.6, height), dpi=100, constrained_layout=True)
    return figure, figure.subplots(count, sharex=True)


def plain(name: str) -> str:
    """A label that matplotlib neither hides nor reads as mathematics."""
    # A legend leaves out a label that begins with an underscore, hence the space.
    return " " + name.replace("$", r"\$")


def _over_time(axes: Any, journal: Journal, name: str, label: str) -> None:
    """Plot the journal's series ``name`` and its true values, on a background of the phases."""
    times = journal.series("time")
    if journal.has(name):
        axes.plot(times, journal.series(name), color=_INK, linewidth=1.3, label="estimated")
    if journal.has(f"true_{name}"):
        axes.plot(times, journal.series(f"true_{name}"), color=_TRUTH, linewidth=1.1, label="true")
    start = 0
    for phase, frames in groupby(frame["phase"] for frame in journal.frames):
        stop = min(start + len(list(frames)), len(times) - 1)
        if colour := PHASE_COLOURS.get(phase):
            axes.axvspan(times[start], times[stop], color=colour, lw=0, label=phase)
        start = stop
    axes.set_ylabel(label)
    axes.margins(x=0)


def legend_above(axes: Any, columns: int) -> None:
    """One legend for the whole figure, above ``axes``, where it covers no data.

    It must be no wider than the axes, or the layout would squeeze them.
    """
    entries: dict[str, Any] = {}
    for each in reversed(axes.figure.axes):
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    axes.legend(
        entries.values(),
        entries.keys(),
        ncol=columns,
        fontsize=10,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        handlelength=1.6,
        columnspacing=1,
        borderaxespad=0,
        frameon=False,
    )


def paths(journal: Journal) -> Figure:
    """Where every robot went."""
    scene = Animation(journal, inches=5.6)
    scene.show(len(journal.frames) - 1, trail=len(journal.frames))
    return scene.figure


def cost_and_error(journal: Journal) -> Figure:
    """The running cost and the formation error."""
    figure, (upper, lower) = new_axes(2, 4.6)
    _over_time(upper, journal, "cost", "cost eᵀQe + uᵀRu")
    _use_log_scale(upper, journal, "cost", least_share=1e-8)
    _over_time(lower, journal, "error", "RMS error (m)")
    _use_log_scale(lower, journal, "error", least_share=1e-4)
    legend_above(upper, 3)
    lower.set_xlabel("time (s)")
    return figure


def _use_log_scale(axes: Any, journal: Journal, name: str, least_share: float) -> None:
    """Show a series down to ``least_share`` of its peak, unless it is zero throughout."""
    estimated = journal.series(name)
    peak = np.nanmax([estimated, journal.series(f"true_{name}")])  # a missing series is all NaN
    if peak > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(np.nanmin(estimated) / 2, least_share * peak), 2 * peak)


def least_distance(journal: Journal) -> Figure:
    """The distance between the two closest robots."""
    return _distance(journal, "closest", journal.fleet["safe_distance"])


def clearance(journal: Journal, limit: float) -> Figure:
    """The least distance from a robot's centre to a wall, an obstacle or a person."""
    return _distance(journal, "clearance", limit)


def _distance(journal: Journal, name: str, limit: float) -> Figure:
    figure, axes = new_axes(height=4.6)
    _over_time(axes, journal, name, "least distance (m)")
    axes.axhline(limit, color="#b22222", ls="--", label="safe distance")
    axes.set_xlabel("time (s)")
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
    legend_above(axes, 3)
    return figure


def motion(prediction: Prediction) -> Figure:
    """A robot's velocity, as measured and as its model predicts it."""
    figure, axes = new_axes()
    axes.plot(prediction.times, prediction.measured, color="#9aa5b1", linewidth=3, label="measured")
    label = f"predicted {AHEAD} s ahead, off by {1e3 * prediction.error:.1f} mm/s RMS"
    axes.plot(prediction.times, prediction.predicted, color=_INK, linewidth=1, label=label)
    if prediction.learned is not None:
        axes.axvspan(prediction.times[0], prediction.learned, color=PHASE_COLOURS["learning"], lw=0)
    axes.set(
        xlabel="time (s); learning is shaded", ylabel=f"velocity along {prediction.axis} (m/s)"
    )
    legend_above(axes, 1)
    axes.margins(x=0)
    return figure


def kappas(modes: dict[str, Any], of_robots: bool) -> Figure:
    """Entries of κ against each mode's eigenvalue: a robot's along x, or any plant's largest.

    κ is the LQR gain of one mode of the decomposed problem. Its row for the first input is drawn.
    """
    figure, axes = new_axes()
    entries = np.transpose(modes["kappa"])
    if of_robots:
        # A robot's state is its position and then its velocity, each with x first.
        names = {0: "position", len(entries) // 2: "velocity"}
    else:
        largest = np.argsort(-np.abs(entries).max(1))[:_MOST_ENTRIES]
        names = {k: f"state {k}" for k in sorted(largest)}
    # Rings and crosses, since for a unit mass with unit drag the two curves coincide.
    for (k, name), style in zip(names.items(), cycle(("o-", "x--"))):
        axes.plot(
            modes["lambda"], entries[k], style, fillstyle="none", linewidth=1, label=f"on {name}"
        )
    axes.set(xlabel="the mode's eigenvalue λ of G2⁻¹G1", ylabel="κ, for the first input")
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
    legend_above(axes, 3)
    return figure


def costs(by_name: dict[str, float | None]) -> Figure:
    """A bar for each gain's cost, labelled with its share of the first. None means unstable."""
    figure, axes = new_axes(height=1.0 + 0.5 * len(by_name))
    first = next(iter(by_name.values()))
    bars = axes.barh(list(by_name), [value or 0 for value in by_name.values()], color=_INK)
    bars[0].set_color("#9aa5b1")
    labels = [_cost_label(value, first) for value in by_name.values()]
    axes.bar_label(bars, labels, padding=4, fontsize=9)
    axes.set_xlabel("trace P, on the learned models")
    axes.margins(x=0.45)
    axes.invert_yaxis()
    return figure


def _cost_label(cost: float | None, first: float | None) -> str:
    if cost is None:
        return "unstable"
    return f"{cost:.4g} ({cost / first:.0%})" if first else f"{cost:.4g}"
