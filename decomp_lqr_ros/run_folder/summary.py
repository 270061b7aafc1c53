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
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.certificate import Certificate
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

_HEADLINE_FIGURES = (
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
"""The key of each figure, its label, its format, and the factor to the unit that is shown."""


def summarise(
    folder: Path,
    journal: Journal,
    scenario: Scenario,
    setup: Setup,
    outcome: str,
    gain: Gain | None = None,
) -> dict[str, Any]:
    """Return the figures of a run that ended as ``outcome``, under this ``gain`` or the folder's.

    Gaps are fractions, not per cent.
    """
    last = journal.frames[-1] if journal.frames else {}
    not_landing = [frame for frame in journal.frames if not frame["phase"].startswith("land")]
    formed = not_landing[-1] if not_landing else last
    seconds = last.get("time", 0.0)
    details = {event["kind"]: event["details"] for event in journal.events}
    cost = details.get("cost")
    initial_setup = _with_cost(setup, cost) if cost else setup
    setup = _on_its_graph(initial_setup, journal, seconds)
    scorer = Scorer(scenario, setup)
    gains = [{"time": event["time"], **event["details"]} for event in _of_kind(journal, "gain")]
    for entry in gains[-_MOST_SCORED:]:
        if earlier := _loaded(gain_path(folder, entry["version"])):
            setup_then = _on_its_graph(initial_setup, journal, entry["time"])
            scorer_then = scorer if setup_then is setup else Scorer(scenario, setup_then)
            gap = scorer_then.gap(earlier, entry["time"])
            entry |= {"gap": finite(gap), "stable": None if gap is None else bool(gap < np.inf)}
    formings = _of_kind(journal, "formed")
    controller = details.get("controller", {}).get("name")
    if controller:  # under a user's law, no figure of the gain is one of the run
        gain = None
    elif not gain:
        gain = _loaded(folder / "gain.npz")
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
        "seconds_to_form": formings[0]["time"] if formings else None,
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
        "predicted_cost": _predicted_cost(journal, setup, scorer, gain),
        "gains": gains,
        "scaled_cost": cost,
        **_robots(journal, setup),
        "certificate": None,
        "guarantee": None,
        "events": journal.events,
    }
    if gain and gain.model:
        checked_delay = gains[-1].get("delay") if gains else None  # as the fleet checked the loop
        delay = checked_delay or last.get("delay") or setup.period
        summary |= _gain_figures(setup, gain, gain.model, delay, _first_and_last(folder, gains))
    return summary


def _of_kind(journal: Journal, kind: str) -> list[dict[str, Any]]:
    return [event for event in journal.events if event["kind"] == kind]


def _with_cost(setup: Setup, cost: dict[str, Any]) -> Setup:
    """Return the setup with the weights that the run chose in the place of ``auto``."""
    Q0 = np.diag(cost["Q0"])
    R0 = cost["R0"] * np.eye(setup.dimensions)
    return replace(setup, problem=Problem(setup.problem.G1, setup.problem.G2, Q0, R0))


def _first_and_last(folder: Path, gains: list[dict[str, Any]]) -> dict[str, Gain]:
    """Return the run's first and last gain by their labels, as far as their files can be read."""
    found = {}
    for entry in gains[:1] + gains[-1:]:
        if gain := _loaded(gain_path(folder, entry["version"])):
            found[f"gain {entry['version']}, {entry['origin']}"] = gain
    return found


def _gain_figures(
    setup: Setup, gain: Gain, model: Model, delay: float, others: dict[str, Gain]
) -> dict[str, Any]:
    """Return the summary's keys on the final ``gain``, with the costs of comparable ``others``."""
    members = np.flatnonzero(np.isin(setup.names, gain.agents))
    problem = setup.problem_of(members)
    check = StabilityCheck(problem, model, setup.period, delay)
    comparable = {label: other for label, other in others.items() if other.agents == gain.agents}
    return {
        "certificate": described(check.certificate(gain)),
        "guarantee": prompt_guarantee(problem, gain).plain(),
        "costs": costs(setup, members, model, comparable),
        "modes": modes(problem, gain),
    }


def _predicted_cost(
    journal: Journal, setup: Setup, scorer: Scorer, gain: Gain | None
) -> float | None:
    """Return x0ᵀPx0 if the run is one step under one gain: on the true plant, if that is known."""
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
    """Return the commands in these events that were not refused."""
    outcomes = [event["details"] for event in events if event["kind"] == "command"]
    return {each.get("command", "") for each in outcomes if each["state"] != "refused"}


def _on_its_graph(setup: Setup, journal: Journal, time: float) -> Setup:
    """Return the setup with the graph that it had at that time of the run."""
    changes = [
        event["details"] for event in _of_kind(journal, "graph") if event["time"] <= time + 1e-3
    ]
    if not changes:
        return setup
    *places, weights = np.reshape(changes[-1]["links"], (-1, 3)).T
    upper = sparse.csr_matrix((weights, np.array(places, int)), setup.links.shape)
    return setup.on_graph(upper + upper.T)


def _robots(journal: Journal, setup: Setup) -> dict[str, Any]:
    """Return each robot's parameters and their standard errors. Probing's replace calibration's."""
    calibrations = [event["details"] for event in _of_kind(journal, "measured")]
    probings = [event["details"] for event in _of_kind(journal, "learned")]
    if not calibrations:
        return {"robots": None, "robot_errors": None}
    # A restarted coordinator reports the same drives again, but has not kept their errors.
    first = next(each for each in calibrations if each["drives"] == calibrations[-1]["drives"])
    profiles = Profiles(np.array(first["drives"], float), np.array(first.get("errors", []), float))
    parameters = setup.parameters(profiles)
    with np.errstate(invalid="ignore"):
        errors = standard_errors(profiles, parameters)
    bodies = probings[-1].get("bodies") if probings else None
    if bodies:
        mass, drag, *body_errors = np.transpose(bodies)
        parameters |= dict(zip(BODY, (mass, drag), strict=True))
        errors |= dict(zip(BODY, body_errors, strict=True))

    def listed(by_name: dict[str, Array]) -> dict[str, list[float | None]]:
        return {
            name: [finite(value) for value in np.where(profiles.measured, values, np.nan)]
            for name, values in by_name.items()
        }

    return {"robots": listed(parameters) or None, "robot_errors": listed(errors) or None}


def described(certificate: Certificate) -> dict[str, Any]:
    """Return a certificate as plain values."""
    tests = {
        name: {"verdict": test.verdict, "margin": finite(test.margin), "detail": test.detail}
        for name, test in certificate.tests.items()
    }
    return {"stable": certificate.stable, "tests": tests}


def figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the headline figures that the summary has, with their labels."""
    rows = [
        (label, style.format(scale * summary[key]))
        for key, label, style, scale in _HEADLINE_FIGURES
        if summary.get(key) is not None
    ]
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
    """Return how many agents were members at the end, and which had been let go."""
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
    """Return the summary, or None if the run was killed before it wrote one."""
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
