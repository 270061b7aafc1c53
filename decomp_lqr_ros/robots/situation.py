"""What a ``Kind`` gets in each tick: the robots' situation, and the inputs that are wanted."""

from dataclasses import dataclass
from enum import IntEnum

from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.safety.barrier import Traffic

_MOST_SLACK = 0.04  # m


def slack_for(scatter: Array) -> Array:
    """Return the extra metres by which a robot may rest off its slot, for a pose with this σ."""
    return scatter.clip(max=_MOST_SLACK)


class Mode(IntEnum):
    """What the coordinator orders the agents to do."""

    WAIT = 0
    PROBE = 1
    TRACK = 2
    BRAKE = 3
    STOP = 4
    FINISH = 5
    MEASURE = 6
    TAKE_OFF = 7
    LAND = 8


class Flight(IntEnum):
    """How far some drones are with the order to take off or to land."""

    NONE = 0
    UP = 1
    DESCENDING = 2
    DOWN = 3


@dataclass(frozen=True, eq=False)
class Situation:
    """The state of one kind's R robots in a tick.

    Attributes:
        mode: The coordinator's last order.
        hears_coordinator: Whether that order is still valid, since the coordinator is heard.
        steered: Whether a gain steers. A neighbour-only gain does so without the coordinator.
        active: The mask of the robots that the coordinator lets move.
        healthy: The mask of the healthy robots, which report and have no sensor fault.
        seen: The mask of the robots that have ever reported.
        x: The states now, ``(R, 2d)``.
        ahead: The states that are predicted for when this tick's input acts, ``(R, 2d)``.
        heading: The headings at that time, ``(R,)`` in rad.
        disturbance: The disturbance to cancel, ``(R, d)`` in the input's units.
        unexplained: The summed motion ``(R, d + 1)`` that the model missed, as in ``Estimator``.
        stalled: The mask of the robots whose fault is that they did not move.
        driven: The mask of the robots that something else moves.
        reported_heading: The headings ``(R,)`` as the sensors give them, even during a fault.
        scatter: The standard deviation of each position, ``(R,)`` in m.
        traffic: The other robots.
        walls: The known obstacles.
    """

    mode: Mode
    hears_coordinator: bool
    steered: bool
    active: Array
    healthy: Array
    seen: Array
    x: Array
    ahead: Array
    heading: Array
    disturbance: Array
    unexplained: Array
    stalled: Array
    driven: Array
    reported_heading: Array
    scatter: Array
    traffic: Traffic
    walls: Walls


@dataclass(frozen=True, eq=False)
class Wanted:
    """What the controller asks of one kind's R robots in a tick.

    Attributes:
        u: The inputs, ``(R, d)``.
        off_reference: The mask of the robots that are far off their reference.
        probing: Whether the inputs hold the probing signal.
        bend: The turn rate of each robot's reference in rad/s, or None while no gain steers.
        overruled: The mask of the robots whose input the kind has set. They get it even if they
            are not calibrated.
        landing: The mask of the drones that may reach the floor.
        look: The angle in rad by which each robot must turn for its lidar to cover its path, or
            NaN if it need not.
        bearings: The direction in which each robot goes next. One with no input turns to it.
    """

    u: Array
    off_reference: Array
    probing: bool = False
    bend: Array | None = None
    overruled: Array | bool = False
    landing: Array | bool = False
    look: Array | None = None
    bearings: Array | None = None
