"""Puts the report together: four answers, the replay, the charts, and the details in folds."""

from pathlib import Path
from typing import Any

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import OUTCOMES, agent_count, figures
from decomp_lqr_ros.views import charts, html
from decomp_lqr_ros.views.report import commands, distances, gain, method, replay, shape
from decomp_lqr_ros.views.report.answer import seconds

_LONGEST_EVENT = 1000  # characters


def write_report(
    folder: Path, journal: Journal, summary: dict[str, Any], vector: str | None = None
) -> Path:
    """Write the page, and its charts as ``vector`` files if that is asked for. Return its path."""
    of_the_run = _charts_of_the_run(journal)
    of_the_gain = method.gain_charts(folder, journal, summary)
    answers = [
        commands.answer(journal),
        shape.answer(journal),
        distances.answer(journal),
        gain.answer(summary),
    ]
    text = html.page(
        f"Formation run {folder.absolute().name}",
        html.paragraph(_about(summary)),
        html.paragraph(summary.get("failure") or "", "warning"),
        *(answer.as_html() for answer in answers),
        replay.section(journal),
        html.grid(of_the_run),
        html.heading("Details"),
        _figures(summary),
        html.fold("How the gain was learned", html.grid(of_the_gain)),
        method.robots(journal, summary),
        method.certificate(summary),
        _events(journal.events),
    )
    if vector:
        html.save_charts(
            folder, {chart.name: chart.figure for chart in of_the_run + of_the_gain}, vector
        )
    return html.save(folder / "report.html", text)


def _about(summary: dict[str, Any]) -> str:
    outcome = str(summary["outcome"])
    facts = [f"Outcome: {OUTCOMES.get(outcome, outcome)}, after {seconds(summary['seconds'])}."]
    facts.append(f"Agents: {agent_count(summary)}.")
    if scenario := summary.get("scenario"):
        facts.append(f"Scenario: {scenario}.")
    if version := summary.get("version"):
        facts.append(f"Version {version}.")
    return " ".join(facts)


def _charts_of_the_run(journal: Journal) -> list[html.Chart]:
    drawn = []
    if journal.has("positions"):
        caption = "Where each robot was estimated to be, from the start to the end."
        shown = len(journal.fleet["names"])
        if shown < journal.fleet["agents"]:
            caption += f" The first {shown} of {journal.fleet['agents']} robots are shown."
        drawn.append(html.Chart("paths", "Paths", charts.paths(journal), caption))
    if journal.has("cost"):
        caption = "Both are measured from the slots, so a change of shape raises them."
        figure = charts.cost_and_error(journal)
        drawn.append(html.Chart("cost", "Cost and formation error", figure, caption))
    if between := distances.between_robots(journal):
        figure = charts.least_distance(journal)
        title = "Least distance between robots"
        drawn.append(html.Chart("distance", title, figure, between.sentence))
    if around := distances.to_surroundings(journal):
        figure = charts.clearance(journal, around.limit)
        title = "Least distance to anything else"
        drawn.append(html.Chart("clearance", title, figure, around.sentence))
    return drawn


def _figures(summary: dict[str, Any]) -> str:
    rows = figures(summary)
    return html.fold(f"All figures ({len(rows)} rows)", html.table((), rows))


def _events(events: list[dict[str, Any]]) -> str:
    rows = [
        (seconds(event["time"]), event["kind"], html.shortened(event["text"], _LONGEST_EVENT))
        for event in events
    ]
    return html.folded_log("Events", ("Time", "Kind", "What happened"), rows)
