"""Scenario keys among ROS arguments: ``--ros-args --params-file FILE -p key:=value``."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml
from decomp_lqr_ros.readers.text import read_text
from decomp_lqr_ros.scenario.keys import KEYS, known_key

_OURS = ("coordinator", "decomp_lqr_ros", "formation")
_PARAMETERS = set(KEYS) - {"controller"}  # which runs code


def ros_parameters(arguments: Sequence[str]) -> Iterator[tuple[Path, str, Any]]:
    """Each key with its value, and the folder that its files are relative to.

    All nodes need one scenario, so all of them read the coordinator's section and the wildcards.
    Those may be meant for other nodes too, so their unknown names are passed over.
    """
    for flag, value in pairwise(arguments):
        if flag in ("-p", "--param"):
            name, _, text = value.partition(":=")
            if (name := name.rpartition(":")[2]) in _PARAMETERS:
                yield Path.cwd(), name, parse_yaml(text, name)
        elif flag == "--params-file":
            path = Path(value).absolute()
            for node, name, item in _entries(
                parse_yaml(read_text(path, MAX_BYTES), value), "", None
            ):
                try:
                    if node in _OURS and known_key(name) not in _PARAMETERS:
                        raise InputError(f"{name} runs code, so no parameter can set it")
                    if node in _OURS or (set(node) == {"*"} and name in _PARAMETERS):
                        yield path.parent, known_key(name), item
                except InputError as error:
                    raise InputError(f"{path}: {error}") from None


def _entries(value: Any, node: str, name: str | None) -> Iterator[tuple[str, str, Any]]:
    """Every parameter under its node's last name. ``name`` is None above ``ros__parameters``."""
    if name and (name in KEYS or not isinstance(value, dict)):
        yield node, name, value
        return
    for key, item in value.items() if isinstance(value, dict) else ():
        if name is not None:
            yield from _entries(item, node, f"{name}.{key}".lstrip("."))
        elif key == "ros__parameters":
            yield from _entries(item, node, "")
        else:
            yield from _entries(item, key.rpartition("/")[2], None)
