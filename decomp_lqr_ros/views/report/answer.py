"""One of the questions that the report opens with, and the units that its answers use."""

from dataclasses import dataclass

from decomp_lqr_ros.views import html


@dataclass(frozen=True)
class Answer:
    """A ``question``, the ``sentence`` that answers it, and the ``evidence`` as HTML.

    The sentence of an answer that ``warns`` stands out.
    """

    question: str
    sentence: str
    evidence: str = ""
    warns: bool = False

    def as_html(self) -> str:
        """The answer as a section of the page."""
        sentence = html.paragraph(self.sentence, "warning" if self.warns else "answer")
        return f"<section>{html.heading(self.question)}{sentence}{self.evidence}</section>"


def seconds(value: float) -> str:
    """A time with its unit, on one line."""
    return f"{value:.1f}\xa0s"


def length(metres: float) -> str:
    """A length with its unit, on one line: in millimetres if it is small."""
    if abs(metres) < 0.01:
        return f"{1e3 * metres:.1f}\xa0mm"
    if abs(metres) < 0.1:
        return f"{1e3 * metres:.0f}\xa0mm"
    return f"{metres:.3f}\xa0m"
