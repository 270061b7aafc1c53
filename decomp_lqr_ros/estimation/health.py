"""A robot's health: every state, and all that changes it. Nothing else stops a robot for a fault.

A robot that is silent keeps its state, and is not driven until it reports again.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

import numpy as np

from decomp_lqr_ros.estimation.evidence import BRIDGED, Evidence
from decomp_lqr_ros.lqr.matrices import Array


class State(IntEnum):
    """The states of health. Tracks and checkpoints hold these numbers, so they never change."""

    UNSEEN = 0  # no pose has come yet
    HEALTHY = 1
    RETRYING = 2  # drives again after a fault, and has yet to show that its pose follows
    BRIDGING_JUMP = 3  # its pose has only just jumped, which may be a glitch
    BRIDGING_FREEZE = 4  # its pose has only just frozen
    JUMPED = 5  # its pose is off, and may still show the true motion
    JUMPED_AND_FALSE = 6  # its pose is off, and does not follow the commands either
    FROZEN = 7  # its pose repeats: the sensor is stuck, or the robot is
    UNRESPONSIVE = 8  # its pose changes, but does not follow the commands
    FALSE_MOTION = 9  # its pose moves against the commands
    DRIVEN = 10  # something else moves it
    MISSING = 11  # teammates' lidars see nothing where its pose has it
    STUCK = 12  # probing has not moved it, though a disturbance seemed to explain that


class Event(Enum):
    """What can happen to a robot."""

    # The tests on its poses.
    REPORTS = auto()  # a pose has come
    JUMPS = auto()
    STEPS = auto()
    FREEZES = auto()
    THAWS = auto()  # a frozen pose moves on from where it stood
    LAGS = auto()  # the pose has ignored the commands for a moment
    IGNORES = auto()  # it has done so for longer than a gust lasts
    OPPOSES = auto()  # it moves against them
    FOLLOWS = auto()  # it has come a step as commanded
    WANDERS_OFF = auto()  # it moves although the robot is commanded to stand
    AGREES = auto()  # it is where dead reckoning has the robot
    KEEPS_AGREEING = auto()
    LASTS = auto()  # the state has outlasted a glitch
    # The robot's kind, the coordinator and the user.
    TURNS = auto()  # it has passed a test turn
    MISSED = auto()  # lidars find its place vacant
    SIGHTED = auto()  # they find it there
    STICKS = auto()  # probing has not moved it
    RECALIBRATE = auto()  # its model is withdrawn
    START = auto()
    ACCEPT = auto()
    INITIAL_POSE = auto()


class Source(Enum):
    """Which estimate says where a robot is."""

    SENSOR = auto()  # dead reckoning is reset to it whenever the tests are quiet
    BOTH = auto()  # the sensor, though the others also avoid where dead reckoning has the robot
    RECKONING = auto()  # dead reckoning, though the others also avoid the reported place


@dataclass(frozen=True)
class Row:
    """What holds for a robot in one state.

    Attributes:
        drives: Whether it may drive.
        source: Where it is taken to be.
        shows_motion: Whether its sensor shows its true motion, even if not its true position.
        next: The state that each event leads to.
    """

    drives: bool
    source: Source
    shows_motion: bool
    next: dict[Event, State]


# Transitions that several states share.
_ACCEPTED = {Event.ACCEPT: State.HEALTHY, Event.INITIAL_POSE: State.HEALTHY}
_RETRIED = {
    Event.START: State.RETRYING,
    Event.RECALIBRATE: State.RETRYING,
    Event.ACCEPT: State.RETRYING,
    Event.INITIAL_POSE: State.HEALTHY,
    Event.TURNS: State.RETRYING,
}
_ALARMS = {
    Event.JUMPS: State.BRIDGING_JUMP,
    Event.FREEZES: State.BRIDGING_FREEZE,
    Event.OPPOSES: State.FALSE_MOTION,
    Event.IGNORES: State.UNRESPONSIVE,
}

# fmt: off
TABLE = {
    State.UNSEEN: Row(False, Source.SENSOR, True, {
        Event.REPORTS: State.HEALTHY,
    }),
    State.HEALTHY: Row(True, Source.SENSOR, True, _ALARMS | {
        Event.MISSED: State.MISSING,
        Event.STICKS: State.STUCK,
    }),
    State.RETRYING: Row(True, Source.BOTH, True, _ALARMS | _ACCEPTED | {
        Event.FOLLOWS: State.HEALTHY,
        Event.AGREES: State.HEALTHY,
    }),
    State.BRIDGING_JUMP: Row(True, Source.RECKONING, False, {
        Event.AGREES: State.HEALTHY,
        Event.INITIAL_POSE: State.HEALTHY,
        Event.LAGS: State.JUMPED_AND_FALSE,
        Event.LASTS: State.JUMPED,
    }),
    State.BRIDGING_FREEZE: Row(True, Source.RECKONING, False, {
        Event.AGREES: State.HEALTHY,
        Event.THAWS: State.HEALTHY,
        Event.INITIAL_POSE: State.HEALTHY,
        Event.JUMPS: State.JUMPED,
        Event.LASTS: State.FROZEN,
    }),
    State.JUMPED: Row(False, Source.RECKONING, True, _ACCEPTED | {
        Event.KEEPS_AGREEING: State.HEALTHY,
        Event.LAGS: State.JUMPED_AND_FALSE,
    }),
    State.JUMPED_AND_FALSE: Row(False, Source.RECKONING, False, _ACCEPTED | {
        Event.KEEPS_AGREEING: State.HEALTHY,
        Event.STEPS: State.JUMPED,
    }),
    State.FROZEN: Row(False, Source.RECKONING, False, _RETRIED | {
        Event.KEEPS_AGREEING: State.HEALTHY,
        Event.THAWS: State.RETRYING,
        Event.JUMPS: State.JUMPED,
        Event.WANDERS_OFF: State.DRIVEN,
    }),
    State.UNRESPONSIVE: Row(False, Source.BOTH, True, _RETRIED | {
        Event.KEEPS_AGREEING: State.HEALTHY,
        Event.JUMPS: State.JUMPED,
        Event.OPPOSES: State.FALSE_MOTION,
        Event.WANDERS_OFF: State.DRIVEN,
    }),
    State.FALSE_MOTION: Row(False, Source.RECKONING, False, _ACCEPTED | {
        Event.KEEPS_AGREEING: State.HEALTHY,
        Event.RECALIBRATE: State.RETRYING,
        Event.JUMPS: State.JUMPED,
        Event.WANDERS_OFF: State.DRIVEN,
    }),
    State.DRIVEN: Row(False, Source.SENSOR, True, _ACCEPTED | {
        Event.TURNS: State.HEALTHY,
        Event.START: State.HEALTHY,
        Event.RECALIBRATE: State.HEALTHY,
        Event.JUMPS: State.JUMPED,
    }),
    State.MISSING: Row(False, Source.SENSOR, True, _ACCEPTED | {
        Event.SIGHTED: State.HEALTHY,
        Event.JUMPS: State.JUMPED,
    }),
    State.STUCK: Row(False, Source.SENSOR, True, _ACCEPTED | {
        Event.START: State.HEALTHY,
        Event.RECALIBRATE: State.HEALTHY,
        Event.JUMPS: State.JUMPED,
    }),
}
"""An event that a state does not list changes nothing."""
# fmt: on

# The table as arrays, which are indexed by the state.
_ROWS = [TABLE[state] for state in State]
_NEXT = {
    event: np.array([TABLE[state].next.get(event, state) for state in State]) for event in Event
}
_DRIVES = np.array([row.drives for row in _ROWS])
_STOPPED = ~_DRIVES & (np.arange(len(State)) != State.UNSEEN)
_TRUSTED = np.array([row.source is Source.SENSOR for row in _ROWS])
_RECKONED = np.array([row.source is Source.RECKONING for row in _ROWS])
_SHOWS_MOTION = np.array([row.shows_motion for row in _ROWS])
_HEALTHY = np.array([state is State.HEALTHY for state in State])
_SEEN = np.array([state is not State.UNSEEN for state in State])
_DRIVEN = np.array([state is State.DRIVEN for state in State])
_STALLED = np.array([state in (State.UNRESPONSIVE, State.FROZEN) for state in State])


class Health:
    """Holds the ``state (R,)`` of each robot. Every property is a mask ``(R,)`` of the robots."""

    def __init__(self, count: int) -> None:
        self.state = np.full(count, int(State.UNSEEN))
        self._time_in_state = np.zeros(count)  # s
        self._since_alarm = np.zeros(count)  # s since the robot last failed a test
        self._agreeing = np.zeros(count, bool)

    @property
    def drives(self) -> Array:
        """The robots that may drive, as long as they report."""
        return _DRIVES[self.state]

    @property
    def stopped(self) -> Array:
        """The robots that are stopped for a fault."""
        return _STOPPED[self.state]

    @property
    def trusted(self) -> Array:
        """The robots that are where their sensors say, and nowhere else."""
        return _TRUSTED[self.state]

    @property
    def reckoned(self) -> Array:
        """The robots that are taken to be where dead reckoning has them."""
        return _RECKONED[self.state]

    @property
    def driven(self) -> Array:
        """The robots that something else moves."""
        return _DRIVEN[self.state]

    @property
    def stalled(self) -> Array:
        """The robots whose fault is that they did not move."""
        return _STALLED[self.state]

    @property
    def seen(self) -> Array:
        """The robots of which a pose has come."""
        return _SEEN[self.state]

    @property
    def shows_motion(self) -> Array:
        """The robots whose sensors show their true motion, and have done so for a moment."""
        return _TRUSTED[self.state] | (_SHOWS_MOTION[self.state] & (self._since_alarm > BRIDGED))

    def apply(self, event: Event, robots: Array) -> None:
        """Let ``event`` happen to some ``robots``, which are a mask or rows."""
        before = self.state.copy()
        self.state[robots] = _NEXT[event][self.state[robots]]
        self._time_in_state[self.state != before] = 0

    def update(self, rows: Array, seconds: Array, evidence: Evidence) -> None:
        """Apply the events in the ``evidence`` on one pose of each row, ``seconds (k,)`` on."""
        self._time_in_state[rows] += seconds
        self._since_alarm[rows] += seconds
        alarm = evidence.jumped | evidence.frozen | evidence.ignores | evidence.opposes
        if not alarm.any() and _HEALTHY[self.state[rows]].all():
            self._agreeing[rows] = False
            return
        suspect = ~self.trusted[rows]
        alarm |= self.reckoned[rows] & (evidence.stepped | evidence.lags)
        self._since_alarm[rows[alarm]] = 0
        returned = suspect & evidence.returned
        near = evidence.near & ~evidence.repeated
        # A step decides anew whether the pose agrees. Otherwise agreement lasts until an alarm.
        still_agreeing = (self._agreeing[rows] | near) & ~alarm
        agreeing = np.where(evidence.stepped, returned, still_agreeing)
        self._agreeing[rows] = agreeing & suspect
        # A pose that repeats after a fault is still that fault.
        fresh = ~(evidence.repeated & suspect & ~self.drives[rows])
        self.apply(Event.REPORTS, rows)
        for event, happens in (
            (Event.STEPS, evidence.stepped & ~returned),
            (Event.LAGS, evidence.lags & ~evidence.repeated),
            (Event.JUMPS, evidence.jumped & ~returned),
            (Event.FREEZES, evidence.frozen),
            (Event.OPPOSES, evidence.opposes & fresh),
            (Event.IGNORES, evidence.ignores & fresh),
            (Event.THAWS, evidence.thawed),
            (Event.FOLLOWS, evidence.follows),
            (Event.WANDERS_OFF, evidence.wanders_off),
            (Event.AGREES, agreeing),
            (Event.KEEPS_AGREEING, agreeing & (self._since_alarm[rows] > BRIDGED)),
        ):
            self.apply(event, rows[happens])
        self.apply(Event.LASTS, rows[self._time_in_state[rows] > BRIDGED - 1e-6])
