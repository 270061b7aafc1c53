"""The key ``guessed_start``: a start that serves a rehearsal, and that real robots never drive on.

In a loaded scenario, a robot whose start is unconfirmed has the guess as its ``start`` too, so the
rest of the package needs only that key.
"""

from dataclasses import replace
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.scenario.keys import Scenario

GUESSED_START = "guessed_start"


def with_guesses_as_starts(scenario: Scenario) -> Scenario:
    """Return the scenario with each guess as the start, unless the robot has a start too."""
    each = {}
    for name, settings in scenario.robots.each.items():
        if "start" in settings:
            each[name] = _without(settings, GUESSED_START)
        elif GUESSED_START in settings:
            each[name] = settings | {"start": settings[GUESSED_START]}
        else:
            each[name] = settings
    return replace(scenario, robots=replace(scenario.robots, each=each))


def with_guesses_unconfirmed(scenario: Scenario) -> Scenario:
    """Return a loaded scenario as it is to be saved, so that saving it confirms no guess."""
    each = {
        name: _without(settings, "start") if GUESSED_START in settings else settings
        for name, settings in scenario.robots.each.items()
    }
    return replace(scenario, robots=replace(scenario.robots, each=each))


def check_starts_confirmed(scenario: Scenario) -> None:
    """Refuse a loaded scenario that would drive real robots on a guess, unless one is alone."""
    alone = scenario.count == 1 and not scenario.leader
    if scenario.robots.source != "external" or alone:
        return
    guessed = [name for name, settings in scenario.robots.each.items() if GUESSED_START in settings]
    if guessed:
        raise InputError(
            f"The start of {', '.join(guessed)} is only a guess, and robots that stand elsewhere "
            f"may collide. In robots.each, check each {GUESSED_START} against where the robot "
            "stands, correct it if need be, and rename the key to start. To rehearse on the "
            "guess, use decomp-lqr simulate or add robots.source:=builtin"
        )


def _without(settings: dict[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != key}
