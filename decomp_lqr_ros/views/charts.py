"""The report's charts, each drawn on a matplotlib figure of its own."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.views.animation import Animation

PHASE_COLOURS = {
    "learning": "#fde9c4",
    "forming": "#d9e8f7",
    "moving": "#e6def4",
    "holding": "#def1de",
    **dict.fromkeys(("stopped", "landed"), "#e4e4e4"),
    **dict.fromkeys(("rising", "landing"), "#d5f0f0"),
    "failed": "#f8d7d7",
}
_INK = "#1f4e79"


def _axes(count: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.6, height), dpi=100, constrained_layout=True)
    return figure, figure.subplots(count, sharex=True)


def _over_time(axes: Any, journal: Journal, name: str, label: str) -> None:
    """One figure against time, on a background of the phases."""
    times, start, seen = journal.series("time"), 0, {""}
    axes.plot(times, journal.series(name), color=_INK, linewidth=1.3)
    for phase, frames in groupby(frame["phase"] for frame in journal.frames):
        stop = min(start + len(list(frames)), len(times) - 1)
        if colour := PHASE_COLOURS.get(phase):
            axes.axvspan(
                times[start], times[stop], color=colour, lw=0, label="" if phase in seen else phase
            )
        start, seen = stop, seen | {phase}
    axes.set_ylabel(label)
    axes.margins(x=0)


def paths(journal: Journal) -> Figure:
    """Where every robot went."""
    scene = Animation(journal, 5.6)
    scene.show(len(journal.frames) - 1, trail=len(journal.frames))
    return scene.figure


def cost_and_error(journal: Journal) -> Figure:
    """The running cost and the formation error."""
    figure, (upper, lower) = _axes(2, 4.6)
    for axes, name, label in (
        (upper, "cost", "cost eᵀQe + uᵀRu"),
        (lower, "error", "RMS error (m)"),
    ):
        _over_time(axes, journal, name, label)
        if (peak := np.nanmax(journal.series(name))) > 0:
            axes.set_yscale("log")
            floor = 1e-8 if name == "cost" else 1e-4
            axes.set_ylim(max(np.nanmin(journal.series(name)) / 2, floor * peak), 2 * peak)
    upper.legend(ncol=4, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    lower.set_xlabel("time (s)")
    return figure


def least_distance(journal: Journal) -> Figure:
    """The distance between the two closest robots."""
    figure, axes = _axes(height=4.6)
    _over_time(axes, journal, "closest", "least distance (m)")
    axes.axhline(journal.fleet["safe_distance"], color="#b22222", ls="--", label="safe distance")
    axes.set(xlabel="time (s)", ylim=(0, None))
    axes.legend(fontsize=8, loc="lower right")
    return figure


def gains(versions: list[dict[str, Any]], rows: list[np.ndarray]) -> Figure:
    """Some entries of each gain, and its gap where the true plant is known."""
    gaps = [(entry["version"], entry["gap"]) for entry in versions if entry.get("gap") is not None]
    figure, all_axes = _axes(2 if gaps else 1, 4.6)
    upper, numbers = np.ravel(all_axes)[0], [entry["version"] for entry in versions]
    upper.plot([numbers[0] - 1, *numbers], np.array([0 * rows[0], *rows]), "o-", markersize=4)
    upper.set_ylabel("entries of K")
    if gaps:
        scored, values = np.transpose(gaps)
        all_axes[1].semilogy(scored, np.maximum(100 * values, 1e-10), "o-", color=_INK)
        all_axes[1].set_ylabel("gap to the true optimum (%)")
    np.ravel(all_axes)[-1].set_xlabel("gain version (0: before learning)")
    upper.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def graph(journal: Journal) -> Figure:
    """The graph, with the agents on a circle in their order."""
    figure, axes = _axes(height=4.2)
    names = journal.fleet["names"]
    angles = 2 * np.pi * np.arange(len(names)) / len(names)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    edges = np.array(journal.fleet["edges"], dtype=int).reshape(-1, 2)
    axes.add_collection(LineCollection(list(points[edges]), colors="#9aa5b1", linewidths=0.8))
    axes.scatter(*points.T, s=min(60, 1500 / len(names)), color=_INK, zorder=3)
    for name, (x, y) in zip(names, points, strict=True) if len(names) <= 24 else ():
        plain = "".join(c if c.isascii() and c.isprintable() else "?" for c in name[:16])
        side = "left" if x > 0.1 else "right" if x < -0.1 else "center"
        axes.text(1.1 * x, 1.1 * y, plain.replace("$", r"\$"), ha=side, va="center", fontsize=8)
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()
    return figure


def spectrum(journal: Journal) -> Figure:
    """The eigenvalues that weight the modes."""
    figure, axes = _axes(height=4.2)
    values = journal.fleet["spectrum"]
    axes.plot(np.arange(1, len(values) + 1), values, "o", color=_INK, markersize=4)
    axes.set(xlabel="mode", ylabel="eigenvalue λ of G2⁻¹G1", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
