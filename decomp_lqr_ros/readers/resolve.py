"""Reads the files that a scenario names, and makes the roles' ``Setup`` of it."""

import hashlib
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.formation.grid import circle
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import DOWNWASH, Shape
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.gain import Gain, NeighbourGain, as_gain
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.readers.gain_file import load_gain
from decomp_lqr_ros.readers.graph_file import load_graph
from decomp_lqr_ros.readers.map_file import read_map
from decomp_lqr_ros.readers.path_file import read_path
from decomp_lqr_ros.readers.shape_file import load_shape
from decomp_lqr_ros.robots.migration import migrate_gain
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.groups import groups_of, wheeled_robots
from decomp_lqr_ros.scenario.keys import Scenario, read_value
from decomp_lqr_ros.scenario.setup import Cue, Graph, Setup, pose_from, problem_for
from decomp_lqr_ros.scenario.values import is_yaml

_LOCAL_KEYS = (
    *("name", "out", "host", "rviz", "gui", "view", "report", "duration", "max_megabytes"),
    *("graph", "shape", "path", "gain", "schedule", "map", "controller"),
)
"""Keys that may differ between hosts, or whose files count by their content."""


def resolve(scenario: Scenario) -> Setup:
    """Everything that the roles need. Any fault in the scenario's files is raised here."""
    names = scenario.names
    d = scenario.dimensions
    hops = scenario.control.hops
    links = load_graph(scenario.graph, names, scenario.seed)
    problem = problem_for(links, scenario.cost, 2 * d, d, hops)
    if np.linalg.eigvalsh(problem.Q0[:d, :d])[0] <= 0:
        raise InputError(
            "cost.Q0 must weigh every position, or the cost cannot see the formation (Theorem 6)"
        )
    for settings in scenario.robots.each.values():
        pose_from(settings.get("start", (0, 0)), d)
    shape = cache(Named(scenario).shape)
    graph = cache(Named(scenario).graph)
    cues = [
        Cue(
            entry["time"],
            shape(entry["shape"]) if "shape" in entry else None,
            pose_from(entry["goal"], d) if "goal" in entry else None,
            graph(entry["graph"]) if "graph" in entry else None,
        )
        for entry in sorted(scenario.schedule, key=lambda entry: entry["time"])
    ]
    gain = _saved_gain(scenario, problem) if scenario.gain else None
    saved, given = (None, gain) if scenario.learning.method == "none" else (gain, None)
    cruise = min(map(scenario.max_speed, names)) / 2
    setup = Setup(
        names=names,
        radii=np.array(scenario.radii),
        links=links,
        problem=problem,
        shape=shape(scenario.shape),
        path=read_path(Path(scenario.path), d, cruise) if scenario.path else None,
        frame=scenario.frame,
        world=_world(scenario),
        altitude=scenario.altitude,
        schedule=tuple(cues),
        period=1 / scenario.rate,
        duration=scenario.duration,
        seed=scenario.seed,
        control=scenario.control,
        learning=scenario.learning,
        robots=scenario.robots,
        groups=groups_of(scenario),
        cost_is_set=(scenario.cost.Q0, scenario.cost.R0) != ("auto", "auto"),
        saved_gain=saved,
        saved_profiles=_saved_profiles(scenario, saved) if saved else None,
        fingerprint=0,
        quorum=scenario.count if scenario.quorum == "all" else int(scenario.quorum),
        leader=scenario.leader,
        leader_heading=scenario.leader_heading,
        given_gain=given,
    )
    for later in dict.fromkeys(cue.graph for cue in cues if cue.graph):
        problem_for(later.links, scenario.cost, 2 * d, d, hops)
    return replace(setup, fingerprint=_fingerprint(scenario, setup))


@dataclass(frozen=True)
class Named:
    """The shapes and graphs that are asked for during a run of the ``scenario``."""

    scenario: Scenario

    def shape(self, value: object) -> Shape:
        """A built-in one, or that of a file."""
        return load_shape(read_value("shape", value), self.scenario)

    def graph(self, value: object) -> Graph:
        """A built-in one, or that of a file."""
        name = read_value("graph", value)
        scenario = self.scenario
        return Graph(Path(name).name, load_graph(name, scenario.names, scenario.seed))


def _world(scenario: Scenario) -> World:
    arena = np.tile([-np.inf, np.inf], (scenario.dimensions, 1))
    arena[-1, 0] = -np.inf if scenario.altitude is None else 0
    arena.ravel()[: len(scenario.arena or ())] = scenario.arena or ()
    polygons = [
        np.array(each["points"])
        if "points" in each
        else circle(np.array(each["centre"]), each["radius"])
        for each in scenario.obstacles
    ]
    grid = read_map(Path(str(scenario.map))) if is_yaml(scenario.map) else None
    downwash = 1 if scenario.altitude is None else DOWNWASH
    return World(arena, polygons, grid, np.array(scenario.radii[: scenario.count]), downwash)


def _saved_gain(scenario: Scenario, problem: Problem) -> Gain:
    gain = load_gain(str(scenario.gain))
    path = scenario.gain
    try:
        gain = as_gain(gain, problem.N, problem.n, problem.m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if gain.agents and gain.agents != scenario.names:
        theirs, ours = next(
            p for p in zip(gain.agents, scenario.names, strict=True) if p[0] != p[1]
        )
        if not isinstance(scenario.agents, int):
            raise InputError(
                f"{path} is for another fleet: it has {theirs!r} in the place of {ours}. "
                "List the agents in the same order when you learn and when you run"
            )
        warn(f"{path} is for robots with other names; {ours} takes the part of {theirs!r}")
    if (gain.model is None or gain.dt) and scenario.learning.method != "none":
        raise InputError(
            f"{path} holds no model in continuous time, so a run cannot start from it. With "
            "learning.method:=none it is checked on the robots' own models, and kept"
        )
    gain, hops = replace(gain, dt=0.0), scenario.control.hops  # it is checked at the run's rate
    if hops is not None and not (
        isinstance(gain, NeighbourGain)
        and gain.hops <= hops
        and ((sparse.csr_matrix(problem.G1) != 0) < (gain.G1 != 0)).nnz == 0
    ):
        raise InputError(f"{path} needs agents beyond control.hops = {hops} on this graph")
    return migrate_gain(gain, wheeled_robots(groups_of(scenario)))


def _saved_profiles(scenario: Scenario, gain: Gain) -> Profiles:
    """What was measured with the gain, or else what its model says."""
    unknown = Profiles.unknown(scenario.count, scenario.dimensions)
    if gain.drives is None and gain.model:
        return Profiles.assumed(Response.of(gain.model, scenario.count), scenario.robots.smoothing)
    profiles = None if gain.drives is None else Profiles(gain.drives.astype(float))
    if profiles is None or profiles.table.shape != unknown.table.shape:
        raise InputError(f"{scenario.gain} is damaged: its drives are not those of its robots")
    return profiles


def _fingerprint(scenario: Scenario, setup: Setup) -> int:
    """A number that is the same on every host that has the same scenario and files."""
    settings = {name: value for name, value in asdict(scenario).items() if name not in _LOCAL_KEYS}
    settings["robots"]["per_process"] = None
    arrays: list[Any] = [
        setup.shape.slots,
        *sparse.find(setup.links),
        setup.world.walls.points.sum(0).round(2),
        setup.path and setup.path.times,
        setup.path and setup.path.poses,
    ]
    for cue in setup.schedule:
        arrays += [cue.shape and cue.shape.slots, cue.goal, cue.graph and cue.graph.links.indices]
    # Rounded, because processors differ in the last digit of a sine.
    numbers = [None if array is None else (array.round(6) + 0.0).tolist() for array in arrays]
    text = repr((settings, numbers, [cue.time for cue in setup.schedule]))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")
