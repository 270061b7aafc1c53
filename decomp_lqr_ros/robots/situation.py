"""What a robot's kind is told in each tick, and what it is asked for."""

from dataclasses import dataclass
from enum import IntEnum

from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.safety.barrier import Traffic

_MOST_SLACK = 0.04  # m


def slack_for(scatter: Array) -> Array:
    """How much further from its slot a robot may rest, for a pose with this standard deviation."""
    return scatter.clip(max=_MOST_SLACK)


class Mode(IntEnum):
    """What the agents are to do."""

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
    """What some agents' drones have done about the order to take off or to land."""

    NONE = 0
    UP = 1
    DESCENDING = 2
    DOWN = 3


@dataclass(frozen=True, eq=False)
class Situation:
    """The last ``mode`` that the coordinator gave, and whether the robots are still ``led`` by it.

    With a neighbour-only gain they stay ``steered`` without it. A robot is ``active`` if the
    coordinator lets it move, ``fit`` if it is heard and has no sensor fault, and ``seen`` once it
    has reported. ``x`` is its state now, and ``ahead`` and ``heading`` are for when an input acts.
    The ``disturbance`` is the part that is to be cancelled, in the input's units, and
    ``unexplained`` is as in ``Estimator``. A robot is ``stalled`` if its fault is that it
    did not move, and ``driven`` if something else moves it. Its ``reported_heading`` follows the
    sensor even then. Its position may be off by its ``scatter``.
    """

    mode: Mode
    led: bool
    steered: bool
    active: Array
    fit: Array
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
    """The inputs ``u``, and the robots that are far ``astray`` from their reference.

    ``bend`` is the reference's turn rate, and None while no gain steers. Robots that their kind
    has ``overruled`` get their input even with no calibration, and ``landing`` ones may reach the
    floor. A robot that must ``look`` where it is to go turns by that angle, which is else NaN.
    One that has no input turns to its one of any ``bearings``, where it is to go next.
    """

    u: Array
    astray: Array
    probing: bool = False
    bend: Array | None = None
    overruled: Array | bool = False
    landing: Array | bool = False
    look: Array | None = None
    bearings: Array | None = None
