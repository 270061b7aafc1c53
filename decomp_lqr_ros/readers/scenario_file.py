"""A scenario from its file and from ``key:=value`` arguments, and back into a file."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.formation.graphs import GRAPHS
from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.readers.ros_parameters import ros_parameters
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml
from decomp_lqr_ros.readers.text import read_text
from decomp_lqr_ros.scenario.consistency import as_in_gazebo, check_consistent
from decomp_lqr_ros.scenario.guessed_starts import (
    check_starts_confirmed,
    with_guesses_as_starts,
    with_guesses_unconfirmed,
)
from decomp_lqr_ros.scenario.keys import (
    KEYS,
    SECTIONS,
    Scenario,
    known_key,
    read_value,
    scenario_from,
)
from decomp_lqr_ros.scenario.values import is_yaml, nearest

_FILE_KEYS = {"graph": GRAPHS, "shape": SHAPES, "path": (), "gain": ()}
_TEXT_KEYS = (
    *_FILE_KEYS,
    "controller",
    "map",
    "name",
    "out",
    "host",
    "namespace",
    "robots.state_topic",
    "robots.command_topic",
)


def config_folder() -> Path:
    """The shipped scenarios: in a checkout, a colcon workspace or a pip installation."""
    for parent in Path(__file__).resolve().parents[2:]:
        for folder in (parent / "config", parent / "share/decomp_lqr_ros/config"):
            if (folder / "formation.rviz").is_file():
                return folder
    raise InputError("The package's config folder is missing; install decomp_lqr_ros again")


def settings_from(arguments: Sequence[str]) -> dict[str, Any]:
    """The settings by dotted key: ``scenario:=FILE``'s, then ``--ros-args``', then those typed."""
    given: dict[str, Any] = {}
    cut = [*arguments, "--ros-args"].index("--ros-args")
    for argument in arguments[:cut]:
        name, found, text = argument.partition(":=")
        if not found:
            hint = (
                argument.replace("=", ":=", 1).lstrip("-")
                if "=" in argument
                else f"scenario:={argument}"
            )
            split = argument.endswith((",", "]", "}"))
            advice = "Put a value with spaces in quotes" if split else f"Did you mean {hint}?"
            raise InputError(f"Expected key:=value, but found {argument!r}. {advice}")
        given["scenario" if name.lower() == "scenario" else known_key(name)] = text
    settings = _from_file(_located(given.pop("scenario"))) if "scenario" in given else {}
    for folder, name, value in ros_parameters(arguments[cut:]):
        settings |= _relative_to(folder, {name: read_value(name, value)})
    typed = {
        name: read_value(name, text if name in _TEXT_KEYS else parse_yaml(text, name))
        for name, text in given.items()
    }
    return settings | _relative_to(Path.cwd(), typed)


def load_scenario(arguments: Sequence[str], *, live: bool = False) -> Scenario:
    """The scenario that a command's arguments describe.

    A guessed start counts as the start, but is refused if ``live`` nodes are to drive real robots.
    """
    scenario = with_guesses_as_starts(scenario_from(settings_from(arguments)))
    check_consistent(scenario)
    if live:
        check_starts_confirmed(scenario)
    return as_in_gazebo(scenario) if scenario.robots.source == "gazebo" else scenario


def with_files(settings: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """The settings with ``change`` applied to the name of every input file."""

    def changed(entries: dict[str, Any]) -> dict[str, Any]:
        return entries | {
            name: change(entries[name])
            for name, builtin in _FILE_KEYS.items()
            if entries.get(name) not in (None, *builtin)
        }

    result = changed(settings)
    if is_yaml(settings.get("map")):
        result["map"] = change(settings["map"])
    source, _, name = (settings.get("controller") or "").rpartition(":")
    if source.endswith(".py"):
        result["controller"] = f"{change(source)}:{name}"
    if "schedule" in settings:
        result["schedule"] = [changed(cue) for cue in settings["schedule"]]
    return result


def as_yaml(scenario: Scenario, rename: Callable[[str], str]) -> str:
    """The scenario as a file that can be run again, on any host and into a new folder."""
    settings = with_files(asdict(with_guesses_unconfirmed(scenario)), rename)
    return dumped(settings | {"out": None, "host": "all"})


def dumped(settings: dict[str, Any]) -> str:
    """Settings as the text of a scenario file."""
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)


def _located(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    shipped = {file.stem: file for file in config_folder().glob("*.yaml")}
    if name.removesuffix(".yaml") in shipped:
        return shipped[name.removesuffix(".yaml")]
    raise InputError(
        f"There is no scenario file {name}. The shipped scenarios are "
        f"{', '.join(sorted(shipped))}.{nearest(name, shipped)}"
    )


def _from_file(path: Path) -> dict[str, Any]:
    document = _unwrapped(parse_yaml(read_text(path, MAX_BYTES), str(path)) or {})
    if not document:
        warn(f"{path} sets no key, so the defaults are used")
    settings: dict[str, Any] = {}
    try:
        if not isinstance(document, dict):
            raise InputError("a scenario must be lines of key: value")
        for name, value in _flattened(document):
            if name in settings:
                raise InputError(f"the key {name} is given twice")
            # A key with nothing after it keeps its default.
            settings[name] = KEYS[name]["default"] if value is None else read_value(name, value)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _relative_to(path.parent.absolute(), {"name": path.stem} | settings)


def _unwrapped(document: Any) -> Any:
    """The inside of a ROS parameter file's ``node: ros__parameters:``, if that is what it is."""
    inner = document
    while isinstance(inner, dict) and len(inner) == 1:
        ((name, inner),) = inner.items()
        if name == "ros__parameters":
            return inner or {}
    return document


def _flattened(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in document.items():
        if name.lower() not in SECTIONS:
            yield known_key(name), value
        elif isinstance(value, dict | None):
            yield from (
                (known_key(f"{name}.{inner}"), item) for inner, item in (value or {}).items()
            )
        else:
            keys = ", ".join(key for key in KEYS if key.startswith(f"{name.lower()}."))
            raise InputError(f"{name} is a section, with the keys {keys}")


def _relative_to(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    def placed(name: str) -> str:
        return str(folder / os.path.expanduser(name))

    settings = with_files(settings, placed)
    return settings | {"out": placed(settings["out"])} if settings.get("out") else settings
