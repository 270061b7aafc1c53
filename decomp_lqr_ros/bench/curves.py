"""Draws time, memory and gap against N."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.bench.measure import Session


def draw(session: Session, path: Path) -> None:
    """Save the session's curves as one picture."""
    figure = Figure(figsize=(12, 4), dpi=90, constrained_layout=True)
    panels = figure.subplots(1, 3)
    for name, points in session.curves.items():
        count, seconds, memory, gap = np.transpose(points)
        for axes, values in zip(
            panels, (seconds, memory / 1e6, np.maximum(100 * gap, 1e-13)), strict=True
        ):
            style = "o-" if name.startswith(("learn", "solve")) else "s--"
            axes.loglog(count, values, style, markersize=4, label=name)
    for axes, label in zip(panels, ("time (s)", "peak memory (MB)", "gap (%)"), strict=True):
        axes.set(xlabel="agents", ylabel=label)
        axes.grid(alpha=0.3)
    panels[0].legend(fontsize=8, loc="lower right")
    figure.savefig(path)
