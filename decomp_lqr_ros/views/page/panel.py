"""The controls and the words beside the picture. They show the fleet's state, and keep none."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import viser

from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.views.page import words
from decomp_lqr_ros.views.page.cost_chart import CostChart

_DOUBLE_CLICK = 0.6  # s within which a second click on a button is ignored


class Panel:
    """Whatever is pressed or chosen calls ``ask`` with a request's kind and value.

    All controls stand above the words, so nothing moves them from under the pointer. Their
    callbacks are coroutines, since viser would run plain functions on other threads, in any order.
    """

    def __init__(
        self, gui: viser.GuiApi, scenario: Scenario, ask: Callable[[str, Any], None]
    ) -> None:
        self._ask = ask
        self._clicked: dict[str, float] = {}
        gui.configure_theme(
            control_layout="fixed", dark_mode=True, show_logo=False, show_share_button=False
        )
        gui.set_panel_label("Formation")
        drones = () if scenario.altitude is None else ("takeoff", "land")
        self._buttons = {
            name: gui.add_button(name.capitalize(), disabled=True)
            for name in ("start", *drones, "accept", "forget", "relearn")
        }
        for button in self._buttons.values():
            button.on_click(self._pressed)
        shapes = (*SHAPES, scenario.shape, *(entry.get("shape") for entry in scenario.schedule))
        self._shapes = {Path(each).name: each for each in shapes if each}
        self._shape = gui.add_dropdown("Shape", list(self._shapes))
        self._shape.on_update(self._chosen)
        self._members = []
        if not drones and scenario.count <= words.MOST_LISTED:
            with gui.add_folder("Members", expand_by_default=False):
                self._members = [gui.add_checkbox(name, True) for name in scenario.names]
        for box in self._members:
            box.on_update(self._ticked)
        self._touched: list[Any] = []
        self._phase = gui.add_html("")
        self._outcomes = gui.add_html("")
        self._costs = CostChart()
        self._chart = gui.add_html("")
        self._robots = gui.add_html("")
        gui.add_html(words.legend())

    def show_status(self, status: dict[str, Any]) -> None:
        """Show a status message of the coordinator."""
        for name, button in self._buttons.items():
            button.disabled = name not in status["offered"]
        self._make_browsers_agree()
        self._shape.options = list(self._shapes | {status["shape"]: ""})
        self._shape.value = status["shape"]
        self._shape.disabled = False
        for box, member in zip(self._members, status["members"], strict=False):
            box.value = member
            box.disabled = False
        self._costs.add(status["time"], status["cost"])
        self._phase.content = words.phase(status)
        self._outcomes.content = words.outcomes(status["commands"])
        self._chart.content = self._costs.svg()
        self._robots.content = words.robots(status)

    def silent(self) -> None:
        """Say that no status messages come."""
        self._disable()
        self._phase.content = words.silence()

    def unanswered(self) -> None:
        """Say that a request has had no answer."""
        self._outcomes.content = words.outcomes(
            ["The coordinator has not answered the last command"]
        )

    def end(self, ending: dict[str, str]) -> None:
        """Show how the run ended, and where its files are."""
        self._disable()
        self._outcomes.content = ""
        self._phase.content = words.ending(ending)

    def _disable(self) -> None:
        for control in (*self._buttons.values(), self._shape, *self._members):
            control.disabled = True

    def _make_browsers_agree(self) -> None:
        """Have the next value of each control that was touched sent, whatever it is.

        viser sends only a change, and does not echo a browser's own. If that has crossed an update
        of ours, the two differ for good.
        """
        for control in self._touched:
            if control is self._shape:
                control.value = next(each for each in control.options if each != control.value)
            else:
                control.value = not control.value
        self._touched.clear()

    async def _pressed(self, event: viser.GuiEvent) -> None:
        name = event.target.label.lower()
        now = time.monotonic()
        if now > self._clicked.get(name, 0.0) + _DOUBLE_CLICK:
            self._ask(name, None)
        self._clicked[name] = now

    async def _chosen(self, event: viser.GuiEvent) -> None:
        """With no client, an update is the panel's own doing."""
        if event.client:
            self._touched.append(event.target)
            if event.target.value in self._shapes:
                self._ask("shape", self._shapes[event.target.value])

    async def _ticked(self, event: viser.GuiEvent) -> None:
        if event.client:
            self._touched.append(event.target)
            self._ask("member", [event.target.label, event.target.value])
