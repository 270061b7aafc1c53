"""How good is the gain? Its guarantee, and its true gap where a simulator knows that."""

from typing import Any

from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.report.answer import Answer

_QUESTION = "How good is the gain?"


def answer(summary: dict[str, Any]) -> Answer:
    """The guarantee's statement, over what it assumes."""
    if controller := summary.get("controller"):
        return Answer(_QUESTION, f"The controller {controller} steered, and was not checked.")
    certificate = summary["certificate"]
    if not certificate:
        if summary.get("gains"):
            return Answer(_QUESTION, "The run ended with no checked gain.", warns=True)
        return Answer(_QUESTION, "No gain was active.", warns=True)

    guarantee = summary.get("guarantee") or {}
    if not guarantee:
        sentences = ["No guarantee was recorded for the gain."]
    elif guarantee["stable"]:
        sentences = [f"The gain is {guarantee['statement']}."]
    else:
        sentences = [f"The gain has {guarantee['statement'].rstrip('.')}."]
    if not certificate["stable"]:
        sentences.append("It is not stable on the estimated models.")
    elif not guarantee.get("stable"):
        sentences.append("It is stable on the estimated models.")
    if summary.get("gap") is not None:
        gap = 100 * summary["gap"]
        size = "under 0.001" if gap < 0.001 else f"{float(f'{gap:.2g}'):g}"
        sentences.append(f"On the simulator's true plant, its gap to the optimum is {size}\xa0%.")

    assumes = guarantee.get("assumes")
    evidence = html.paragraph(f"This assumes: {assumes}", "note") if assumes else ""
    return Answer(_QUESTION, " ".join(sentences), evidence, warns=not certificate["stable"])
