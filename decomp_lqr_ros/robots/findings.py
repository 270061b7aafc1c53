"""What agents find wrong with a robot. The cause is a type, and the words are for people."""

from dataclasses import dataclass
from enum import Enum


class Cause(Enum):
    """The reason why a robot is reported."""

    # Mistakes in the set-up. The fleet does not move until they are put right.
    BACKWARDS = "backwards"
    SWAPPED_AXES = "swapped axes"
    COMMAND_FRAME = "command frame"
    ASKEW = "askew"
    Y_UP = "y up"
    YAW_AXIS = "yaw axis"
    NO_START = "no start"
    NO_MOTION = "no motion"
    TOO_LATE = "too late"
    CAR_LIKE = "car-like"
    # Mistakes that the controller works around. The fleet carries on.
    ZERO_TWIST = "zero twist"
    TWIST_FRAME = "twist frame"
    WRONG_TWIST = "wrong twist"
    CLOCK = "clock"
    COARSE = "coarse"
    FORWARDS = "forwards"
    FLOOR = "floor"
    DEAD_SECTOR = "dead sector"
    # A drone that does not rise, and is waited for.
    GROUNDED = "grounded"
    # A robot whose lidar does not show where it is to go, and that is waited for.
    BLIND = "blind"
    # A sensor fault. That robot stops, and the others carry on.
    JUMPED = "jumped"
    STILL = "still"
    STRAYS = "strays"
    OPPOSED = "opposed"
    DRIVEN = "driven"
    IMPOSSIBLE = "impossible"
    MISSING = "missing"


BAD_TWIST = (Cause.ZERO_TWIST, Cause.TWIST_FRAME, Cause.WRONG_TWIST)
"""The causes for which velocities are derived from the poses."""

SETTLED = (*BAD_TWIST, Cause.CLOCK, Cause.COARSE, Cause.FORWARDS, Cause.FLOOR, Cause.DEAD_SECTOR)
"""The mistakes that the controller works around."""

FALSE_POSES = (Cause.JUMPED, Cause.OPPOSED, Cause.IMPOSSIBLE, Cause.MISSING)
"""The faults that ``formation/start`` does not end."""

SENSOR_FAULTS = (*FALSE_POSES, Cause.STILL, Cause.STRAYS, Cause.DRIVEN)
"""The faults that stop one robot, while the others carry on."""


@dataclass(frozen=True)
class Finding:
    """A report on the robot with this index. ``text`` names it, the evidence and the remedy."""

    robot: int
    cause: Cause
    text: str

    @property
    def fatal(self) -> bool:
        """Whether it is a mistake that the fleet cannot run with."""
        return self.cause not in (*SETTLED, *SENSOR_FAULTS, Cause.GROUNDED, Cause.BLIND)
