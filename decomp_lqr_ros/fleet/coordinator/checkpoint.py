"""What outlasts a coordinator."""

from dataclasses import dataclass

from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Graph


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What a restarted coordinator carries on from. ``origin`` is the clock at the run's start."""

    origin: float
    time: float
    stopped: bool
    learning: bool
    version: int
    active_gain: CertifiedGain | None
    shape_name: str
    offsets: Array
    assigned: bool
    goal: Array
    progress: float | None
    cues_done: int
    profiles: Array | None = None
    measured: bool = False
    chosen: Array | None = None
    enrolled: Array | None = None
    graph: Graph | None = None
    metered: list[float] | None = None
