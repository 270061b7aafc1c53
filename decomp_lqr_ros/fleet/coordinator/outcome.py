"""A command's outcome, and the log that makes an event of each one."""

from collections import OrderedDict, deque
from dataclasses import dataclass
from enum import Enum

from decomp_lqr_ros.fleet.coordinator.events import EventLog

CANCELLED = "It was cancelled"

_KEYS_KEPT = 20  # requests whose outcome can still be asked for
_ENDED_SHOWN = 3  # commands that have ended, beside all that are open
_STREAM_SECONDS = 1.5  # s within which the same outcome of the same kind of command is not logged


class State(Enum):
    """How far a command has come. The first two are open, and the others are final."""

    PENDING = "pending"
    UNDER_WAY = "under way"
    DONE = "done"
    REFUSED = "refused"
    GIVEN_UP = "given up"


@dataclass(eq=False)
class Command:
    """One thing that was asked for, with its own outcome.

    The part that carries it out reports on it. Whoever gave it may ``cancel`` it.

    Attributes:
        text: What was asked for, such as "Goal (1.00, 2.00)".
        state: How far it has come.
        reason: Why it is in that state, or empty.
        withdrawn: Whether it was cancelled or replaced, and so has not failed.
    """

    text: str
    state: State = State.UNDER_WAY
    reason: str = ""
    withdrawn: bool = False

    @property
    def open(self) -> bool:
        """Whether its outcome is still to come."""
        return self.state in (State.PENDING, State.UNDER_WAY)

    @property
    def failed(self) -> bool:
        """Whether it could not be carried out, as against being cancelled or replaced."""
        return self.state in (State.REFUSED, State.GIVEN_UP) and not self.withdrawn

    @property
    def words(self) -> str:
        """The command, its state and the reason, as people see them."""
        words = f"{self.text}: {self.state.value}"
        return f"{words}. {self.reason}" if self.reason else words

    def wait(self, until: str) -> None:
        """Mark the command as accepted, to take effect once ``until`` has come true."""
        self._report(State.PENDING, f"It takes effect once {until}")

    def proceed(self) -> None:
        """Mark the command as being carried out."""
        self._report(State.UNDER_WAY, "")

    def succeed(self, remark: str = "") -> None:
        """Mark the command as done."""
        self._report(State.DONE, remark)

    def refuse(self, reason: str) -> None:
        """Mark the command as refused: it is not begun, and nothing changes."""
        self._report(State.REFUSED, reason)

    def give_up(self, reason: str) -> None:
        """Mark the command, which was accepted, as ended early."""
        self._report(State.GIVEN_UP, reason)

    def cancel(self, reason: str = CANCELLED) -> None:
        """Withdraw the command. The part that carries it out ends its motion at the next tick."""
        self.withdrawn = self.withdrawn or self.open
        self.give_up(reason)

    def _report(self, state: State, reason: str) -> None:
        """Change the state, unless that is final already."""
        if self.open:
            self.state = state
            self.reason = reason


class CommandLog:
    """Makes an event of each change of a command's state. ``latest`` has changed last."""

    def __init__(self, events: EventLog) -> None:
        self.latest: Command | None = None
        self._events = events
        self._states: dict[Command, State | None] = {}
        self._ended: deque[Command] = deque(maxlen=_ENDED_SHOWN)
        self._by_key: OrderedDict[str, Command] = OrderedDict()
        self._announced: dict[tuple[str, State, str], float] = {}

    @property
    def open(self) -> list[Command]:
        """The commands that are pending or under way, the oldest first."""
        return [command for command in self._states if command.open]

    @property
    def recent(self) -> list[Command]:
        """The last few that have ended, and then all that are open."""
        return [*self._ended, *self._states]

    @property
    def by_key(self) -> dict[str, Command]:
        """The commands of scripts' recent requests."""
        return dict(self._by_key)

    def add(self, command: Command) -> Command:
        """Follow ``command``, unless it is followed already."""
        self._states.setdefault(command, None)
        return command

    def remember(self, key: str, command: Command) -> None:
        """Keep ``command`` by the ``key`` of its request. An open one keeps its newest key."""
        self._by_key[key] = command
        if len(self._by_key) > _KEYS_KEPT:
            newest = {command: key for key, command in self._by_key.items() if command.open}
            spare = next((key for key in self._by_key if key not in newest.values()), None)
            if spare is not None:
                del self._by_key[spare]

    def announce(self) -> None:
        """Make an event for each command whose state has changed since the last tick."""
        for command, state in list(self._states.items()):
            if command.state is not state:
                self.latest = command
                self._states[command] = command.state
                self._record(command)
            if not command.open:
                del self._states[command]
                self._ended.append(command)

    def _record(self, command: Command) -> None:
        """Make the event for a command. A stream of like commands makes one for each outcome."""
        time = self._events.time
        self._announced = {
            outcome: last
            for outcome, last in self._announced.items()
            if time - last < _STREAM_SECONDS
        }
        kind, _, _ = command.text.partition(" ")
        outcome = (kind, command.state, command.reason)
        if outcome not in self._announced:
            details = {"command": command.text, "state": command.state.value}
            self._events.record("command", command.words, **details, reason=command.reason)
        self._announced[outcome] = time
