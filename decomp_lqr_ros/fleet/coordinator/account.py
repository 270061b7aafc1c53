"""The one account of what came of the last command, for the page, scripts and the journal."""

from collections.abc import Callable

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.tasks import State, Task

_AWAITED = {
    "waiting": "the robots are heard",
    "learning": "the gain is learned",
    "stopped": "you start the fleet again",
    "rising": "the drones are up",
    **dict.fromkeys(("landing", "landed"), "you have the drones take off"),
}
"""The phases in which nothing leads the fleet, and what ends each."""
_MILESTONES = {"holding": "formed", "moving": "formed", "landed": "landed"}
_NEWS = {"formed": "The fleet has formed", "landed": "The drones have landed"}


class Account:
    """Follows the ``latest`` task, which is ``what`` was asked for, until another is."""

    def __init__(self, events: EventLog) -> None:
        self._events, self.what, self.latest = events, "", Task(State.DONE)
        self._steers, self._phase, self._told, self._reached = False, "waiting", ("", ""), ""
        self._watched: list[Callable[[str], bool]] = []

    @property
    def outcome(self) -> tuple[str, str]:
        """Pending, under way, done, refused or given up, and the reason if there is one."""
        task = self.latest
        if task.state is State.UNDER_WAY and self._steers and self._phase in _AWAITED:
            return "pending", f"It takes effect once {_AWAITED[self._phase]}"
        return task.state.value, task.reason

    @property
    def words(self) -> str:
        """The command and its outcome, or nothing before the first."""
        state, reason = self.outcome
        return f"{self.what}: {state}" + f". {reason}" * bool(reason) if self.what else ""

    def note(self, what: str, task: Task, steers: bool = False) -> Task:
        """Make this the latest. One that ``steers`` the formation waits for some phases to end."""
        self.what, self.latest, self._steers = what, task, steers
        self._tell()
        return task

    def watch(self, concludes: Callable[[str], bool]) -> None:
        """Call ``concludes`` with the phase at each tick, until it says that it has."""
        self._watched.append(concludes)

    def step(self, phase: str, in_shape: bool) -> None:
        """Take in a tick's phase, and record what is new. A route is not ``in_shape``."""
        self._phase, self._watched = phase, [each for each in self._watched if not each(phase)]
        reached = _MILESTONES.get(phase, self._reached)
        if reached != self._reached and (in_shape or reached != "formed"):
            self._reached = reached
            self._events.tell(reached, _NEWS[reached])
        self._tell()

    def _tell(self) -> None:
        """A goal that is sent many times a second makes one event for each outcome."""
        state, reason = self.outcome
        if self.what and (news := (self.what.partition(" ")[0], state)) != self._told:
            self._told = news
            if state != State.UNDER_WAY.value:
                self._events.tell("command", self.words, state=state, reason=reason)
