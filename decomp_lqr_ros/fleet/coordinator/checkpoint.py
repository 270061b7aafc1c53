"""What outlasts a coordinator."""

from dataclasses import dataclass

from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What a restarted coordinator carries on from. ``origin`` is the clock at the run's start."""

    origin: float
    time: float
    stopped: bool
    learning: bool
    version: int
    in_force: CertifiedGain | None
    shape_name: str
    offsets: Array
    assigned: bool
    goal: Array
    progress: float | None
    cues_done: int
    profiles: Array | None = None
    measured: bool = False
