"""The words, the cost and the buttons beside the picture."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from html import escape

import numpy as np
import viser
from viser import uplot

from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.views.scene import RED, robot_colours

_POINTS = 600  # of the cost, which are five minutes
_LEAST_COST = 1e-3  # below which a logarithmic axis shows only rounding
_MOST_LISTED = 24  # robots that are listed though nothing is wrong with them
_OTHER = "other"  # in the list of shapes, for one from a file


@dataclass(frozen=True)
class News:
    """What the coordinator says. ``troubles`` go by the robots' names."""

    phase: str
    detail: str = ""
    gain: str = ""
    shape: str = ""
    warnings: str = ""
    troubles: dict[str, str] = field(default_factory=dict)


class Panel:
    """A button calls ``press`` with a service's name, and the list of shapes calls ``choose``."""

    def __init__(
        self,
        gui: viser.GuiApi,
        setup: Setup,
        press: Callable[[str], None],
        choose: Callable[[str], None],
    ) -> None:
        self._names, self._colours = setup.names, robot_colours(len(setup.names))
        gui.configure_theme(
            control_layout="fixed", dark_mode=True, show_logo=False, show_share_button=False
        )
        gui.set_panel_label("Formation")
        # Buttons come first, so that no text above them can move Stop from under the pointer.
        gui.add_button("Stop", color="red").on_click(lambda _: press("stop"))
        others = ("Start", "Relearn", *(("Land", "Takeoff") if setup.takes_off else ()))
        for label in others:
            gui.add_button(label).on_click(lambda event: press(event.target.label.lower()))
        self._shape = gui.add_dropdown("Shape", (*SHAPES, _OTHER))
        self._shape.on_update(partial(_chosen, choose))
        self._phase, self._answer = gui.add_html(""), gui.add_html("")
        self._costs: deque[tuple[float, float]] = deque(maxlen=_POINTS)
        grey = uplot.Axis(stroke="#9aa5b1", grid={"show": False}, ticks={"show": False})
        self._plot = gui.add_uplot(
            (np.zeros(1), np.ones(1)),
            (uplot.Series(label="s"), uplot.Series(label="cost", stroke="#7cc4ff", width=2)),
            title="Cost over time (s)",
            scales={"x": uplot.Scale(time=False), "y": uplot.Scale(distr=3)},
            axes=(grey, grey),
            legend=uplot.Legend(show=False),
            padding=(12, 8, 0, 0),
            aspect=1.7,
            visible=False,
        )
        self._robots = gui.add_html("")

    def tell(self, news: News) -> None:
        """Show the phase and the troubles."""
        listed = any(news.detail.startswith(text) for text in news.troubles.values())
        lines = [escape(line) for line in (news.detail * (not listed), news.gain) if line]
        if news.warnings:
            lines.append(f'<span style="color:#ffc14d">{escape(news.warnings)}</span>')
        self._phase.content = _block("phase", f"<h3>{escape(news.phase)}</h3>" + "<br>".join(lines))
        self._shape.value = news.shape if news.shape in SHAPES else _OTHER
        rows = [_robot(name, RED, text) for name, text in news.troubles.items()]
        fine = [k for k, name in enumerate(self._names) if name not in news.troubles]
        if news.shape and len(self._names) <= _MOST_LISTED:
            rows.append(" ".join(_robot(self._names[k], self._colours[k]) for k in fine))
        elif news.shape:
            rows.append(f"{len(fine)} of {len(self._names)} robots are well")
        self._robots.content = _block("robots", "<br>".join(rows))

    def answer(self, text: str) -> None:
        """Show what came of the last command."""
        self._answer.content = _block("answer", f"<i>{escape(text)}</i>")

    def plot(self, time: float, cost: float) -> None:
        """Add a point to the cost over time."""
        if self._costs and time <= self._costs[-1][0]:
            self._costs.clear()  # another run
        self._costs.append((time, max(cost, _LEAST_COST)))
        self._plot.data, self._plot.visible = tuple(np.array(self._costs).T.copy()), True


def _chosen(choose: Callable[[str], None], event: viser.GuiEvent) -> None:
    if event.client and event.target.value in SHAPES:  # with no client, it is the panel's own doing
        choose(event.target.value)


def _block(name: str, html: str) -> str:
    style = "padding:0 .75em .5em; font-size:.8em; overflow-wrap:anywhere"
    return f'<div id="{name}" style="{style}">{html}</div>'


def _robot(name: str, colour: tuple[float, ...], trouble: str = "") -> str:
    dot = '<span style="color:rgb({:.0%},{:.0%},{:.0%})">●</span>&nbsp;'.format(*colour)
    return dot + escape(trouble or name)
