"""One run of a sweep, in whichever process gets it."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.scenario.object_name import ObjectName
from decomp_lqr_ros.script.recording import Recording, with_duration
from decomp_lqr_ros.sweep.plan import Variant
from decomp_lqr_ros.views.console import summarise_run

Figures = dict[str, Any]
"""The single values of a run's summary."""


def failed(reason: str) -> Figures:
    """Return the figures of a run that failed before it had a summary."""
    return {"outcome": "failed", "failure": reason}


def figures_of(variant: Variant, seed: int) -> Figures:
    """Simulate a ``variant``. Whatever goes wrong is the run's ``failure``."""
    if variant.mistake:
        return failed(variant.mistake)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            summary = _summary(Path(name), variant, seed)
        except DecompLqrError as error:
            return failed(str(error))
        except Exception as error:
            return failed(f"The simulation raised {error!r}")
    return {key: value for key, value in summary.items() if not isinstance(value, list | dict)}


def _summary(folder: Path, variant: Variant, seed: int) -> dict[str, Any]:
    for name, content in variant.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    scenario = load_scenario([f"scenario:={folder / 'scenario.yaml'}"])
    scenario = replace(with_duration(scenario), seed=seed, out=str(folder / "run"))
    if variant.controller and Path(ObjectName.parse(variant.controller).source).is_file():
        scenario = replace(scenario, controller=variant.controller)  # with the files beside it
    run = Recording(scenario)
    coordinator = run.simulation.coordinator
    while not (coordinator.lifecycle.finished or coordinator.lifecycle.halted_because):
        run.step()
    _, summary = summarise_run(run.writer, scenario, run.setup, coordinator, finished=True)
    return summary
