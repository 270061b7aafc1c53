"""Reads the files that a scenario names, and makes the roles' ``Setup`` of it."""

import hashlib
from collections.abc import Callable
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
from decomp_lqr_ros.lqr.matrices import Array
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
from decomp_lqr_ros.scenario.setup import Graph, ScheduleEntry, Setup, pose_from, problem_for
from decomp_lqr_ros.scenario.values import is_yaml

_HOST_KEYS = ("name", "out", "host", "rviz", "gui", "view", "report", "duration", "max_megabytes")
"""The keys that may differ between the hosts of one fleet."""

_FILE_KEYS = ("graph", "shape", "path", "gain", "schedule", "map", "controller")
"""The keys that name files, whose paths may differ between hosts."""


def resolve(scenario: Scenario) -> Setup:
    """Return everything that the roles need. Any fault in the scenario's files is raised here."""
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
        pose_from(settings.get("start", (0, 0)), d)  # which refuses a start that does not fit
    named = Named(scenario)
    shape_named = cache(named.shape)  # so that a file which is named twice is read once
    schedule = _schedule(scenario, shape_named, cache(named.graph))
    gain = _saved_gain(scenario, problem) if scenario.gain else None
    learns = scenario.learning.method != "none"
    cruise_speed = min(map(scenario.max_speed, names)) / 2
    setup = Setup(
        names=names,
        radii=np.array(scenario.radii),
        links=links,
        problem=problem,
        shape=shape_named(scenario.shape),
        path=read_path(Path(scenario.path), d, cruise_speed) if scenario.path else None,
        frame=scenario.frame,
        world=_world(scenario),
        altitude=scenario.altitude,
        schedule=schedule,
        period=1 / scenario.rate,
        duration=scenario.duration,
        seed=scenario.seed,
        control=scenario.control,
        learning=scenario.learning,
        robots=scenario.robots,
        groups=groups_of(scenario),
        cost_is_set=(scenario.cost.Q0, scenario.cost.R0) != ("auto", "auto"),
        saved_gain=gain if learns else None,
        saved_profiles=_saved_profiles(scenario, gain) if gain and learns else None,
        fingerprint=0,
        quorum=scenario.count if scenario.quorum == "all" else int(scenario.quorum),
        leader=scenario.leader,
        leader_heading=scenario.leader_heading,
        given_gain=None if learns else gain,
    )
    for graph in dict.fromkeys(entry.graph for entry in schedule if entry.graph):
        problem_for(graph.links, scenario.cost, 2 * d, d, hops)  # which refuses an ill-posed one
    return replace(setup, fingerprint=_fingerprint(scenario, setup))


@dataclass(frozen=True)
class Named:
    """The shapes and graphs that are asked for during a run of the ``scenario``."""

    scenario: Scenario

    def shape(self, value: object) -> Shape:
        """Return the built-in shape of this name, or that of the file."""
        return load_shape(read_value("shape", value), self.scenario)

    def graph(self, value: object) -> Graph:
        """Return the built-in graph of this name, or that of the file."""
        name = read_value("graph", value)
        scenario = self.scenario
        return Graph(Path(name).name, load_graph(name, scenario.names, scenario.seed))


def _schedule(
    scenario: Scenario, shape_named: Callable[[str], Shape], graph_named: Callable[[str], Graph]
) -> tuple[ScheduleEntry, ...]:
    """Return the schedule's entries in order of time, with their files read."""
    return tuple(
        ScheduleEntry(
            time=entry["time"],
            shape=shape_named(entry["shape"]) if "shape" in entry else None,
            goal=pose_from(entry["goal"], scenario.dimensions) if "goal" in entry else None,
            graph=graph_named(entry["graph"]) if "graph" in entry else None,
        )
        for entry in sorted(scenario.schedule, key=lambda entry: entry["time"])
    )


def _world(scenario: Scenario) -> World:
    arena = np.tile([-np.inf, np.inf], (scenario.dimensions, 1))  # each axis's lower and upper end
    if scenario.altitude is not None:
        arena[-1, 0] = 0  # the floor
    if scenario.arena:
        arena.flat[: len(scenario.arena)] = scenario.arena
    polygons = [_polygon(obstacle) for obstacle in scenario.obstacles]
    grid = read_map(Path(str(scenario.map))) if is_yaml(scenario.map) else None
    downwash = 1 if scenario.altitude is None else DOWNWASH
    return World(arena, polygons, grid, np.array(scenario.radii[: scenario.count]), downwash)


def _polygon(obstacle: dict[str, Any]) -> Array:
    if "points" in obstacle:
        return np.array(obstacle["points"])
    return circle(np.array(obstacle["centre"]), obstacle["radius"])


def _saved_gain(scenario: Scenario, problem: Problem) -> Gain:
    """Return the gain of the key ``gain``, if it suits this fleet and its graph."""
    path = scenario.gain
    gain = load_gain(str(path))
    try:
        gain = as_gain(gain, problem.N, problem.n, problem.m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _check_agents(gain, scenario)
    if (gain.model is None or gain.dt) and scenario.learning.method != "none":
        raise InputError(
            f"{path} holds no model in continuous time, so a run cannot start from it. With "
            "learning.method:=none it is checked on the robots' own models, and kept"
        )
    gain = replace(gain, dt=0.0)  # it is checked at the run's rate
    hops = scenario.control.hops
    if hops is not None and not _is_within_hops(gain, problem, hops):
        raise InputError(f"{path} needs agents beyond control.hops = {hops} on this graph")
    return migrate_gain(gain, wheeled_robots(groups_of(scenario)))


def _check_agents(gain: Gain, scenario: Scenario) -> None:
    """Refuse a gain for other agents than those listed. If they are only counted, warn of it."""
    if not gain.agents or gain.agents == scenario.names:
        return
    pairs = zip(gain.agents, scenario.names, strict=True)
    theirs, ours = next((theirs, ours) for theirs, ours in pairs if theirs != ours)
    if not isinstance(scenario.agents, int):
        raise InputError(
            f"{scenario.gain} is for another fleet: it has {theirs!r} in the place of {ours}. "
            "List the agents in the same order when you learn and when you run"
        )
    warn(f"{scenario.gain} is for robots with other names; {ours} takes the part of {theirs!r}")


def _is_within_hops(gain: Gain, problem: Problem, hops: int) -> bool:
    """Whether the gain needs only the agents within so many ``hops`` on the problem's graph."""
    if not isinstance(gain, NeighbourGain) or gain.hops > hops:
        return False
    links_lacking = (gain.G1 != 0) > (sparse.csr_matrix(problem.G1) != 0)
    return links_lacking.nnz == 0


def _saved_profiles(scenario: Scenario, gain: Gain) -> Profiles:
    """Return the drives that were measured with the gain, or else those that its model implies."""
    unknown = Profiles.unknown(scenario.count, scenario.dimensions)
    if gain.drives is None and gain.model:
        return Profiles.assumed(Response.of(gain.model, scenario.count), scenario.robots.smoothing)
    profiles = None if gain.drives is None else Profiles(gain.drives.astype(float))
    if profiles is None or profiles.table.shape != unknown.table.shape:
        raise InputError(f"{scenario.gain} is damaged: its drives are not those of its robots")
    return profiles


def _fingerprint(scenario: Scenario, setup: Setup) -> int:
    """Return a number that is the same on every host that has the same scenario and files."""
    left_out = _HOST_KEYS + _FILE_KEYS
    settings = {name: value for name, value in asdict(scenario).items() if name not in left_out}
    settings["robots"]["per_process"] = None
    arrays: list[Any] = [
        setup.shape.slots,
        *sparse.find(setup.links),
        setup.world.walls.points.sum(0).round(2),
        setup.path and setup.path.times,
        setup.path and setup.path.poses,
    ]
    for entry in setup.schedule:
        arrays += [
            entry.shape and entry.shape.slots,
            entry.goal,
            entry.graph and entry.graph.links.indices,
        ]
    # Rounded, because processors differ in the last digit of a sine.
    numbers = [None if array is None else (array.round(6) + 0.0).tolist() for array in arrays]
    text = repr((settings, numbers, [entry.time for entry in setup.schedule]))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")
