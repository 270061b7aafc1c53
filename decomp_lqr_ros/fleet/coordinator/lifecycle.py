"""Whether the fleet runs at all: waiting, stopped, taking off or landing. It knows no gain."""

from enum import Enum, auto

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.robots.flight import LOW
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.setup import Setup


class Activity(Enum):
    """What the fleet as a whole is doing."""

    WAITING = auto()  # some robots are not heard yet
    RUNNING = auto()  # tuning and guidance are in charge
    STOPPED = auto()  # the robots brake and hold
    TAKING_OFF = auto()  # the drones rise, or hold their height
    LANDING = auto()  # the drones come down, and stay there


_MODES = {
    Activity.WAITING: Mode.WAIT,
    Activity.RUNNING: None,
    Activity.STOPPED: Mode.STOP,
    Activity.TAKING_OFF: Mode.TAKE_OFF,
    Activity.LANDING: Mode.LAND,
}
_ENDING = "The run ends, so the drones land"


class Lifecycle:
    """The state machine for stopping, starting, taking off and landing.

    Attributes:
        activity: What the fleet is doing.
        starts: The number of calls of ``start``, by which agents notice a new one.
        duration_is_over: Whether the scenario's duration is over.
        halted_because: Why the fleet was stopped with no command, or empty.
    """

    def __init__(self, setup: Setup, events: EventLog, stopped: bool) -> None:
        self._setup = setup
        self._events = events
        self.activity = Activity.WAITING
        self.starts = 0
        self.duration_is_over = False
        self.halted_because = ""
        self._stop_is_pending = stopped  # a stop that came before the robots were heard
        self._ended = False
        self._landed = False
        self._none_aloft = False
        self._flight_command: Command | None = None

    @property
    def mode(self) -> Mode | None:
        """The mode that is imposed on the agents, or None if tuning chooses it."""
        return _MODES[self.activity]

    @property
    def stopped(self) -> bool:
        """Whether a stop is active."""
        return self.activity is Activity.STOPPED or self._stop_is_pending

    @property
    def landed(self) -> bool:
        """Whether drones were told to land, and are down."""
        return self.activity is Activity.LANDING and self._landed

    @property
    def finished(self) -> bool:
        """Whether the duration is over or ``end`` was called, and no drone is known to fly."""
        if not self._ending:
            return False
        if not self._setup.takes_off or self.activity is Activity.WAITING:
            return True
        return self.activity is Activity.LANDING and self._none_aloft

    @property
    def why_not_running(self) -> str:
        """What rules a command out and what to do about it, or nothing while the fleet runs."""
        if self.stopped:
            return "The fleet is stopped. Use start to go on"
        return {
            Activity.WAITING: "The fleet is not ready. Wait until its robots are heard",
            Activity.TAKING_OFF: "Wait until the drones are up",
            Activity.LANDING: "The drones are landing or have landed. Use takeoff to go on",
        }.get(self.activity, "")

    @property
    def why_no_stop(self) -> str:
        """What rules a stop out, or nothing."""
        if self.landed:
            return "The drones have landed"
        return _ENDING if self._setup.takes_off and self._ending else ""

    @property
    def why_no_takeoff(self) -> str:
        """What rules a take-off out, or nothing."""
        if self._ending:
            return _ENDING
        if self.activity is not Activity.LANDING:
            return self.why_not_running or "The drones have not landed"
        return ""

    def stop(self, command: Command) -> None:
        """Brake every robot and hold it."""
        if reason := self.why_no_stop:
            command.refuse(reason)
        else:
            if self.activity is Activity.WAITING:
                self._stop_is_pending = True
            else:
                self._change(Activity.STOPPED)
            self._events.record("stopped", "Stopped; call formation/start to go on")
            command.succeed()

    def halt(self, reason: str) -> None:
        """Stop the fleet for this ``reason``, with no command."""
        self._change(Activity.STOPPED)
        self.halted_because = reason
        self._events.warn(f"{reason}. The fleet is stopped; call formation/start to go on")

    def start(self, command: Command) -> None:
        """End a stop. The ``command`` is refused during a landing, and otherwise left open."""
        self.starts += 1
        if self.activity is Activity.LANDING:
            command.refuse(self.why_not_running)
        elif self.stopped:
            self._events.record("started", "Started")
            self._stop_is_pending = False
            if self.activity is Activity.STOPPED:
                self._start_running()

    def land(self, command: Command) -> None:
        """Land the drones."""
        if self.activity is Activity.WAITING:
            command.refuse(self.why_not_running)
            return
        self._land("Landing; call formation/takeoff to go on")
        self._await_flight(command)

    def take_off(self, command: Command) -> None:
        """Take off again, with the active gain."""
        if reason := self.why_no_takeoff:
            command.refuse(reason)
        else:
            self._start_running()
            self._await_flight(command)

    def end(self) -> None:
        """End the run now, with a landing if the robots fly."""
        self._ended = True

    def update(self, snapshot: Snapshot, failed: bool) -> None:
        """Move on by a tick. Drones land if the fleet has ``failed`` to get a gain."""
        if not snapshot.begun:
            return
        self.duration_is_over = 0 < self._setup.duration <= snapshot.time
        if self.activity is Activity.WAITING:
            self._begin(snapshot)
        if self._setup.takes_off:
            self._fly(snapshot, failed)

    @property
    def _ending(self) -> bool:
        return self.duration_is_over or self._ended

    def _begin(self, snapshot: Snapshot) -> None:
        """Leave ``WAITING``. A stop or a landing that the agents remember carries on."""
        if self._stop_is_pending or snapshot.reports.stopped:
            self._stop_is_pending = False
            self._change(Activity.STOPPED)
        else:
            self._start_running()
        if snapshot.reports.flights & {Flight.DESCENDING, Flight.DOWN}:
            self._land("Landing; call formation/takeoff to go on")

    def _fly(self, snapshot: Snapshot, failed: bool) -> None:
        """Advance the drones' take-off or landing, or begin one that is needed."""
        flights = snapshot.reports.flights
        if self._ending:
            self._land("Landing, to end the run. A second Ctrl-C quits at once")
        elif self.activity is Activity.TAKING_OFF:
            if flights == {Flight.UP} and snapshot.active.any():
                self._conclude_flight()
                self._change(Activity.RUNNING)
        elif self.activity is Activity.RUNNING:
            floor = self._setup.world.arena[-1, 0]
            if failed:
                self._land("Landing, since there is no gain")
            elif (snapshot.positions[snapshot.rejoined, 2] < floor + LOW).any():
                self._start_running()
            elif flights & {Flight.DESCENDING, Flight.DOWN}:
                self._land("Landing, as some drones are already")
        self._none_aloft = flights <= {Flight.DOWN}
        was_down = self.landed
        self._landed = snapshot.reports.landed and self.activity is Activity.LANDING
        if self.landed:
            self._conclude_flight()
            if not was_down:
                self._events.record("landed", "The drones have landed")

    def _start_running(self) -> None:
        if self._setup.takes_off:
            self._change(Activity.TAKING_OFF)
            self._events.record("takeoff", "Taking off")
        else:
            self._change(Activity.RUNNING)

    def _land(self, why: str) -> None:
        if self.activity is not Activity.LANDING:
            self._change(Activity.LANDING)
            self._events.record("landing", why)

    def _change(self, activity: Activity) -> None:
        """Change to ``activity``, and give up any take-off or landing that this cuts short."""
        self.activity = activity
        self.halted_because = ""
        if self._flight_command:
            now = activity.name.lower().replace("_", " ")
            self._flight_command.give_up(f"The fleet is {now} now")
            self._flight_command = None

    def _await_flight(self, command: Command) -> None:
        if self._flight_command:
            self._flight_command.cancel("It was asked for again")
        self._flight_command = command

    def _conclude_flight(self) -> None:
        if self._flight_command:
            self._flight_command.succeed()
            self._flight_command = None
