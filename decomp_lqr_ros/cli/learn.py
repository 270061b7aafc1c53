"""``decomp-lqr learn``: a gain from a recorded log."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import DataError, InputError, warn
from decomp_lqr_ros.fleet.coordinator.tuning.stability_check import GainRefusedError, StabilityCheck
from decomp_lqr_ros.learning.coupling import Coupled
from decomp_lqr_ros.learning.study import Study, studied
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.certificate import Certificate, certify
from decomp_lqr_ros.readers.bag import read_bag
from decomp_lqr_ros.readers.bag_files import is_bag
from decomp_lqr_ros.readers.graph_file import load_graph
from decomp_lqr_ros.readers.log_file import read_log
from decomp_lqr_ros.readers.scenario_file import settings_from, with_files
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.readers.text import existing_file
from decomp_lqr_ros.run_folder.folder import check_free
from decomp_lqr_ros.run_folder.journal import read_journal
from decomp_lqr_ros.run_folder.learned import LearnedFolder
from decomp_lqr_ros.scenario import values
from decomp_lqr_ros.scenario.consistency import check_consistent
from decomp_lqr_ros.scenario.keys import Scenario, scenario_from
from decomp_lqr_ros.scenario.setup import problem_for
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.console import publish

_MOST_LISTED = 12  # agents
_KINEMATICS_TOLERANCE = 0.3  # of d(position)/dt ÷ velocity, which should be 1


def main(options: Namespace) -> int:
    """Learn, certify, and only then write the run folder."""
    path = Path(options.log)
    if path.is_dir() and not is_bag(path):
        path = path / "log.csv"
    settings = settings_from([*_recorded_with(path, options.arguments), *options.arguments])
    scenario = scenario_from(settings)
    check_free(scenario.out)
    with_files(settings, lambda name: str(existing_file(name)))  # before a long log is read
    twists = False
    if is_bag(path):
        recording, robots = read_bag(path, scenario, settings, say)
        scenario = replace(scenario, robots=robots)
        twists = robots.command != "wrench"
    else:
        recording = read_log(path, _progress("Reading"))
    with closing(recording):
        names = _names(recording, settings)
        scenario = _for_log(scenario, recording, names, rate_given="rate" in settings)
        try:
            return _learn(recording, scenario, names, twists)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None


def _recorded_with(log: Path, arguments: list[str]) -> list[str]:
    """Return the arguments for the scenario of the run that wrote ``log``, if none is named."""
    beside = log.parent / "scenario.yaml"
    ours = log.name == "log.csv" and beside.is_file() and (log.parent / "journal.jsonl").is_file()
    if not ours or any(argument.lower().startswith("scenario:=") for argument in arguments):
        return []
    say(f"The graph and the cost are those of {beside}, unless set here")
    return [f"scenario:={beside}", "controller:=none"]


def _learn(recording: SortedLog, scenario: Scenario, names: tuple[str, ...], twists: bool) -> int:
    """Learn from the ``recording``, whose inputs may be ``twists``. Return the exit status."""
    learning = scenario.learning
    hops = scenario.control.hops
    links = load_graph(scenario.graph, names, scenario.seed)
    problem = problem_for(links, scenario.cost, recording.n, recording.m, hops)
    say(_introduction(recording, scenario, names))
    begin = partial(
        Study,
        problem,
        recording.period,
        recording.samples,
        hops=hops,
        twists=twists,
        method=learning.method,
        data=learning.data,
        decomposition=learning.decomposition,
    )
    folder = LearnedFolder(scenario, names, problem, recording)
    progress = _progress("Learning")

    def pieces() -> Iterator[Trajectory]:
        for piece in recording.pieces(names):
            folder.add(piece)
            progress(piece.t[-1] / recording.seconds)
            yield piece

    study = studied(begin, pieces)
    if remark := study.timing or study.coupled:
        say(str(remark))
    if study.misfit:
        warn(study.misfit)
    period = 1 / scenario.rate
    if study.coupled:
        return _write(folder, scenario, *_in_modes(study, study.coupled, period))
    estimate = study.estimate()
    model = estimate.model()
    if recording.spatial:
        _check_kinematics(model.mean())
    say(_described(model, float(estimate.uncertainty.max()), recording.spatial, twists))
    check = StabilityCheck(problem, model, period, period + study.timing.delay)
    try:
        certificate, redesigned = check.admit(study.gain(learning.refine))
    except GainRefusedError as error:
        say(f"No gain is written, because {error}")
        return 1
    if redesigned:
        warn(f"the gain was slowed to suit a rate of {scenario.rate:g} Hz")
    gain = replace(certificate.gain, evidence=study.evidence())
    return _write(folder, scenario, gain, certificate)


def _introduction(recording: SortedLog, scenario: Scenario, names: tuple[str, ...]) -> str:
    """Return the line that says what the log holds, and what will be learned from it."""
    method = scenario.learning.method
    if scenario.learning.refine:
        method += ", refined,"
    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += ", …"
    return (
        f"{len(names)} agents, {recording.seconds:.1f} s at {1 / recording.period:.3g} Hz; "
        f"learning by {method} for the graph {scenario.graph} over {listed}"
    )


def _in_modes(study: Study, coupled: Coupled, period: float) -> tuple[Gain, Certificate]:
    """Return the gain of coupled agents, and its certificate on the modes' own plants."""
    gain = study.gain()
    split = coupled.split
    problem = split.problem
    modes = Problem(np.diag(split.groups[0].Phi.ravel()), None, problem.Q0, problem.R0)
    K = (
        np.kron(split.T, np.eye(problem.m))
        @ gain.matrix()
        @ np.kron(split.T_inv, np.eye(problem.n))
    )
    return gain, certify(modes, K, coupled.modes.A, coupled.modes.B, period=period)


def _write(folder: LearnedFolder, scenario: Scenario, gain: Gain, certificate: Certificate) -> int:
    """Write the run folder if the gain is stable, and return the exit status."""
    say(f"\nCertificate, on the estimated models: {certificate}")
    if not certificate.stable:
        say("No gain is written, because it is not stable at this rate")
        return 1
    path, summary = folder.write(gain, certificate)
    publish(path, read_journal(path), summary, scenario.report)
    say(f"Run folder: {path}")
    return 0


def _names(recording: SortedLog, settings: dict[str, Any]) -> tuple[str, ...]:
    """Return the log's agents, in the order of the ``agents`` key if that lists them."""
    listed = settings.get("agents")
    if isinstance(listed, int) and listed != len(recording.names):
        warn(f"agents is {listed}, but the gain is for the log's {len(recording.names)}")
    if not isinstance(listed, tuple):
        return recording.names
    if differing := sorted(set(listed) ^ set(recording.names)):
        raise InputError(
            f"agents must list the agents of {recording.path}, but they differ in {differing[0]!r}"
        )
    return listed


def _for_log(
    scenario: Scenario, recording: SortedLog, names: tuple[str, ...], rate_given: bool
) -> Scenario:
    """Return the scenario with the log's agents, dimensions and rate."""
    try:
        agents = values.agents(names)
    except ValueError:  # names that ROS would reject stay in the gain file alone
        agents = len(names)
    scenario = replace(
        scenario,
        agents=agents,
        dimensions=recording.m if recording.spatial else scenario.dimensions,
        rate=scenario.rate if rate_given else float(f"{1 / recording.period:.3g}"),
        gain=None,
    )
    if scenario.learning.method == "none":
        scenario = replace(scenario, learning=replace(scenario.learning, method="regression"))
    check_consistent(scenario)
    return scenario


def _check_kinematics(model: Model) -> None:
    """Positions must change as the velocities say. Wrong units or frames show here."""
    d = model.B.shape[1]
    found = model.A[:d, d:]
    if np.abs(found - np.eye(d)).max() > _KINEMATICS_TOLERANCE:
        raise DataError(
            f"the positions change at {np.trace(found) / d:.3g} times the velocities. Give the "
            "units in the header, as in x [mm] or t [ms], and velocities in the world frame"
        )


def _described(model: Model, uncertainty: float, spatial: bool, twists: bool) -> str:
    """Return the estimated plant as text, with its physical parameters where they are known."""

    def span(values: Array, digits: int) -> str:
        lowest = f"{values.min():.{digits}g}"
        return f"{lowest} to {values.max():.{digits}g}" if model.mixed else lowest

    mean = model.mean()
    kind = "The agents differ; their mean" if model.mixed else "One model fits all"
    lines = [f"\nEstimated plant. {kind} (uncertain by {100 * uncertainty:.2g} %):"]
    for name, matrix in (("A", mean.A), ("B", mean.B)):
        rounded = matrix.round(4) + 0.0  # adding zero turns −0 into 0
        prefix = f"{name} = "
        lines.append(prefix + np.array2string(rounded, suppress_small=True, prefix=prefix))
    if twists:
        lag = -1 / diagonals(model.A)[..., -1]
        lines.append(f"The lag behind a twist is {span(lag, digits=3)} s")
    elif spatial:
        d = model.B.shape[-1]
        mass = 1 / diagonals(model.B[..., d:, :]).mean(-1)
        drag = -diagonals(model.A)[..., d:].mean(-1) * mass
        lines.append(f"If the input is a force: mass {span(mass, digits=4)} kg")
        lines.append(f"If the input is a force: drag {span(drag, digits=4)} N·s/m")
    return "\n".join(lines)


def _progress(label: str) -> Callable[[float], None]:
    """Return a function that prints a line for each further fifth of the work."""
    shown = 0

    def show(share: float) -> None:
        nonlocal shown
        fifths = round(5 * share)
        if fifths > shown:
            shown = fifths
            say(f"{label}: {20 * fifths} %")

    return show
