"""A study for the terminal, as a page, and as a figure and a table that can go into a paper."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.views import html
from decomp_lqr_ros.views.charts import plain
from decomp_lqr_ros.views.study import CONFIDENCE, MEASURES, Estimate, Group, Study
from decomp_lqr_ros.views.text_tables import table

_HEADER = ("", *(measure.label for measure in MEASURES), "failures")
_CAPTION = f"The mean of the runs that did not fail, ± its {100 * CONFIDENCE:g} % t-interval"
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "±": r"$\pm$",
}
_MOST_REASONS = 20  # in the terminal


def printed(study: Study, verdicts: Sequence[str] | None = None) -> str:
    """The study for the terminal: its table, its own verdicts or these, and why runs failed."""
    failures = [f"{name}, seeds {seeds}: {reason}" for name, seeds, reason in _failures(study)]
    if len(failures) > _MOST_REASONS:
        failures[_MOST_REASONS:] = [f"The report lists all {len(failures)} reasons."]
    paragraphs = [textwrap.fill(verdict, 100) for verdict in verdicts or study.verdicts()]
    return "\n\n".join([table(_CAPTION, _HEADER, _rows(study)), *paragraphs, *failures])


def study_parts(study: Study, verdicts: Sequence[str]) -> list[str]:
    """The ``verdicts``, the table, the figure and any failures, as HTML."""
    parts = [html.paragraph(verdict, "answer") for verdict in verdicts]
    parts += [html.heading(_CAPTION), html.table(_HEADER, _rows(study))]
    parts.append(html.grid([html.Chart("figure", "Each run, and the means", study_figure(study))]))
    if failures := _failures(study):
        parts += [html.heading("Failures"), html.table(("", "seeds", "why"), failures)]
    return parts


def study_page(study: Study) -> str:
    """The page of a sweep."""
    count = sum(len(group.runs) for group in study.groups)
    return html.page(f"Sweep of {count} runs", *study_parts(study, study.verdicts()))


def write_for_paper(folder: Path, study: Study) -> None:
    """Write ``figure.pdf``, ``figure.png``, and ``table.tex``, which needs LaTeX's booktabs."""
    for kind in ("pdf", "png"):
        html.save_charts(folder, {"figure": study_figure(study)}, kind)
    columns = "l" + "r" * (len(_HEADER) - 1)
    lines = [
        f"% {_CAPTION}".replace("±", "+-"),
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        _latex_row(_HEADER),
        r"\midrule",
        *map(_latex_row, _rows(study)),
        r"\bottomrule",
        r"\end{tabular}",
        "",
    ]
    with writing(f"in {folder}"):
        (folder / "table.tex").write_text("\n".join(lines), encoding="utf-8", errors="replace")


def _latex_row(cells: Sequence[str]) -> str:
    escaped = ["{" + cell.translate(str.maketrans(_LATEX)) + "}" for cell in cells]
    return " & ".join(escaped) + r" \\"


def study_figure(study: Study) -> Figure:
    """A panel for each measure, with a dot for each run, and each mean with its interval."""
    groups = study.groups
    height = min(1.4 + 0.6 * len(groups), 40)
    figure = Figure(figsize=(7, height), dpi=200, constrained_layout=True)
    panels = figure.subplots(2, 2, sharey=True).ravel()
    for axes, measure in zip(panels, MEASURES, strict=True):
        for row, group in enumerate(groups):
            values = group.series(measure, group.successful_seeds)
            spread = np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
            axes.plot(values, row + spread, ".", color="#8fb0cf", markersize=4)
            estimate = Estimate.of(values)
            error = np.nan_to_num(estimate.half_width)
            axes.errorbar(estimate.mean, row, xerr=error, fmt="o", color="#1f4e79", capsize=3)
            if not estimate.count:
                across = axes.get_yaxis_transform()
                axes.text(0.02, row, _why_none(group), transform=across, va="center", color="grey")
        axes.set_xlabel(measure.label)
        axes.locator_params("x", nbins=5)
        axes.set_yticks(range(len(groups)))
        axes.set_yticklabels([plain(textwrap.shorten(study.name(each), 60)) for each in groups])
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    return figure


def _rows(study: Study) -> list[list[str]]:
    return [
        [study.name(group), *_cells(group), f"{len(group.failures)} of {len(group.runs)}"]
        for group in study.groups
    ]


def _cells(group: Group) -> list[str]:
    """A figure that some runs lack, as when a fleet never formed, says how many have it."""
    cells = []
    for measure in MEASURES:
        estimate = Estimate.of(group.series(measure, group.successful_seeds))
        text = f"{estimate.mean:.3g}" if estimate.count else _why_none(group)
        if estimate.count > 1:
            text += f" ± {estimate.half_width:.2g}"
        if 0 < estimate.count < len(group.successful_seeds):
            text += f" ({estimate.count} runs)"
        cells.append(text)
    return cells


def _why_none(group: Group) -> str:
    """The words in the place of a figure that no run of the group has."""
    return "none" if group.successful_seeds else "failed"


def _failures(study: Study) -> list[tuple[str, str, str]]:
    """For each group and reason of failure: the group's name, the seeds, and the reason."""
    seeds = defaultdict(list)
    for group in study.groups:
        for seed, reason in group.failures.items():
            seeds[study.name(group), reason].append(str(seed))
    return [(name, ", ".join(each), reason) for (name, reason), each in seeds.items()]
