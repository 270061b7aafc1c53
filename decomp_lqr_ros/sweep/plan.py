"""The runs of a sweep: every combination of the varied keys, on the same seeds."""

import hashlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

from decomp_lqr_ros.errors import DecompLqrError, InputError
from decomp_lqr_ros.readers.scenario_file import load_scenario, settings_from, with_files
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.scenario.keys import known_key
from decomp_lqr_ros.version import __version__

MOST_RUNS = 100_000

_NOT_VARIED = ("seed", "out")
_TOKEN = re.compile(r"""[\[{]|[\]}]|,|"[^"]*"|'[^']*'|[^\[\]{},"']+|.""")
"""A bracket, a comma, a quoted text, or the text between those."""


@dataclass(frozen=True, eq=False)
class Variant:
    """One combination of ``values``, by key and as they were typed.

    ``files`` are its scenario and inputs by name, so a worker on another machine needs no others.
    ``controller`` is where any law was found here. One that cannot be run has a ``mistake``.
    """

    values: dict[str, str]
    files: dict[str, bytes]
    controller: str | None = None
    mistake: str = ""

    @cached_property
    def digest(self) -> str:
        """A hash that changes with the scenario, any of its files, and the package's version."""
        content = repr((__version__, sorted(self.files.items()), self.mistake))
        return hashlib.sha256(content.encode()).hexdigest()[:16]


def varied_keys(options: Sequence[str]) -> dict[str, list[str]]:
    """Return the values of each key, from options like ``key=a,b``."""
    varied: dict[str, list[str]] = {}
    for option in options:
        name, found, text = option.partition("=")
        name = name.strip().removesuffix(":")
        values = list(dict.fromkeys(filter(None, _split(text))))
        if not (found and values):
            raise InputError(f"--vary takes key=a,b, but is {option!r}")
        key = "scenario" if name.lower() == "scenario" else known_key(name)
        if key in _NOT_VARIED:
            raise InputError(f"{key} cannot be varied. Use --seeds N, and one out for the sweep")
        if key in varied:
            raise InputError(f"--vary {key} is given twice. List its values in one option")
        varied[key] = values
    return varied


def variants_of(arguments: Sequence[str], varied: dict[str, list[str]]) -> list[Variant]:
    """Return every combination of the ``varied`` values, on top of the other ``arguments``.

    Raises ``InputError`` for a value that is wrong by itself, or if no combination can run.
    """
    combinations = [dict(zip(varied, each, strict=True)) for each in product(*varied.values())]
    variants = [_variant(arguments, values) for values in combinations]
    if all(variant.mistake for variant in variants):
        raise InputError(variants[0].mistake)
    return variants


def _variant(arguments: Sequence[str], values: dict[str, str]) -> Variant:
    words = [*arguments, *(f"{key}:={value}" for key, value in values.items())]
    with_files(settings_from(words), _existing)
    with tempfile.TemporaryDirectory() as name:
        try:
            scenario = load_scenario(words)
            folder = create_run_folder(replace(scenario, out=name, seed=0))
        except DecompLqrError as error:
            return Variant(values, {}, mistake=str(error))
        paths = filter(Path.is_file, folder.rglob("*"))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    return Variant(values, files, scenario.controller)


def _existing(file: str) -> str:
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}")
    return file


def _split(text: str) -> list[str]:
    """Split a list of values at the commas that are outside brackets and quotes."""
    values = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]
