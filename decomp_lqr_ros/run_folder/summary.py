"""``summary.json``: what happened, in figures."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import DecompLqrError, InputError
from decomp_lqr_ros.fleet.coordinator.meter import METERED
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import prompt_guarantee
from decomp_lqr_ros.fleet.coordinator.tuning.stability_check import StabilityCheck
from decomp_lqr_ros.lqr.archive import replacing
from decomp_lqr_ros.lqr.cost import cost as cost_of
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.loading import load_gain
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.certificate import Certificate
from decomp_lqr_ros.robots.migration import migrate_table
from decomp_lqr_ros.robots.profiles import BODY, Profiles, standard_errors
from decomp_lqr_ros.run_folder.folder import gain_path
from decomp_lqr_ros.run_folder.gain_figures import costs, modes
from decomp_lqr_ros.run_folder.journal import Journal, finite, worst_of
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.score import Scorer
from decomp_lqr_ros.version import __version__

FORMAT_VERSION = 1
OUTCOMES = {"interrupted": "ended on request"}
"""The words that people see in the place of an ``outcome``."""

_MOST_SCORED = 12  # gains; each takes a Lyapunov equation of the whole fleet


def summarise(
    folder: Path,
    journal: Journal,
    scenario: Scenario,
    setup: Setup,
    outcome: str,
    gain: Gain | None = None,
) -> dict[str, Any]:
    """The figures of a run that ended as ``outcome``, under this ``gain`` or the folder's.

    Gaps are fractions, not per cent."""
    last = journal.frames[-1] if journal.frames else {}
    formed = next((f for f in journal.frames[::-1] if not f["phase"].startswith("land")), last)
    details = {event["kind"]: event["details"] for event in journal.events}
    if cost := details.get("cost"):
        Q0 = np.diag(cost["Q0"])
        R0 = cost["R0"] * np.eye(setup.dimensions)
        setup = replace(setup, problem=Problem(setup.problem.G1, setup.problem.G2, Q0, R0))
    first = setup
    seconds = last.get("time", 0.0)
    setup = _on_its_graph(first, journal, seconds)
    scorer = Scorer(scenario, setup)
    events = [event for event in journal.events if event["kind"] == "gain"]
    gains = [{"time": event["time"], **event["details"]} for event in events]
    for entry in gains[-_MOST_SCORED:]:
        if earlier := _loaded(gain_path(folder, entry["version"])):
            then = _on_its_graph(first, journal, entry["time"])
            gap = (scorer if then is setup else Scorer(scenario, then)).gap(earlier, entry["time"])
            entry |= {"gap": finite(gap), "stable": None if gap is None else bool(gap < np.inf)}
    controller = details.get("controller", {}).get("name")
    # Under a user's law, no figure of the gain is one of the run.
    gain = None if controller else gain or _loaded(folder / "gain.npz")
    extremes = worst_of(*journal.frames)
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "scenario": scenario.name,
        "outcome": outcome,
        "agents": scenario.count,
        "seconds": seconds,
        "phase": last.get("phase", "waiting"),
        "seconds_to_gain": gains[0]["time"] if gains else None,
        "seconds_to_form": next((e["time"] for e in journal.events if e["kind"] == "formed"), None),
        "controller": controller,
        "gap": finite(scorer.gap(gain, seconds)) if gain else None,
        "gap_bound": finite(getattr(gain, "gap_bound", None)),
        "rms_error": formed.get("error"),
        "worst_error": formed.get("worst"),
        "uncertainty": formed.get("uncertainty"),
        "missing": [setup.names[robot] for robot in last.get("missing", ())],
        "let_go": [setup.names[robot] for robot in last.get("let_go", ())],
        "least_distance": extremes.get("closest"),
        "deformation": extremes.get("deformation"),
        "clearance": extremes.get("clearance"),
        "true_rms_error": formed.get("true_error"),
        "true_shape_error": formed.get("true_shape_error"),
        "true_least_distance": extremes.get("true_closest"),
        "true_deformation": extremes.get("true_deformation"),
        "true_clearance": extremes.get("true_clearance"),
        "delay": last.get("delay"),
        "ticks_delivered": last.get("delivered"),
        **{name: last.get(name) for name in METERED},
        "predicted_cost": _predicted(journal, setup, scorer, gain),
        "gains": gains,
        "scaled_cost": cost,
        **_robots(journal.events, setup),
        "certificate": None,
        "guarantee": None,
        "events": journal.events,
    }
    if gain and gain.model:
        members = np.flatnonzero(np.isin(setup.names, gain.agents))
        problem = setup.problem_of(members)
        checked = gains[-1].get("delay") if gains else None  # the loop that the fleet checked
        check = StabilityCheck(
            problem, gain.model, setup.period, checked or last.get("delay") or setup.period
        )
        summary["certificate"] = described(check.certificate(gain))
        summary["guarantee"] = prompt_guarantee(problem, gain).plain()
        ends = {
            f"gain {each['version']}, {each['origin']}": _loaded(gain_path(folder, each["version"]))
            for each in (*gains[:1], *gains[-1:])
        }
        alike = {name: each for name, each in ends.items() if each and each.agents == gain.agents}
        summary["costs"] = costs(setup, members, gain.model, alike)
        summary["modes"] = modes(problem, gain)
    return summary


def _predicted(journal: Journal, setup: Setup, scorer: Scorer, gain: Gain | None) -> float | None:
    """x0ᵀPx0 for a run that is one step under one gain: on the true plant, if that is known."""
    kinds = [event["kind"] for event in journal.events]
    if setup.control.reference != "step" or "metering" not in kinds or not (gain and gain.model):
        return None
    at = kinds.index("metering")
    start = journal.events[at]
    later = set(kinds[at:])
    x0 = start["details"]["x0"]
    model = scorer.plant(start["time"]) or gain.model
    if not x0 or len(x0) != gain.shape[0] or later & {"mission", "gain", "learning", "stopped"}:
        return None
    if _accepted(journal.events[at:]) - _accepted(journal.events[:at]):
        return None
    return finite(cost_of(setup.problem, gain, model.A, model.B, x0))


def _accepted(events: list[dict[str, Any]]) -> set[str]:
    """The commands that these events tell of, and that were not refused."""
    outcomes = [event["details"] for event in events if event["kind"] == "command"]
    return {each.get("command", "") for each in outcomes if each["state"] != "refused"}


def _on_its_graph(setup: Setup, journal: Journal, time: float) -> Setup:
    """The setup with the graph that it had at that time of the run."""
    changes = [
        e["details"] for e in journal.events if e["kind"] == "graph" and e["time"] <= time + 1e-3
    ]
    if not changes:
        return setup
    *places, weights = np.reshape(changes[-1]["links"], (-1, 3)).T
    upper = sparse.csr_matrix((weights, np.array(places, int)), setup.links.shape)
    return setup.on_graph(upper + upper.T)


def _robots(events: list[dict[str, Any]], setup: Setup) -> dict[str, Any]:
    """Each robot's parameters and their standard errors. Probing's replace calibration's."""
    starts = [event["details"] for event in events if event["kind"] == "measured"]
    spells = [event["details"] for event in events if event["kind"] == "learned"]
    if not starts:
        return {"robots": None, "robot_errors": None}
    # A restarted coordinator tells of the same drives again, but has not kept their errors.
    first = next(each for each in starts if each["drives"] == starts[-1]["drives"])
    table = migrate_table(np.array(first["drives"]))
    profiles = Profiles(table, np.array(first.get("errors", []), float))
    parameters = setup.parameters(profiles)
    with np.errstate(invalid="ignore"):
        errors = standard_errors(profiles, parameters)
    if bodies := spells and spells[-1].get("bodies"):
        mass, drag, *uncertain = np.transpose(bodies)
        parameters |= dict(zip(BODY, (mass, drag), strict=True))
        errors |= dict(zip(BODY, uncertain, strict=True))
    unknown = np.where(profiles.measured, 0, np.nan)
    return {
        key: {name: list(map(finite, values + unknown)) for name, values in found.items()} or None
        for key, found in (("robots", parameters), ("robot_errors", errors))
    }


def described(certificate: Certificate) -> dict[str, Any]:
    """A certificate as plain values."""
    tests = {
        name: {"verdict": test.verdict, "margin": finite(test.margin), "detail": test.detail}
        for name, test in certificate.tests.items()
    }
    return {"stable": certificate.stable, "tests": tests}


def figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The headline figures that the summary has, with their labels."""
    layout = (
        ("seconds", "Duration", "{:.1f} s", 1),
        ("seconds_to_gain", "First gain active after", "{:.1f} s", 1),
        ("seconds_to_form", "Formed after", "{:.1f} s", 1),
        ("gap", "Gap to the true optimum", "{:.2g} %", 100),
        ("gap_bound", "Bound on the gap, by the learned model", "{:.2g} %", 100),
        ("cost_integral", "Measured cost since probing ended", "{:.4g}", 1),
        ("predicted_cost", "x0ᵀPx0, from that moment", "{:.4g}", 1),
        ("limited_seconds", "Input limits were active for", "{:.2f} s", 1),
        ("filtered_seconds", "The safety filter was active for", "{:.2f} s", 1),
        ("rms_error", "Formation error at the end, RMS", "{:.2f} mm", 1e3),
        ("worst_error", "Farthest robot from its slot at the end", "{:.2f} mm", 1e3),
        ("uncertainty", "Uncertainty of the positions", "{:.2f} mm", 1e3),
        ("least_distance", "Least distance between robots", "{:.3f} m", 1),
        ("deformation", "Largest deformation of the shape", "{:.3f} m", 1),
        ("clearance", "Least distance to a wall or an obstacle", "{:.3f} m", 1),
        ("true_rms_error", "True formation error at the end, RMS", "{:.2f} mm", 1e3),
        ("true_shape_error", "True shape error at the end", "{:.2f} mm", 1e3),
        ("true_least_distance", "True least distance", "{:.3f} m", 1),
        ("true_deformation", "True largest deformation", "{:.3f} m", 1),
        ("true_clearance", "True least distance to anything else", "{:.3f} m", 1),
        ("delay", "Measured delay", "{:.0f} ms", 1e3),
        ("ticks_delivered", "Control ticks delivered", "{:.1f} %", 100),
    )
    present = (row for row in layout if summary.get(row[0]) is not None)
    rows = [(label, style.format(scale * summary[key])) for key, label, style, scale in present]
    outcome = str(summary["outcome"])
    first = [("Outcome", OUTCOMES.get(outcome, outcome))]
    if controller := summary.get("controller"):
        first.append(("Controller", str(controller)))
    if stated := summary.get("guarantee"):
        first.append(("Gain", stated["statement"]))
    if missing := summary.get("missing"):
        first.append(("Silent or faulty at the end", ", ".join(map(str, missing))))
    if summary.get("agents") is not None:
        first.append(("Agents", agent_count(summary)))
    return first + rows


def agent_count(summary: dict[str, Any]) -> str:
    """How many agents were members at the end, and which had been let go."""
    count = int(summary["agents"])
    let_go = summary.get("let_go")
    if not let_go:
        return str(count)
    return f"{count - len(let_go)} of {count} at the end; let go: {', '.join(map(str, let_go))}"


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write ``summary.json`` atomically."""
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(summary, indent=1).encode())


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The summary, or None if the run was killed before it wrote one."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(summary, dict) or summary.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder}/summary.json is damaged, or comes from a later release")
    return summary


def _loaded(path: Path) -> Gain | None:
    try:
        return load_gain(path)
    except DecompLqrError:
        return None
