"""The coordinator's view of the run: for display, for the record, and for a restart."""

from dataclasses import dataclass

from decomp_lqr_ros.fleet.reviews import Approved
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class Status:
    """One tick. ``error`` is the RMS distance from the slots and ``worst`` the largest.

    ``phase`` is waiting, learning, forming, moving, holding, stopped or failed.
    """

    time: float
    phase: str
    detail: str
    cost: float
    error: float
    worst: float
    closest: float
    delay: float
    delivered: float
    version: int
    positions: Array
    slots: Array
    forces: Array
    active: Array


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What a restarted coordinator carries on from. ``origin`` is the clock at the run's start."""

    origin: float
    time: float
    stopped: bool
    learning: bool
    version: int
    in_force: Approved | None
    shape_name: str
    offsets: Array
    assigned: bool
    goal: Array
    progress: float | None
    cues_done: int
