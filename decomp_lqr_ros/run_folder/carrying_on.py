"""Carries on a run that was cut off, as by a reboot of the coordinator's computer."""

import fcntl
import os
from pathlib import Path

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint, write_checkpoint
from decomp_lqr_ros.run_folder.summary import read_summary
from decomp_lqr_ros.scenario.setup import Setup


def lock(folder: Path) -> int:
    """Take the folder for this process, until it ends or closes the descriptor that is returned."""
    with writing(f"in {folder}"):
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"out: the run in {folder} is still going. End it, or choose another"
        ) from None
    return descriptor


def carry_on(out: str | None, setup: Setup) -> Path | None:
    """Return the folder ``out``, ready to go on at rest, if it holds a run that was cut off.

    Raises ``InputError`` if that run is still going, or has another scenario than ``setup``.
    """
    if not out or not Path(out).is_dir():
        return None
    folder = Path(out)
    checkpoint = read_checkpoint(folder)
    if not checkpoint:
        return None
    summary = read_summary(folder)
    if summary and not summary.get("cut_off"):
        return None
    descriptor = lock(folder)
    try:
        scenario = folder / "scenario.yaml"
        if resolve(load_scenario([f"scenario:={scenario}"])).fingerprint != setup.fingerprint:
            raise InputError(
                f"out: {folder} holds a run that was cut off, with another scenario. To carry it "
                f"on, give scenario:={scenario}. For a new run, choose another folder"
            )
        write_checkpoint(folder, checkpoint.at_rest(setup.robots.source == "external"))
        with writing(f"in {folder}"):
            (folder / "summary.json").unlink(missing_ok=True)  # the whole run gets a new one
    finally:
        os.close(descriptor)
    return folder
