"""What the coordinator has to tell people: events once, and warnings while they last."""

from dataclasses import dataclass, field
from typing import Any

_WARNING_SECONDS = 5.0
_MOST_WARNINGS = 50


@dataclass(frozen=True)
class Event:
    """Something that happened ``time`` seconds into the run."""

    time: float
    kind: str
    text: str
    details: dict[str, Any] = field(default_factory=dict)


class Bulletin:
    """Collects events at the run's present ``time``."""

    def __init__(self) -> None:
        self.time = 0.0
        self._events: list[Event] = []
        self._warnings: dict[str, float] = {}

    @property
    def warnings(self) -> list[str]:
        """The warnings that were raised lately."""
        return list(self._warnings)

    def tell(self, kind: str, text: str, **details: Any) -> None:
        """Record an event."""
        self._events.append(Event(round(self.time, 3), kind, text, details))

    def warn(self, text: str) -> None:
        """Raise a warning. Repeating it keeps it up, and makes no new event."""
        if text not in self._warnings:
            if len(self._warnings) >= _MOST_WARNINGS:
                return
            self.tell("warning", text)
        self._warnings[text] = _WARNING_SECONDS

    def take(self, seconds: float) -> list[Event]:
        """The new events, at the end of a tick that took ``seconds``."""
        self._warnings = {text: left - seconds for text, left in self._warnings.items() if left > 0}
        events, self._events = self._events, []
        return events
