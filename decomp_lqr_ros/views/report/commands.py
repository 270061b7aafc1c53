"""Did each command succeed? The journal's ``command`` events, as one row for each command."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.report.answer import Answer, seconds

_QUESTION = "Did each command succeed?"
_HEADER = ("Time", "Command", "Outcome", "Took", "Reason")
_OPEN = (State.PENDING.value, State.UNDER_WAY.value)
_SUPERSEDED = "superseded"
_MOST_UNFOLDED = 30  # rows
_LONGEST_REASON = 1000  # characters


@dataclass
class CommandRecord:
    """A command that was ``given`` at one time, and took its last ``state`` at ``changed``."""

    text: str
    given: float
    changed: float
    state: str
    reason: str

    @property
    def is_open(self) -> bool:
        """Whether the command has no final outcome."""
        return self.state in _OPEN

    @property
    def outcome(self) -> str:
        """The state in which the run left the command."""
        return f"still {self.state}" if self.is_open else self.state


def command_records(events: list[dict[str, Any]]) -> list[CommandRecord]:
    """Each command with its last state, in the order in which they were given."""
    records: list[CommandRecord] = []
    open_ones: dict[str, CommandRecord] = {}
    for event in events:
        if event["kind"] != "command":
            continue
        details = event["details"]
        text = details.get("command", event["text"])
        record = open_ones.pop(text, None)
        if record is None:
            record = CommandRecord(text, event["time"], event["time"], state="", reason="")
            records.append(record)
        record.changed = event["time"]
        record.state = details["state"]
        record.reason = details.get("reason", "")
        if record.is_open:
            open_ones[text] = record
        elif record.state == State.DONE.value:
            _close_earlier(open_ones, record)
    return records


def _close_earlier(open_ones: dict[str, CommandRecord], done: CommandRecord) -> None:
    """In a quick stream of like commands, the journal does not tell of each one's end."""
    kind = done.text.partition(" ")[0]
    for text, record in list(open_ones.items()):
        if text.partition(" ")[0] == kind and record.given < done.given:
            record.state = _SUPERSEDED
            record.changed = done.given
            record.reason = "A later command of its kind was done"
            del open_ones[text]


def answer(journal: Journal) -> Answer:
    """How many commands were done, over a table of them all."""
    records = command_records(journal.events)
    if not records:
        return Answer(_QUESTION, "The journal records no command.")

    rows = [_row(record) for record in records]
    if len(rows) <= _MOST_UNFOLDED:
        table = html.table(_HEADER, rows, "log")
    else:
        table = html.folded_log("Commands", _HEADER, rows)

    counts = Counter(record.outcome for record in records)
    done = counts.pop(State.DONE.value, 0)
    noun = "command" if len(records) == 1 else "commands"
    sentences = [f"{done} of {len(records)} {noun} {_was(done, len(records))} done."]
    sentences += [f"{count} {_was(count)} {outcome}." for outcome, count in counts.items()]
    return Answer(_QUESTION, " ".join(sentences), table, warns=bool(counts))


def _was(*counts: int) -> str:
    return "was" if 1 in counts else "were"


def _row(record: CommandRecord) -> tuple[str, ...]:
    took = "–" if record.is_open else seconds(record.changed - record.given)
    reason = record.reason
    if record.is_open and not reason:
        reason = "The run ended first"
    reason = html.shortened(reason, _LONGEST_REASON)
    return seconds(record.given), record.text, record.outcome, took, reason
