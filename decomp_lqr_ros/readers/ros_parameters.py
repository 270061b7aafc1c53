"""Scenario keys among ROS arguments: ``--ros-args --params-file FILE -p key:=value``."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml
from decomp_lqr_ros.readers.text import read_text
from decomp_lqr_ros.scenario.keys import KEYS, known_key

_OUR_NODES = ("coordinator", "decomp_lqr_ros", "formation")
_PARAMETERS = set(KEYS) - {"controller"}  # which runs code


def ros_parameters(arguments: Sequence[str]) -> Iterator[tuple[Path, str, Any]]:
    """Yield each key that is set as (the folder that its files count from, key, value).

    All nodes need one scenario, so all of them read the coordinator's section and the wildcards.
    Those may be meant for other nodes too, so their unknown names are passed over.
    """
    for flag, value in pairwise(arguments):
        if flag in ("-p", "--param"):
            target, _, text = value.partition(":=")
            _node, _, name = target.rpartition(":")
            if name in _PARAMETERS:
                yield Path.cwd(), name, parse_yaml(text, name)
        elif flag == "--params-file":
            yield from _from_file(value)


def _from_file(file: str) -> Iterator[tuple[Path, str, Any]]:
    path = Path(file).absolute()
    document = parse_yaml(read_text(path, MAX_BYTES), file)
    for node, section in _node_sections(document):
        is_wildcard = set(node) == {"*"}
        for name, value in _flattened(section):
            if node in _OUR_NODES or (is_wildcard and name in _PARAMETERS):
                yield path.parent, _checked_key(path, name), value


def _checked_key(path: Path, name: str) -> str:
    try:
        key = known_key(name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if key not in _PARAMETERS:
        raise InputError(f"{path}: {name} runs code, so no parameter can set it")
    return key


def _node_sections(document: Any, node: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each ``ros__parameters`` mapping, after its node's name without any namespace."""
    if not isinstance(document, dict):
        return
    for key, inner in document.items():
        if key != "ros__parameters":
            yield from _node_sections(inner, node=key.rpartition("/")[2])
        elif isinstance(inner, dict):
            yield node, inner


def _flattened(parameters: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each parameter by its dotted name. A key whose value is a mapping stays whole."""
    for key, value in parameters.items():
        name = f"{prefix}.{key}".lstrip(".")
        if isinstance(value, dict) and name not in KEYS:
            yield from _flattened(value, prefix=name)
        elif name:
            yield name, value
