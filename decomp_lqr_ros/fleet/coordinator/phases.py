"""The coordinator's state machine: its phases, and the one table of transitions between them."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

from decomp_lqr_ros.fleet.coordinator.training import Training
from decomp_lqr_ros.robots.situation import Mode


class Trigger(Enum):
    """What moves the coordinator from one phase to another."""

    READY = auto()  # every agent is heard
    MEASURE = auto()  # nothing is known of the robots, or what was known is wrong
    RECOGNISE = auto()  # the drones were measured, and are those of the saved gain
    LEARN = auto()  # a gain is needed, or a new one is asked for
    TRACK = auto()  # the active gain is the one to keep
    FAIL = auto()
    STOP = auto()
    START = auto()
    TAKE_OFF = auto()
    AIRBORNE = auto()  # every drone is at its height
    LAND = auto()


@dataclass(frozen=True, eq=False)
class Change:
    """A trigger, its reason in words, and the robots that it bars from getting any input."""

    trigger: Trigger
    reason: str = ""
    barred: tuple[int, ...] = ()


@dataclass(eq=False)
class Phase:
    """``mode`` is what the agents are told in this phase."""

    mode: ClassVar[Mode]


class Waiting(Phase):
    """Some agents are not heard yet."""

    mode = Mode.WAIT


class WaitingStopped(Phase):
    """A stop came before all agents were heard."""

    mode = Mode.WAIT


@dataclass(eq=False)
class Starting(Phase):
    """The saved gain, if there is one, is being checked. Otherwise ``pending`` follows at once."""

    mode = Mode.TRACK
    pending: Change | None


@dataclass(eq=False)
class Measuring(Phase):
    """The agents run the calibration ``epoch``. No gain is active."""

    mode = Mode.MEASURE
    epoch: int
    began: float


@dataclass(eq=False)
class Probing(Phase):
    """The robots probe, under the active gain if there is one."""

    mode = Mode.PROBE
    training: Training


class Tracking(Phase):
    """The active gain steers."""

    mode = Mode.TRACK


@dataclass(eq=False)
class Failed(Phase):
    """No gain was learned, for the reason in ``failure``. The robots brake and hold."""

    mode = Mode.BRAKE
    failure: Change


@dataclass(eq=False)
class Stopped(Phase):
    """The robots brake and hold. ``pending`` is what a start takes up again."""

    mode = Mode.STOP
    pending: Change | None


@dataclass(eq=False)
class TakingOff(Phase):
    """The drones rise, or hold their height. ``pending`` is what follows."""

    mode = Mode.TAKE_OFF
    pending: Change | None


@dataclass(eq=False)
class Landing(Phase):
    """The drones come down, and stay there. ``pending`` is what a take-off takes up again."""

    mode = Mode.LAND
    pending: Change | None


_UNDER_WAY = (Starting, Measuring, Probing, Tracking, Failed)

TRANSITIONS: dict[tuple[type[Phase], Trigger], type[Phase]] = {
    (Waiting, Trigger.READY): Starting,
    (Waiting, Trigger.STOP): WaitingStopped,
    (WaitingStopped, Trigger.START): Waiting,
    (WaitingStopped, Trigger.READY): Stopped,
    (Starting, Trigger.TRACK): Tracking,
    (Starting, Trigger.FAIL): Failed,
    (Measuring, Trigger.FAIL): Failed,
    (Measuring, Trigger.RECOGNISE): Starting,
    (Probing, Trigger.TRACK): Tracking,
    (Probing, Trigger.FAIL): Failed,
    **{(phase, Trigger.MEASURE): Measuring for phase in _UNDER_WAY},
    **{(phase, Trigger.LEARN): Probing for phase in _UNDER_WAY},
    **{(phase, Trigger.STOP): Stopped for phase in _UNDER_WAY},
    (Stopped, Trigger.START): Starting,
    **{(phase, Trigger.LAND): Landing for phase in (*_UNDER_WAY, Stopped, TakingOff)},
    **{(phase, Trigger.TAKE_OFF): TakingOff for phase in (*_UNDER_WAY, Landing)},
    **{(phase, Trigger.STOP): Stopped for phase in (TakingOff, Landing)},
    (TakingOff, Trigger.AIRBORNE): Starting,
}
"""A trigger that is not listed for a phase changes nothing."""
