"""How near did anything come? The least distances, when they were, and their limits."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.report.answer import Answer, length, seconds

_QUESTION = "How near did anything come?"
_ROUNDING = 5e-5  # m, which no figure on the page shows


@dataclass(frozen=True)
class Least:
    """The least ``distance`` in metres, and the ``time`` of the frame that has it."""

    distance: float
    time: float

    def __str__(self) -> str:
        return f"{length(self.distance)} at\xa0{seconds(self.time)}"


@dataclass(frozen=True)
class Approach:
    """How near a robot came to something, as ``estimated`` and in truth, against a ``limit``.

    ``target`` names that thing in a sentence. One of the two distances at least is known.
    """

    target: str
    estimated: Least | None
    true: Least | None
    limit: float

    @property
    def least(self) -> Least:
        """The true distance where it is known, and otherwise the estimated one."""
        least = self.true or self.estimated
        assert least is not None
        return least

    @property
    def is_too_near(self) -> bool:
        """Whether the least distance is below the limit."""
        return self._is_inside(self.least)

    @property
    def sentence(self) -> str:
        """The least distance, and by how much it kept or broke the limit."""
        least = self.least
        opening = f"A robot came within {length(least.distance)} of {self.target}"
        opening += f" at\xa0{seconds(least.time)}"
        if not self.limit:
            return f"{opening}. Collision avoidance was off."
        side = "inside" if self.is_too_near else "outside"
        margin = length(abs(least.distance - self.limit))
        sentence = f"{opening}, {margin} {side} the safe distance of {length(self.limit)}."
        if self.estimated and self._is_inside(self.estimated) and not self.is_too_near:
            dip = length(self.limit - self.estimated.distance)
            sentence += f" Only the estimate dipped below it, by {dip}."
        return sentence

    def _is_inside(self, least: Least) -> bool:
        return least.distance < self.limit - _ROUNDING


def between_robots(journal: Journal) -> Approach | None:
    """The two closest robots, centre to centre, or None for a lone robot."""
    limit = journal.fleet["safe_distance"]
    return _approach(journal, "another robot", "closest", "true_closest", limit)


def to_surroundings(journal: Journal) -> Approach | None:
    """From a robot's centre to the nearest outline of anything else, or None on an empty floor."""
    target = "a wall or an obstacle"
    if journal.has("true_to_people"):
        target = "a wall, an obstacle or a person"
    return _approach(journal, target, "clearance", "true_clearance", _wall_limit(journal))


def to_people(journal: Journal) -> Approach | None:
    """From a robot's centre to a simulated person's outline. Lidars cannot tell who is one."""
    true = _least(journal, "true_to_people")
    return Approach("a person", None, true, _wall_limit(journal)) if true else None


def answer(journal: Journal) -> Answer:
    """Whether every limit was kept, over a table of the least distances."""
    found = (between_robots(journal), to_surroundings(journal), to_people(journal))
    approaches = [approach for approach in found if approach]
    if not approaches:
        return Answer(_QUESTION, "No distance to anything was recorded.")

    too_near = [approach for approach in approaches if approach.is_too_near]
    if too_near:
        sentence = " ".join(approach.sentence for approach in too_near)
    else:
        sentence = min(approaches, key=lambda each: each.least.distance - each.limit).sentence
        if len(approaches) > 1:
            sentence = f"Nothing came inside its safe distance. {sentence}"

    note = "Distances are from a robot's centre, to another's centre or to an outline."
    if len(set(journal.fleet.get("radii", ()))) > 1:
        note += " The limits are those of the smallest robots, and larger ones need more."
    if not to_surroundings(journal):
        note += " No wall, obstacle or person was recorded."
    evidence = _table(approaches) + html.paragraph(note, "note")
    return Answer(_QUESTION, sentence, evidence, warns=bool(too_near))


def _table(approaches: list[Approach]) -> str:
    has_truth = any(approach.true for approach in approaches)
    rows = []
    for approach in approaches:
        row = [f"To {approach.target}", str(approach.estimated or "not measured")]
        if has_truth:
            row.append(str(approach.true or "not measured"))
        rows.append([*row, length(approach.limit) if approach.limit else "none"])
    header = ["", "Estimated", "True", "Limit"] if has_truth else ["", "Estimated", "Limit"]
    return html.table(header, rows)


def _approach(
    journal: Journal, target: str, estimated_key: str, true_key: str, limit: float
) -> Approach | None:
    estimated = _least(journal, estimated_key)
    true = _least(journal, true_key)
    return Approach(target, estimated, true, limit) if estimated or true else None


def _least(journal: Journal, key: str) -> Least | None:
    values = journal.series(key)
    if not np.isfinite(values).any():
        return None
    index = int(np.nanargmin(values))
    return Least(float(values[index]), journal.frames[index]["time"])


def _wall_limit(journal: Journal) -> float:
    """What the safety filter keeps between the smallest robot's centre and a wall."""
    radii = journal.fleet["radii"]
    return float(wall_distance(np.array(radii)).min())
