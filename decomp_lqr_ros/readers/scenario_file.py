"""A scenario from its file and from ``key:=value`` arguments, and back into a file."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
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
from decomp_lqr_ros.scenario.object_name import ObjectName
from decomp_lqr_ros.scenario.values import is_yaml, nearest

_FILE_KEYS = {"graph": GRAPHS, "shape": SHAPES, "path": (), "gain": ()}
"""The keys that name a file, each with the built-in values that name none."""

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
"""The keys whose typed value is taken as it is, and not parsed as YAML."""


def config_folder() -> Path:
    """Return the shipped scenarios' folder, in a checkout or a colcon or pip installation."""
    for parent in Path(__file__).resolve().parents[2:]:
        for folder in (parent / "config", parent / "share/decomp_lqr_ros/config"):
            if (folder / "formation.rviz").is_file():
                return folder
    raise InputError("The package's config folder is missing; install decomp_lqr_ros again")


def settings_from(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the settings by dotted key.

    Those of ``scenario:=FILE`` give way to those after ``--ros-args``, and both to those typed.
    """
    ros_start = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    texts = dict(map(_key_and_text, arguments[:ros_start]))
    settings = _from_file(_located(texts.pop("scenario"))) if "scenario" in texts else {}
    for folder, name, value in ros_parameters(arguments[ros_start:]):
        settings |= _relative_to(folder, {name: read_value(name, value)})
    typed = {
        name: read_value(name, text if name in _TEXT_KEYS else parse_yaml(text, name))
        for name, text in texts.items()
    }
    return settings | _relative_to(Path.cwd(), typed)


def load_scenario(arguments: Sequence[str], *, live: bool = False) -> Scenario:
    """Return the scenario that a command's arguments describe.

    A guessed start counts as the start, but is refused if ``live`` nodes are to drive real robots.
    """
    scenario = with_guesses_as_starts(scenario_from(settings_from(arguments)))
    check_consistent(scenario)
    if live:
        check_starts_confirmed(scenario)
    return as_in_gazebo(scenario) if scenario.robots.source == "gazebo" else scenario


def with_files(settings: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Return the settings with ``change`` applied to the name of every input file."""

    def changed(entries: dict[str, Any]) -> dict[str, Any]:
        return entries | {
            name: change(entries[name])
            for name, builtin in _FILE_KEYS.items()
            if entries.get(name) not in (None, *builtin)
        }

    result = changed(settings)
    if is_yaml(settings.get("map")):
        result["map"] = change(settings["map"])
    law = ObjectName.parse(settings.get("controller") or "")
    if law.is_in_file:
        result["controller"] = str(replace(law, source=change(law.source)))
    if "schedule" in settings:
        result["schedule"] = [changed(entry) for entry in settings["schedule"]]
    return result


def as_yaml(scenario: Scenario, rename: Callable[[str], str]) -> str:
    """Return the scenario as a file that can be run again, on any host and into a new folder."""
    settings = with_files(asdict(with_guesses_unconfirmed(scenario)), rename)
    return dumped(settings | {"out": None, "host": "all"})


def dumped(settings: dict[str, Any]) -> str:
    """Return settings as the text of a scenario file."""
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)


def _key_and_text(argument: str) -> tuple[str, str]:
    """Split ``key:=value``. Anything else is refused, with what was probably meant."""
    name, separator, text = argument.partition(":=")
    if separator:
        key = "scenario" if name.lower() == "scenario" else known_key(name)
        return key, text
    if argument.endswith((",", "]", "}")):
        advice = "Put a value with spaces in quotes"
    elif "=" in argument:
        advice = f"Did you mean {argument.replace('=', ':=', 1).lstrip('-')}?"
    else:
        advice = f"Did you mean scenario:={argument}?"
    raise InputError(f"Expected key:=value, but found {argument!r}. {advice}")


def _located(name: str) -> Path:
    """Return the scenario file with this path, or else the shipped scenario with this name."""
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
    """Return what a ROS parameter file has under ``ros__parameters``, or any other document."""
    inner = document
    while isinstance(inner, dict) and len(inner) == 1:
        ((name, inner),) = inner.items()
        if name == "ros__parameters":
            return inner or {}
    return document


def _flattened(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its value, also those inside a section."""
    for name, value in document.items():
        if name.lower() not in SECTIONS:
            yield known_key(name), value
        elif isinstance(value, dict | None):
            for inner, item in (value or {}).items():
                yield known_key(f"{name}.{inner}"), item
        else:
            keys = ", ".join(key for key in KEYS if key.startswith(f"{name.lower()}."))
            raise InputError(f"{name} is a section, with the keys {keys}")


def _relative_to(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with their input files and ``out`` counted from ``folder``."""

    def placed(name: str) -> str:
        return str(folder / os.path.expanduser(name))

    settings = with_files(settings, placed)
    if settings.get("out"):
        settings["out"] = placed(settings["out"])
    return settings
