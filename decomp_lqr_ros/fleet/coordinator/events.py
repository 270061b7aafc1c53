"""The coordinator's messages for people: events, which come once, and warnings, which last."""

import re
from dataclasses import dataclass, field
from typing import Any

MOST_JOURNALLED = 400
"""The most robots whose figures an event carries into the journal."""

_WARNING_SECONDS = 5.0  # long enough to be read in /diagnostics


@dataclass(frozen=True)
class Event:
    """Something that happened ``time`` seconds into the run."""

    time: float
    kind: str
    text: str
    details: dict[str, Any] = field(default_factory=dict)


class EventLog:
    """Collects events at the run's present ``time``."""

    def __init__(self) -> None:
        self.time = 0.0
        self._new: list[Event] = []
        self._warnings: dict[str, tuple[str, float]] = {}

    @property
    def warnings(self) -> list[str]:
        """The warnings that were raised lately."""
        return [text for text, _ in self._warnings.values()]

    def record(self, kind: str, text: str, **details: Any) -> None:
        """Record an event."""
        self._new.append(Event(round(float(self.time), 3), kind, text, details))

    def warn(self, text: str) -> None:
        """Raise a warning. Repeating it keeps it up, and makes no new event."""
        key = re.sub(r"[\d.]+ ?(%|s\b)", "", text)  # a figure that drifts makes no new warning
        if key not in self._warnings:
            self.record("warning", text)
        self._warnings[key] = (text, _WARNING_SECONDS)

    def take(self, seconds: float) -> list[Event]:
        """Remove and return the new events, and age the warnings by a tick of ``seconds``."""
        self._warnings = {
            key: (text, left - seconds) for key, (text, left) in self._warnings.items() if left > 0
        }
        events = self._new
        self._new = []
        return events
