"""The words, the cost and the buttons beside the picture."""

from collections import deque
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import viser
from viser import uplot

from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.views.scene import AMBER, GREEN, GREY, ORANGE, RED, WHITE, robot_colours

_POINTS = 600  # of the cost, which are five minutes
_LEAST_COST = 1e-3  # below which a logarithmic axis shows only rounding
_MOST_LISTED = 24  # robots that are listed though nothing is wrong with them
_MOST_WARNINGS = 4
_FAR = 0.05  # m to go, which are worth saying
_LEGEND = (
    (GREEN, "goal: drag its square, or turn its arc"),
    (GREEN, "small: where the robots will stand"),
    (WHITE, "slots, pale; a leader, solid"),
    (AMBER, "inputs and the route"),
    (GREY, "walls, links, and robots that are let go"),
    (ORANGE, "seen by lidar"),
    (RED, "a robot in trouble"),
)
_WARNING = '<span style="color:#ffc14d">{}</span>'


class Panel:
    """Whatever is pressed or chosen calls ``ask`` with a request's kind and value."""

    def __init__(
        self, gui: viser.GuiApi, scenario: Scenario, ask: Callable[[str, Any], None]
    ) -> None:
        self._names, self._colours, self._ask = scenario.names, robot_colours(scenario.count), ask
        gui.configure_theme(
            control_layout="fixed", dark_mode=True, show_logo=False, show_share_button=False
        )
        gui.set_panel_label("Formation")
        # Stop comes first, so that nothing above it can move it from under the pointer.
        drones = ("land", "takeoff") if scenario.altitude is not None else ()
        self._buttons = {
            name: gui.add_button(name.capitalize(), color="red" if name == "stop" else None)
            for name in ("stop", "start", "accept", "relearn", *drones)
        }
        for name, button in self._buttons.items():
            button.on_click(lambda _, name=name: ask(name, None))
        shapes = (*SHAPES, scenario.shape, *(cue.get("shape") for cue in scenario.schedule))
        self._shapes = {Path(each).name: each for each in shapes if each}
        self._shape = gui.add_dropdown("Shape", list(self._shapes))
        self._shape.on_update(self._chosen)
        self._phase, self._answer = gui.add_html(""), gui.add_html("")
        self._costs: deque[tuple[float, float]] = deque(maxlen=_POINTS)
        self._plot, self._robots = _cost_plot(gui), gui.add_html("")
        self._members = []
        if not drones and scenario.count <= _MOST_LISTED:
            with gui.add_folder("Members", expand_by_default=False):
                self._members = [gui.add_checkbox(name, True) for name in self._names]
        for box in self._members:
            box.on_update(self._ticked)
        gui.add_html(_block("legend", "<br>".join(_dotted(*each) for each in _LEGEND)))

    def tell(self, news: dict[str, Any]) -> None:
        """Show the coordinator's news."""
        for name, button in self._buttons.items():
            button.disabled = name not in news["offered"]
            button.visible = name == "stop" or not button.disabled
        self._phase.content = _block("phase", _headline(news) + "<br>".join(_lines(news)))
        self._shape.options = list(self._shapes | {news["shape"]: ""})
        self._shape.value = news["shape"]
        for box, member in zip(self._members, news["members"], strict=False):
            box.value = member
        rows = [_dotted(RED, text) for text in [*news["troubles"].values()][:_MOST_LISTED]]
        rows *= news["phase"] != "waiting"  # its detail names them
        fine = [k for k, name in enumerate(self._names) if name not in news["troubles"]]
        if len(self._names) <= _MOST_LISTED:
            colours = np.where(np.array(news["members"])[:, None], self._colours, GREY)
            rows.append(" ".join(_dotted(colours[k], self._names[k]) for k in fine))
        else:
            rows.append(f"{len(fine)} of {len(self._names)} robots are well")
        self._robots.content = _block("robots", "<br>".join(rows))

    def silent(self) -> None:
        """Say that no news come."""
        words = "<h3>no news</h3>The coordinator is not heard. The picture may be out of date"
        self._phase.content = _block("phase", words)

    def end(self, ending: dict[str, str]) -> None:
        """Show how the run ended, and where its files are."""
        for control in (*self._buttons.values(), self._shape, self._answer, *self._members):
            control.visible = False
        lines = [_WARNING.format(escape(ending["failure"]))] * bool(ending["failure"])
        lines.append(escape(ending["files"] or "The report is being written"))
        words = f'<h3 id="end">The run has {escape(ending["outcome"])}</h3>' + "<br>".join(lines)
        self._phase.content = _block("phase", words)

    def answer(self, *outcomes: str) -> None:
        """Show what came of the last commands, the newest first."""
        lines = (f"<i>{escape(text)}</i>" for text in reversed(outcomes))
        self._answer.content = _block("answer", "<br>".join(lines))

    def plot(self, time: float, cost: float) -> None:
        """Add a point to the cost over time."""
        if self._costs and time <= self._costs[-1][0]:
            self._costs.clear()  # the run has not begun, or another has
        self._costs.append((time, max(cost, _LEAST_COST)))
        self._plot.data = tuple(np.array(self._costs).T.copy())
        self._plot.visible = len(self._costs) > 1

    def _chosen(self, event: viser.GuiEvent) -> None:
        """With no client, an update is the panel's own doing."""
        if event.client and event.target.value in self._shapes:
            self._ask("shape", self._shapes[event.target.value])

    def _ticked(self, event: viser.GuiEvent) -> None:
        if event.client:
            self._ask("members", [box.label for box in self._members if box.value])


def _cost_plot(gui: viser.GuiApi) -> viser.GuiUplotHandle:
    grey = uplot.Axis(stroke="#9aa5b1", grid={"show": False}, ticks={"show": False})
    return gui.add_uplot(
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


def _headline(news: dict[str, Any]) -> str:
    travelling = news["phase"] in ("forming", "moving") and news["to_go"] > _FAR
    phase = "under way" if travelling else news["phase"]
    return f"<h3>{escape(phase + (', led by the ' + news['lead']) * bool(news['lead']))}</h3>"


def _lines(news: dict[str, Any]) -> list[str]:
    figures = f"Error {news['error']:.2f} m, positions ± {news['uncertainty']:.2f} m"
    figures += f", {news['to_go']:.1f} m to go" * (news["to_go"] > _FAR)
    listed = any(news["detail"].startswith(text) for text in news["troubles"].values())
    plain = (figures * (news["phase"] != "waiting"), news["detail"] * (not listed), news["gain"])
    warnings = [each for each in news["warnings"] if each not in " ".join(news["commands"])]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"And {more} more, in the terminal"]
    return [escape(line) for line in plain if line] + [_WARNING.format(escape(w)) for w in warnings]


def _block(name: str, html: str) -> str:
    style = "padding:0 .75em .5em; font-size:.8em; overflow-wrap:anywhere"
    return f'<div id="{name}" style="{style}">{html}</div>'


def _dotted(colour: Any, text: str) -> str:
    dot = '<span style="color:rgb({:.0%},{:.0%},{:.0%})">●</span>&nbsp;'.format(*colour)
    return dot + escape(text)
