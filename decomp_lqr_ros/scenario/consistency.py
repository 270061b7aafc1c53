"""Checks of scenario keys against each other, made before any node starts."""

from dataclasses import replace

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.lqr.limits import check_agents
from decomp_lqr_ros.scenario.groups import groups_of
from decomp_lqr_ros.scenario.guessed_starts import GUESSED_START
from decomp_lqr_ros.scenario.keys import Robots, Scenario
from decomp_lqr_ros.scenario.values import is_yaml, nearest

MAX_AGENTS = 20_000
"""The largest fleet that a scenario may have. The library's neighbour-only gain has no limit."""

MAX_SCHEDULED = 2_000_000
"""The limit on the number of agents times that of the schedule's shapes and graphs."""

_MAX_COMPLETE = 2000  # agents on a complete graph


def check_consistent(scenario: Scenario) -> None:
    """Refuse keys that are each valid but do not go together."""
    _check_size(scenario)
    _check_robots(scenario)
    _check_world(scenario)
    _check_leader(scenario)
    if scenario.quorum != "all" and int(scenario.quorum) > scenario.count:
        raise InputError(f"quorum is {scenario.quorum}, but there are {scenario.count} agents")
    _check_control(scenario)
    _check_plant(scenario)
    _check_names(scenario)


def as_in_gazebo(scenario: Scenario) -> Scenario:
    """Return the scenario with Gazebo's clock and frames, whatever it says of the real robots'.

    Gazebo's true poses stand in for tf.
    """
    robots = scenario.robots
    if scenario.hosts:
        raise InputError("Gazebo and its fleet run on one host, so hosts must be empty")
    if scenario.dimensions == 3 and scenario.altitude is None:
        raise InputError("In Gazebo, dimensions 3 is for drones, which need an altitude")
    by_tf = [name for name in (*scenario.names, *robots.each) if robots.of(name).state == "tf"]
    each = robots.each | {
        name: robots.each.get(name, {}) | {"state": "pose", "state_topic": f"{name}/pose"}
        for name in by_tf
    }
    robots = replace(robots, each=each, twist_frame="body", command_frame="body")
    return replace(scenario, robots=robots, use_sim_time=True)


def _check_size(scenario: Scenario) -> None:
    if scenario.control.hops is None:
        check_agents(scenario.count, "The exact gain")
    if scenario.count > MAX_AGENTS:
        raise TooLargeError(
            f"A scenario is limited to {MAX_AGENTS} agents, and this one has {scenario.count}. "
            "For larger fleets call solve or learn with hops from Python"
        )
    changes = sum(len(entry.keys() & {"shape", "graph"}) for entry in scenario.schedule)
    if changes * scenario.count > MAX_SCHEDULED:
        raise TooLargeError(
            f"schedule has {changes:,} shapes and graphs, and with {scenario.count:,} agents the "
            f"limit is {MAX_SCHEDULED // scenario.count:,}. A script with Fleet has no such limit"
        )
    graphs = {scenario.graph, *(entry.get("graph") for entry in scenario.schedule)}
    if "complete" in graphs and scenario.count > _MAX_COMPLETE:
        raise TooLargeError(
            f"graph complete is limited to {_MAX_COMPLETE} agents; choose a sparse graph"
        )


def _check_leader(scenario: Scenario) -> None:
    if scenario.leader in scenario.names:
        raise InputError(f"leader {scenario.leader} is one of the agents; leave it out of those")
    if scenario.leader and (scenario.path or any("goal" in entry for entry in scenario.schedule)):
        raise InputError("A fleet with a leader takes no path, and no goal in its schedule")
    if scenario.plant.leader and not scenario.leader:
        raise InputError("plant.leader needs the key leader, with its name")


def _check_world(scenario: Scenario) -> None:
    arena = scenario.arena or ()
    if len(arena) > 2 * scenario.dimensions:
        raise InputError("arena has zmin and zmax, but dimensions is 2")
    for axis, low, high in zip("xyz", arena[::2], arena[1::2], strict=False):
        if low >= high:
            order = "The order is [xmin, xmax, ymin, ymax]"
            raise InputError(f"arena has {axis}min {low:g} and {axis}max {high:g}. {order}")
    altitude = scenario.altitude
    if altitude is not None and arena[4:]:
        floor, ceiling = arena[4:]
        if not floor + 0.4 <= altitude <= ceiling - 0.3:
            raise InputError("altitude must be 0.4 m above the arena's zmin, and 0.3 m below zmax")
    plant = scenario.plant
    for key, entries in (("obstacles", scenario.obstacles), ("plant.obstacles", plant.obstacles)):
        for k, each in enumerate(entries, 1):
            is_polygon = len(each) == 1 and len(each.get("points", ())) > 1
            if set(each) != {"centre", "radius"} and not is_polygon:
                raise InputError(f"{key}: entry {k} needs centre and radius, or two or more points")
    if not all(each["points"] for each in plant.walkers):
        raise InputError("plant.walkers: each entry needs at least one point")
    if plant.lidar is not None and scenario.dimensions == 3:
        raise InputError("plant.lidar needs dimensions 2")


def _check_robots(scenario: Scenario) -> None:
    robots = scenario.robots
    if robots.source == "mujoco":
        _check_mujoco(scenario)
    identifications = {kind.identification for kind, _ in groups_of(scenario)}
    if len(identifications) > 1 and (
        scenario.control.hops is not None or not scenario.learning.refine
    ):
        raise InputError(
            "Robots that take forces and robots that take twists share no model, so a fleet of "
            "both needs learning.refine true and control.hops none"
        )
    for key in ("state_topic", "command_topic"):
        if "{agent}" not in (getattr(robots, key) or "{agent}") and scenario.count > 1:
            raise InputError(f"robots.{key} must contain {{agent}}, or all robots would share it")


def _check_mujoco(scenario: Scenario) -> None:
    robots = scenario.robots
    defaults = Robots()
    for key in ("state", "command", "drive", "twist_frame", "state_topic", "command_topic"):
        if getattr(robots, key) != getattr(defaults, key):
            raise InputError(f"robots.{key} is not for robots.source mujoco")
    if any(set(settings) - {"start", GUESSED_START} for settings in robots.each.values()):
        raise InputError("With robots.source mujoco, robots.each takes only start")
    if scenario.dimensions == 3:
        raise InputError("The MuJoCo robots need dimensions 2")


def _check_control(scenario: Scenario) -> None:
    learning = scenario.learning
    modal_regression = learning.method == "regression" and learning.data == "modal"
    if scenario.control.hops is not None and not modal_regression:
        raise InputError("control.hops needs learning.method regression and learning.data modal")
    if learning.method == "none" and not scenario.gain:
        raise InputError("learning.method none needs a gain to keep: set gain to its file")
    walled = scenario.obstacles or scenario.arena or is_yaml(scenario.map)
    if scenario.control.reference == "step" and (walled or scenario.leader):
        raise InputError("control.reference step plans no way, so it takes no walls and no leader")
    if scenario.control.reference == "step" and scenario.control.shape_tolerance:
        raise InputError("control.reference step plans no way, so it keeps no shape_tolerance")


def _check_plant(scenario: Scenario) -> None:
    plant = scenario.plant
    every, lasting = plant.stalls
    if lasting >= every > 0:
        raise InputError("plant.stalls is [every, lasting], and a stall must end before the next")
    if len(plant.push) > scenario.dimensions:
        raise InputError("plant.push has three components, but dimensions is 2")
    states = (scenario.robots.of(name).state for name in scenario.names)
    if plant.localiser == "separate" and any(state != "pose" for state in states):
        raise InputError("plant.localiser separate needs robots.state pose")


def _check_names(scenario: Scenario) -> None:
    """Refuse a key that names a robot which is not in the fleet."""
    names = scenario.names
    plant = scenario.plant
    mentioned = {
        "plant.reversed": plant.reversed,
        "plant.changes": [name for change in plant.changes for name in change["agents"]],
        "plant.faults": [name for fault in plant.faults for name in fault["agents"]],
        "robots.each": set(scenario.robots.each) - {scenario.leader},
    }
    for key, used in mentioned.items():
        if unknown := sorted(set(used) - set(names)):
            hint = nearest(unknown[0], names)
            raise InputError(f"{key} names {unknown[0]}, which is not one of the agents.{hint}")
