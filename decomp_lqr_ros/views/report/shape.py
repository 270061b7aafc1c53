"""How well was the shape kept? Time in shape and the errors, since the fleet first formed."""

import math
from collections.abc import Callable

import numpy as np

from decomp_lqr_ros.fleet.coordinator.state.snapshot import ON_SLOT
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.run_folder.journal import EXTREMES, IN_SHAPE, Journal
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.report.answer import Answer, length, seconds

_QUESTION = "How well was the shape kept?"
_NO_SHAPE = ("rising", "landing", "landed")
_GOOD_SHARE = 0.9


def answer(journal: Journal) -> Answer:
    """The share of time in shape, over the estimated and any true errors."""
    times = journal.series("time")
    phases = np.array([frame["phase"] for frame in journal.frames], dtype=str)
    in_shape = np.isin(phases, IN_SHAPE)
    if "recorded" in phases or not len(times):
        return Answer(_QUESTION, "The journal has no slots to judge the shape by.")
    if not in_shape.any():
        return Answer(_QUESTION, "The fleet never formed.", warns=True)

    formed = _first_formed(journal, times[in_shape])
    judged = (times >= formed) & ~np.isin(phases, _NO_SHAPE)
    # A thinned journal's frames stand for unequal times.
    weights = np.maximum(np.diff(times.clip(min=formed), prepend=formed), 1e-9)
    share = np.average(in_shape[judged], weights=weights[judged])
    sentence = (
        f"The fleet first formed at {seconds(formed)}, and was in shape for "
        f"{_percent(share)} of the {seconds(weights[judged].sum())} since."
    )
    others = [
        f"{phase} for {seconds(weights[judged & (phases == phase)].sum())}"
        for phase in np.unique(phases[judged & ~in_shape])
    ]
    if others:
        sentence += f" Otherwise it was {', '.join(others)}."

    notes = [
        f"In shape means that every robot is within {length(ON_SLOT)} of its slot, or more if "
        "its pose is uncertain. Errors are distances from the slots.",
        "Deformation is the most that two robots' distance differed from the shape's.",
    ]
    if np.isin(phases[times >= formed], _NO_SHAPE).any():
        notes.append("Landing and taking off are not counted.")
    steady = judged
    if journal.has("deformation"):
        # It is not measured while the shape changes, but a frame in which that begins has one.
        measured = np.isfinite(journal.series("deformation"))
        steady = judged & (in_shape | (measured & np.append(measured[1:], True)))
        notes.append("The errors leave out changes of shape.")
    evidence = _errors(journal, judged, steady, weights) + html.paragraph(" ".join(notes), "note")
    return Answer(_QUESTION, sentence, evidence, warns=bool(share < _GOOD_SHARE))


def _first_formed(journal: Journal, times_in_shape: Array) -> float:
    """The time of the ``formed`` event, or without one that of the first frame in shape."""
    event_times = (event["time"] for event in journal.events if event["kind"] == "formed")
    return float(min(next(event_times, times_in_shape[0]), times_in_shape[-1]))


def _percent(share: float) -> str:
    """Rounded down, so that 100 % means always."""
    return f"{math.floor(1000 * share + 1e-6) / 10:g}\xa0%"


def _errors(journal: Journal, judged: Array, steady: Array, weights: Array) -> str:
    """A table of the errors in the ``judged`` frames, which last ``weights`` seconds.

    A figure of a single tick counts only in the ``steady`` frames, outside changes of shape.
    """
    times = journal.series("time")

    def rms(values: Array, known: Array) -> str:
        return length(math.sqrt(np.average(values[known] ** 2, weights=weights[known])))

    def largest(values: Array, known: Array) -> str:
        worst = values[known].argmax()
        return f"{length(values[known][worst])} at\xa0{seconds(times[known][worst])}"

    def cell(name: str, reduce: Callable[[Array, Array], str]) -> str:
        values = journal.series(name)
        known = (judged if name in EXTREMES else steady) & np.isfinite(values)
        return reduce(values, known) if known.any() else "not recorded"

    peak = "peak_error" if journal.has("peak_error") else "worst"  # earlier releases have no peak
    measures = (
        ("RMS error", "error", rms),
        ("Worst error", peak, largest),
        ("Deformation", "deformation", largest),
    )
    columns = {"Estimated": ""}
    if journal.has("true_error"):
        columns["True"] = "true_"
    rows = [
        [label, *(cell(prefix + name, reduce) for prefix in columns.values())]
        for label, name, reduce in measures
    ]
    return html.table(["", *columns], rows)
