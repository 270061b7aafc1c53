"""Sorts a scenario's robots into their kinds."""

from collections import defaultdict

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Kind, Spec
from decomp_lqr_ros.robots.kinds import kind_for
from decomp_lqr_ros.scenario.keys import Scenario

Groups = tuple[tuple[type[Kind], Spec], ...]
"""Each kind of a fleet, with what the scenario says of its robots."""


def groups_of(scenario: Scenario) -> Groups:
    """Return the kinds of the robots. Raises ``InputError`` for a robot that is of no kind."""
    robots = scenario.robots
    control = scenario.control
    names = scenario.names
    members = defaultdict(list)
    settings = [robots.of(name) for name in names]
    for robot, own in enumerate(settings):
        try:
            kind = kind_for(own.drive, own.command, scenario.altitude is not None)
            if not (own.reverse or kind.turns_round):
                raise InputError("robots.reverse false needs robots.drive differential")
        except InputError as error:
            whose = "" if own is robots else f"In robots.each.{names[robot]}: "
            raise InputError(f"{whose}{error}") from None
        members[kind].append(robot)
    whole = Spec(
        members=np.arange(len(names)),
        names=np.array(names),
        max_speed=np.array([scenario.max_speed(name) for name in names]),
        has_twist=np.array([own.state == "odometry" for own in settings]),
        reverses=np.array([own.reverse for own in settings]),
        period=1 / scenario.rate,
        dimensions=scenario.dimensions,
        max_force=control.max_force,
        max_turn_rate=robots.max_turn_rate,
        radii=np.array(scenario.radii[: len(names)]),
        look_ahead=robots.look_ahead or 0.0,
        smoothing=robots.smoothing,
        command_frame=robots.command_frame,
        twist_frame=robots.twist_frame,
        altitude=scenario.altitude,
        floor=scenario.floor,
        shape_tolerance=control.shape_tolerance,
    )
    for kind in members:
        if reason := kind.refusal(whole):
            raise InputError(reason)
    return tuple((kind, whole.part(np.array(rows))) for kind, rows in members.items())


def wheeled_robots(groups: Groups) -> Array:
    """Return the mask ``(N,)`` of the fleet's robots that take twists and do not fly."""
    wheeled = np.zeros(sum(len(spec.members) for _, spec in groups), bool)
    for kind, spec in groups:
        wheeled[spec.members] = "twist" in kind.takes and not kind.takes_off
    return wheeled
