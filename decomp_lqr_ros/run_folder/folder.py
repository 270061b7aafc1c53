"""Makes a run folder, and never over an earlier run."""

import os
import shutil
import time
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.archive import replacing
from decomp_lqr_ros.readers.map_file import map_settings
from decomp_lqr_ros.readers.scenario_file import as_yaml, dumped
from decomp_lqr_ros.scenario.keys import Scenario


def check_free(out: str | None) -> None:
    """Refuse an ``out`` that already holds something."""
    try:
        taken = out and os.path.lexists(out) and (not os.path.isdir(out) or os.listdir(out))
    except OSError as error:
        raise InputError(f"Cannot use the run folder {out}: {error.strerror}") from None
    if taken:
        raise InputError(
            f"out: {out} already exists and is not an empty folder. Choose another, or remove it"
        )


def create_run_folder(scenario: Scenario) -> Path:
    """Make and return a folder with the resolved scenario, and copies of all its files."""
    check_free(scenario.out)
    try:
        folder = Path(scenario.out) if scenario.out else _new_folder(Path("runs").absolute())
        folder.mkdir(parents=True, exist_ok=True)
        text = as_yaml(scenario, lambda source: _copied(Path(source), folder, scenario.map))
        (folder / "scenario.yaml").write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or scenario.out}: {error.strerror}"
        ) from None
    return folder


def record_cost(folder: Path, Q0: Any, R0: Any) -> None:
    """Put the weights that were used into the scenario, in place of ``auto``."""
    path = folder / "scenario.yaml"
    settings = yaml.safe_load(path.read_text(encoding="utf-8"))
    used = {"Q0": Q0, "R0": R0}
    settings["cost"] |= {
        name: value for name, value in used.items() if settings["cost"][name] == "auto"
    }
    with replacing(path) as file:
        file.write(dumped(settings).encode())


def gain_path(folder: Path, version: int) -> Path:
    """Return the file in which the gain of this ``version`` is kept."""
    return folder / "gains" / f"{version:04d}.npz"


def _new_folder(parent: Path) -> Path:
    """Make and return a folder that is named by the time, with a number if that is taken."""
    name = time.strftime("%Y%m%d-%H%M%S")
    for k in count(1):
        folder = parent / (name if k == 1 else f"{name}-{k}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            if not parent.is_dir():
                raise
    return folder


def _copied(source: Path, folder: Path, map_file: str | None) -> str:
    """Copy an input file into the run ``folder``, and return its path from there.

    Files of the same name go into numbered folders. The ``map_file`` takes its image along.
    """
    names = (Path("inputs", str(k) if k else "", source.name) for k in count())
    name = next(name for name in names if not (folder / name).exists())
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    if map_file and source == Path(map_file):
        settings = map_settings(source)
        image = folder / _copied(source.parent / settings["image"], folder, None)
        settings["image"] = os.path.relpath(image, (folder / name).parent)
        (folder / name).write_text(dumped(settings), encoding="utf-8")
    else:
        shutil.copyfile(source, folder / name)
    return str(name)
