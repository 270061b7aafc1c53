"""How the gain was learned and checked: its charts, the robots' parameters and the theorems."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.prediction import worst_prediction
from decomp_lqr_ros.views import charts, html

_TESTS = {
    "spectrum": "Poles of the continuous loop. Does every error die away, with no delay?",
    "sampled": "Poles of the sampled loop. Does it at the control rate, with the delay?",
    "lyapunov": "Lyapunov test (Theorem 7). Does the mean robot's cost fall on the real ones too?",
    "small_gain": "Small-gain test (Theorem 8). Do the robots differ too little to upset the loop?",
    "performance": "Cost bound (Theorem 9). What can the robots' differences cost at most?",
}
_HURWITZ = "the open loop is not Hurwitz"
_NOT_HURWITZ = f"{_HURWITZ}: a robot left alone does not return to its slot, which the test needs"


def gain_charts(folder: Path, journal: Journal, summary: dict[str, Any]) -> list[html.Chart]:
    """The charts of the learned models and the gain, as far as the run has their data."""
    drawn = []
    if found := worst_prediction(folder, journal):
        title = f"The learned model that fits least: {found.robot}"
        caption = "Where the two lines agree, the learned model describes the robot."
        drawn.append(html.Chart("motion", title, charts.motion(found), caption))
    if summary.get("modes"):
        of_robots = summary["outcome"] != "learned"  # a log may be of any linear plant
        figure = charts.kappas(summary["modes"], of_robots)
        caption = (
            "How hard the gain corrects each pattern of error. A larger λ is a pattern in which "
            "neighbours disagree more."
        )
        drawn.append(html.Chart("kappa", "The learned gain: κ against λ", figure, caption))
    if summary.get("costs"):
        title = "Its cost beside that of the starting gain"
        caption = "Trace P is the cost to be expected from a random error. Less is better."
        drawn.append(html.Chart("gains", title, charts.costs(summary["costs"]), caption))
    return drawn


def robots(journal: Journal, summary: dict[str, Any]) -> str:
    """A fold with each robot's parameters. Robots with the same ones share a row."""
    measured = summary.get("robots")
    if not measured:
        return ""
    errors = summary.get("robot_errors") or {}
    names = journal.fleet["names"][: min(map(len, measured.values()))]
    alike: dict[tuple[str, ...], list[str]] = {}
    for robot, name in enumerate(names):
        cells = tuple(
            _with_error(values[robot], errors[label][robot] if label in errors else None)
            for label, values in measured.items()
        )
        alike.setdefault(cells, []).append(name)

    rows = [[", ".join(group), *cells] for cells, group in alike.items()]
    titles = [re.sub(r"^least (\w+)", r"\1 dead band", label) for label in measured]
    note = (
        "± is one standard error, by the fit's own residuals. Robots that the data cannot tell "
        "apart share one mass and drag. A dead band is given as the smallest command that was "
        "seen to act."
    )
    if len(names) < journal.fleet["agents"]:
        note += f" The journal has the first {len(names)} of {journal.fleet['agents']} robots."
    return html.fold(
        f"What was learned of each robot ({html.row_count(rows)})",
        html.paragraph(note, "note") + html.table(["Robot", *titles], rows),
    )


def _with_error(value: float | None, error: float | None) -> str:
    """A figure with as many decimals as its error leaves meaning to, from none to four."""
    if value is None:
        return "–"
    if not error:
        return f"{round(value, 3):.3g}"
    decimals = int(np.clip(-np.floor(np.log10(error / 3)), 0, 4))
    return f"{value:.{decimals}f}\xa0±\xa0{max(error, 1e-4):.{decimals}f}"


def certificate(summary: dict[str, Any]) -> str:
    """A fold with the last gain's stability tests, or nothing if no gain was checked."""
    checked = summary["certificate"]
    if not checked:
        return ""
    rows = [
        (_TESTS[name], test["verdict"], test["detail"].replace(_HURWITZ, _NOT_HURWITZ))
        for name, test in checked["tests"].items()
    ]
    verdict = "stable" if checked["stable"] else "not stable"
    note = (
        f"The last gain is {verdict} on the estimated models. That is evidence about the real "
        "robots, not proof. The three theorems are sufficient tests: a stable loop may fail them."
    )
    return html.fold(
        f"Certificate: the stability tests and theorems ({html.row_count(rows)})",
        html.paragraph(note) + html.table(("Test", "Verdict", "Detail"), rows),
    )
