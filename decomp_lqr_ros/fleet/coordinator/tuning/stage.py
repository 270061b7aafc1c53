"""The stages of tuning, and what tuning puts out at each tick and keeps across a restart.

    a saved gain:  CHECKING ──────────────────────────┐
                      │ refused, or for other robots  ↓
    otherwise:     CALIBRATING ──→ PROBING ⇄───── TRACKING
                      └──→ FAILED ←──┘

A pause, such as a stop, leaves the stage as it is. What was under way begins again after it.
"""

from dataclasses import dataclass
from enum import Enum, auto

from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.linear_agents import LinearAgents
from decomp_lqr_ros.fleet.coordinator.tuning.newcomers import Cohort
from decomp_lqr_ros.fleet.messages import Broadcast, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.setup import Graph, Setup


class Stage(Enum):
    """How far the fleet is with its gain."""

    CHECKING = auto()  # the saved gain is being checked
    CALIBRATING = auto()  # no gain is active
    PROBING = auto()  # under the active gain, if there is one
    TRACKING = auto()  # the active gain steers
    FAILED = auto()  # there is no gain, and the robots brake and hold


MODES = {
    Stage.CHECKING: Mode.TRACK,
    Stage.CALIBRATING: Mode.MEASURE,
    Stage.PROBING: Mode.PROBE,
    Stage.TRACKING: Mode.TRACK,
    Stage.FAILED: Mode.BRAKE,
}
"""The agents' mode in each stage, unless the lifecycle overrules it."""


@dataclass(frozen=True, eq=False)
class TuningMemory:
    """What tuning keeps across a restart.

    Attributes:
        learning: Whether calibration or probing was unfinished.
        version: The last gain's number.
        gain: The active gain, if any.
        profiles: The table of the robots' calibration.
        measured: Whether the profiles were measured, and not assumed from a model.
        graph: The graph that has replaced the scenario's, if any.
    """

    learning: bool
    version: int
    gain: CertifiedGain | None
    profiles: Array | None
    measured: bool
    graph: Graph | None


@dataclass(frozen=True, eq=False)
class Tuned:
    """What tuning puts out at one tick.

    Attributes:
        stage: How far the fleet is with its gain.
        failure: Why there is no gain, or empty.
        awaited: What learning is waiting for, or empty.
        epoch: The number of the calibration that the agents are to run.
        cohort: The newcomers that are being commissioned, if any.
        setup: The scenario, with the present graph and with any scaled cost.
        profiles: Each robot's calibration.
        gain: The active gain, if any.
        version: That gain's number.
        gain_status: A status message on which gain is active.
        refusal: Why the last candidate gain was not sent, or empty.
        stuck: The mask of the robots that probing has not moved.
        response: The input gains and dampings of the active gain's models.
        robot_limits: Each robot's values ``(N, 4)`` for the fields of ``MotionLimits``.
        agents: The robots as linear agents, for a user's control law.
        samples: New data for each learner.
        broadcast: A gain that the agents have not been sent yet.
    """

    stage: Stage
    failure: str
    awaited: str
    epoch: int
    cohort: Cohort | None
    setup: Setup
    profiles: Profiles
    gain: CertifiedGain | None
    version: int
    gain_status: str
    refusal: str
    stuck: Array
    response: Response | None
    robot_limits: Array | None
    agents: LinearAgents | None
    samples: list[Samples]
    broadcast: Broadcast | None
