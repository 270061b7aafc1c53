"""Draws time, memory and gap against N."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.bench.measure import Session

_LEAST_GAP = 1e-13  # per cent, since a logarithmic axis cannot show zero


def draw(session: Session, path: Path) -> None:
    """Save the session's curves as one picture. Our methods have solid lines, and peers dashed."""
    figure = Figure(figsize=(12, 4), dpi=90, constrained_layout=True)
    time_axes, memory_axes, gap_axes = figure.subplots(1, 3)
    for name, points in session.curves.items():
        counts = [point.count for point in points]
        values_by_axes = {
            time_axes: [point.seconds for point in points],
            memory_axes: [point.memory / 1e6 for point in points],
            gap_axes: np.maximum([100 * point.gap for point in points], _LEAST_GAP),
        }
        style = "o-" if name.startswith(("learn", "solve")) else "s--"
        for axes, values in values_by_axes.items():
            axes.loglog(counts, values, style, markersize=4, label=name)

    labels = {time_axes: "time (s)", memory_axes: "peak memory (MB)", gap_axes: "gap (%)"}
    for axes, label in labels.items():
        axes.set(xlabel="agents", ylabel=label)
        axes.grid(alpha=0.3)
    time_axes.legend(fontsize=8, loc="lower right")
    figure.savefig(path)
