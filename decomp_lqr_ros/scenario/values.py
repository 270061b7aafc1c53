"""Readers for a scenario's values as people type them.

A reader returns the value in its plain form, or raises ``ValueError`` saying what would be right.
Some functions here are readers, and the others make one from their arguments.
"""

import difflib
import math
import re
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from decomp_lqr_ros.scenario.object_name import ObjectName

Reader = Callable[[Any], Any]

_LARGEST = 1e9  # the bound of a number that has no other
_NAME = re.compile(r"(?!.*__)[A-Za-z_][A-Za-z0-9_]{0,99}")
_RESERVED_NAME = re.compile(r"coordinator|formation|learner_\d+")
NAME_RULE = "ROS names have letters, digits and single underscores, and start with no digit"


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a hint at the known word that was probably meant, or an empty string."""
    spelled = {each.lower(): each for each in known}
    endings = [each for each in spelled if each.endswith(f".{word.lower().rpartition('.')[2]}")]
    close = difflib.get_close_matches(word.lower(), spelled, 1, 0.8) or endings
    close = close or difflib.get_close_matches(word.lower(), spelled, 1)
    return f" Did you mean {spelled[close[0]]}?" if close else ""


def number(low: float = -_LARGEST, high: float = _LARGEST, *, above: bool = False) -> Reader:
    """Make a reader of a number from ``low``, or ``above`` it, to ``high``."""

    def read(value: Any) -> float:
        try:
            found = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            found = math.nan
        if not low <= found <= high or (above and found == low):
            rule = "it must be a number"
            if above:
                rule += f" above {low:g}"
            elif low > -_LARGEST:
                rule += f" from {low:g}"
            if high < _LARGEST or found > high:
                rule += f" up to {high:g}"
            raise ValueError(rule)
        return found

    return read


def whole(low: int, high: int) -> Reader:
    """Make a reader of a whole number from ``low`` to ``high``."""

    def read(value: Any) -> int:
        with suppress(ValueError):
            found = number(low, high)(value)
            if found.is_integer():
                return int(found)
        raise ValueError(f"it must be a whole number from {low} to {high}")

    return read


def choice(*choices: str, synonyms: dict[str, str] | None = None) -> Reader:
    """Make a reader of one of ``choices``, in any letter case."""

    def read(value: Any) -> str:
        word = str(value).strip().lower()
        word = (synonyms or {}).get(word, word)
        if word not in choices:
            raise ValueError(f"the choices are {', '.join(choices)}")
        return word

    return read


TRUTHS = dict.fromkeys(("yes", "on", "1"), "true") | dict.fromkeys(("no", "off", "0"), "false")


def truth(value: Any) -> bool:
    """Read true or false, in their usual spellings."""
    return bool(choice("true", "false", synonyms=TRUTHS)(value) == "true")


def view(value: Any) -> int | str:
    """Read auto, true, false or a port."""
    for reader in (choice("auto", "true", "false", synonyms=TRUTHS), whole(1024, 65535)):
        with suppress(ValueError):
            return reader(value)
    raise ValueError("it must be auto, true, false, or a port from 1024 to 65535")


def text(value: Any) -> str:
    """Read a single word or path."""
    if value is None or isinstance(value, list | dict) or not str(value) or "\0" in str(value):
        raise ValueError("it must be a name or a path")
    return str(value)


def named_object(value: Any) -> str:
    """``file.py:name`` or ``module:name``."""
    if not ObjectName.parse(text(value)).is_valid:
        raise ValueError("it must be file.py:name or module:name, as in my_law.py:pd")
    return str(value)


def choice_or_file(*choices: str) -> Reader:
    """Make a reader of one of ``choices``; anything else is taken for a file."""

    def read(value: Any) -> str:
        word = text(value)
        return word.strip().lower() if word.strip().lower() in choices else word

    return read


def optional(reader: Reader) -> Reader:
    """Make a reader of a value, or nothing."""
    return lambda value: None if str(value).lower() in ("none", "null", "") else reader(value)


def automatic(reader: Reader) -> Reader:
    """Make a reader of a value, or ``auto``."""
    return lambda value: "auto" if str(value).strip().lower() == "auto" else reader(value)


def name(value: Any) -> str:
    """Read a name that ROS accepts for a node."""
    if not isinstance(value, str) or not _NAME.fullmatch(value):
        raise ValueError(f"{reprlib.repr(value)} is no valid name: {NAME_RULE}")
    return value


def topic(value: Any) -> str:
    """Read a topic or namespace, in which ``{agent}`` stands for the robot's name."""
    for part in text(value).replace("{agent}", "agent").removeprefix("/").split("/"):
        name(part)
    return str(value)


def frame(value: Any) -> str:
    """Read a tf frame, and drop any leading slash."""
    return text(text(value).lstrip("/"))


def is_yaml(value: str | None) -> bool:
    """Return whether a value names a YAML file."""
    return str(value).lower().endswith((".yaml", ".yml"))


def topic_or_yaml(value: Any) -> str:
    """Read a topic, or the path of a YAML file."""
    try:
        return text(value) if is_yaml(value) else topic(value)
    except ValueError:
        raise ValueError("it must be a topic, or a map's .yaml file (not its image)") from None


def listed(reader: Reader, *lengths: int) -> Reader:
    """Make a reader of a list of values. Text with commas, or a single value, counts as a list."""

    def read(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            items = [word.strip() for word in value.split(",")]
        elif isinstance(value, list | tuple):
            items = list(value)
        else:
            items = [] if value is None else [value]
        if lengths and len(items) not in lengths:
            raise ValueError(f"it must be a list of {' or '.join(map(str, lengths))} values")
        return tuple(reader(item) for item in items)

    return read


def weights(value: Any) -> Any:
    """Read a number, a diagonal or a matrix."""
    try:
        if not isinstance(value, list | tuple) and "," not in str(value):
            return number()(value)
        if isinstance(value, str) or not any(isinstance(row, list | tuple) for row in value):
            return listed(number())(value)
        return listed(listed(number(), len(value)))(value)
    except ValueError:
        raise ValueError("it must be a finite number, a diagonal or a square matrix") from None


def entry(*required: str, **readers: Reader) -> Reader:
    """Make a reader of a mapping with the given keys, of which some are ``required``."""

    def read(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"each entry must be a mapping with the keys {', '.join(readers)}")
        found = {}
        for typed_key, item in value.items():
            key = str(typed_key).lower()
            if key not in readers:
                hint = nearest(key, readers)
                raise ValueError(f"{key} is none of the keys {', '.join(readers)}.{hint}")
            try:
                found[key] = readers[key](item)
            except ValueError as error:
                raise ValueError(f"in {key}, {error}") from None
        if missing := [key for key in required if key not in found]:
            raise ValueError(f"each entry needs {' and '.join(missing)}")
        return found

    return read


def by_name(reader: Reader) -> Reader:
    """Make a reader of a mapping from names of the user's choice to values."""

    def read(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict | None):
            raise ValueError("it must be a mapping from names to values")
        return {text(key): reader(item) for key, item in (value or {}).items()}

    return read


def agents(value: Any) -> int | tuple[str, ...]:
    """Read a count, or a list of different names."""
    if not isinstance(value, list | tuple) and "," not in str(value):
        try:
            return int(whole(1, 10**9)(value))
        except ValueError:
            raise ValueError("it must be a count of at least 1, or a list of names") from None
    names: tuple[str, ...] = listed(name)(value)
    if not names:
        raise ValueError("it must name at least one agent")
    if repeated := [each for each, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{repeated[0]} is named twice")
    if taken := [each for each in names if _RESERVED_NAME.fullmatch(each)]:
        raise ValueError(f"the name {taken[0]} is taken by the fleet's own nodes")
    return tuple(names)
