"""YAML from users: no code, no duplicate keys, and limits on size, nesting and aliases."""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from decomp_lqr_ros.errors import InputError

MAX_BYTES = 2**20
MAX_DEPTH = 12
MAX_VALUES = 300_000  # after aliases are expanded
MAX_CHARACTERS = 10_000_000  # after aliases are expanded

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def parse_yaml(text: str, where: str) -> Any:
    """Return lists, mappings and text, with None for an empty value.

    Scalars stay text, so that each key's own reader decides what ``1e-3``, ``no`` or ``010`` mean.
    """
    documents = parse_yaml_documents(text, where)
    if len(documents) > 1:
        raise InputError(
            f"{where} has {len(documents)} YAML documents, and must have one. "
            "Remove the --- between them"
        )
    return documents[0] if documents else None


def parse_yaml_documents(text: str, where: str) -> list[Any]:
    """Return each document between lines of ``---`` that is not empty, as ``parse_yaml`` does."""
    # Text that was copied from a web page may be indented with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|:\xa0", lambda found: found[0].replace("\xa0", " "), text)
    try:
        _check_size(text, where)
        nodes = list(yaml.compose_all(text, _LOADER))
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(text, where, error) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{where}: not valid YAML: {' '.join(str(error).split())}") from None
    budget = _Budget()
    documents = [_plain(node, where, 0, budget) for node in nodes]
    return [document for document in documents if document is not None]


def _syntax_error(text: str, where: str, error: yaml.MarkedYAMLError) -> InputError:
    cause = f"not valid YAML: {error.problem}"
    mark = error.problem_mark
    if not mark:
        return InputError(f"{where}: {cause}")
    lines = text.split("\n")
    if mark.line < len(lines) and re.match(r" *\t", lines[mark.line]):
        cause += ". Indent with spaces, not tabs"
    return InputError(f"{where}, line {mark.line + 1}: {cause}")


@dataclass
class _Budget:
    """How many more values and characters the expanded documents may have."""

    values: int = MAX_VALUES
    characters: int = MAX_CHARACTERS


def _check_size(text: str, where: str) -> None:
    """Refuse what is too deep or too long, before a tree is built of it."""
    depth = 0
    values = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        if isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if isinstance(event, yaml.NodeEvent):
            values += 1
        if depth > MAX_DEPTH:
            raise _error(where, event, f"it is nested more than {MAX_DEPTH} deep")
        if values > MAX_VALUES:
            raise _error(where, event, f"it has more than the limit of {MAX_VALUES:,} values")


def _plain(node: yaml.Node, where: str, depth: int, budget: _Budget) -> Any:
    """Return a node as lists, dictionaries and text, and take its size from the ``budget``."""
    budget.values -= 1
    if isinstance(node, yaml.ScalarNode):
        budget.characters -= len(node.value)
    elif isinstance(node, yaml.MappingNode):
        budget.characters -= sum(len(key.value) for key, _ in node.value)
    if min(budget.values, budget.characters) < 0 or depth > MAX_DEPTH:
        limits = f"{MAX_VALUES:,} values, {MAX_CHARACTERS:,} characters and {MAX_DEPTH} levels"
        raise _error(where, node, f"its aliases expand too far; the limits are {limits}")
    if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
        raise _error(where, node, f"the tag {node.tag} is not allowed")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, where, depth + 1, budget) for item in node.value]
    merged: dict[str, Any] = {}
    found: dict[str, Any] = {}
    for key, item in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _error(where, key, "a key must be a word; put text with braces in quotes")
        if key.value in found:
            raise _error(where, key, f"the key {key.value} is given twice")
        value = _plain(item, where, depth + 1, budget)
        if key.value == "<<" and isinstance(value, dict):
            merged |= value
        else:
            found[key.value] = value
    return merged | found


def _error(where: str, at: Any, cause: str) -> InputError:
    return InputError(f"{where}, line {at.start_mark.line + 1}: {cause}")
