"""The live page's node. It knows the fleet by the markers, and by a script's requests and news."""

import json
import os
import time
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from rclpy.parameter import Parameter
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.markers import read_marks
from decomp_lqr_ros.nodes.runtime.inbox import RECENT, RELIABLE, Inbox
from decomp_lqr_ros.nodes.runtime.process import keep_ticking, make_node
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.page.goal import GoalHandle
from decomp_lqr_ros.views.page.keys import twist_of
from decomp_lqr_ros.views.page.panel import Panel
from decomp_lqr_ros.views.page.picture import Picture
from decomp_lqr_ros.views.page.server import HOST, Server
from decomp_lqr_ros.views.scene import Mark
from decomp_lqr_ros.views.stage import Stage

USUAL_PORTS = range(8642, 8742)
"""The first that is free is taken, so a page that is restarted comes back where its tab is."""

_PERIOD = 0.05  # s, which is the longest that Stop waits
_TELL_EVERY = 0.4  # s
_PATIENCE = 3.0  # s for an answer or for news
_WRITING = 60.0  # s for the report
_DELIVERY = 1.5  # s for the last words and the report to reach the browser
_NICENESS = 10  # the fleet's processes get the cores first


class PageNode:
    """``formation_page``. This thread alone touches ROS, and viser's loop alone touches the page.

    What the browser asks for is queued between them.
    """

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup = setup
        self._out = scenario.out
        self._queued: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self._server = self._serve(scenario.view)
        self._server.on_loop(partial(self._lay_out, scenario))
        # Not on /clock, or Stop would wait while that is paused.
        self._node = node = make_node("formation_page", scenario, clocked=False, services=True)
        node.set_parameters([Parameter("use_sim_time", value=False)])
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses = Inbox(node, String, topics.STATUS, RELIABLE)
        self._markers: Inbox | None = None
        self._awaited = ""  # the id of the last request, until the news tell of it
        self._asked_at = 0.0
        self._heard_at = 0.0
        self._told_at = 0.0
        self._patience = _PATIENCE
        self._leaving = False
        self._ended = False

    def run(self, interrupts: Interrupts) -> int:
        """Serve the page until a signal has come, and any browser has seen how the run ends."""
        say(f"Watch and steer the fleet at http://{HOST}:{self._server.get_port()}")
        os.nice(_NICENESS)
        try:
            keep_ticking(self._node, _PERIOD, self._tick, interrupts, wind_down=self._leave)
        finally:
            self._server.close()
        return 0

    def _serve(self, view: int | str) -> Server:
        """On the port that was asked for, or else on one of the usual ones."""
        for port in [view] if isinstance(view, int) else USUAL_PORTS:
            try:
                return Server(port, self._pressed)
            except OSError as error:
                cause = f"port {port}: {os.strerror(error.errno or 0)}"
        raise InputError(cause)

    def _leave(self) -> None:
        self._leaving = True

    def _tick(self, _: float) -> bool:
        now = time.monotonic()
        self._send_requests(now)
        watched = bool(self._server.get_clients())
        marks = self._marks(watched)
        self._server.on_loop(partial(self._show, self._statuses.take()[-1:], marks, now))
        return self._leaving and (self._is_silent(now) or not watched)

    def _send_requests(self, now: float) -> None:
        while not self._queued.empty():
            request = self._queued.get()
            self._requests.publish(String(data=json.dumps(request)))
            if request["kind"] != "velocity":  # whose stream would hold the news back
                self._awaited = request["id"]
                self._asked_at = now
                self._told_at = 0.0

    def _marks(self, watched: bool) -> list[Mark]:
        """The coordinator draws only while someone subscribes. Its last picture stays."""
        if watched and not self._markers:
            self._markers = Inbox(self._node, MarkerArray, topics.MARKERS, RECENT)
        elif self._markers and not watched:
            self._node.destroy_subscription(self._markers.subscription)
            self._markers = None
        arrays = self._markers.take() if self._markers else []
        return [mark for array in arrays for mark in read_marks(array)]

    def _is_silent(self, now: float) -> bool:
        return now - self._heard_at > self._patience

    # These run on viser's loop.

    def _lay_out(self, scenario: Scenario) -> None:
        self._picture = Picture(self._server, Stage.of(scenario, self._setup))
        self._panel = Panel(self._server.gui, scenario, self._ask)
        self._handle = GoalHandle(self._server, self._setup.dimensions == 3, self._go_to)

    def _show(self, statuses: list[String], marks: list[Mark], now: float) -> None:
        for message in statuses:
            with suppress(*MALFORMED):
                self._hear(json.loads(message.data), now)
        if self._awaited and now > self._asked_at + _PATIENCE:
            self._awaited = ""
            self._panel.unanswered()
        if self._is_silent(now) and not self._ended:
            self._panel.silent()
        if marks:
            self._picture.draw(marks, now)
        self._handle.follow(None if self._ended else self._picture.marks.get(("goal", 0)), now)

    def _hear(self, news: dict[str, Any], now: float) -> None:
        self._heard_at = now
        self._ended = "ending" in news
        if self._awaited in news["outcomes"]:
            self._awaited = ""
        if self._ended:
            self._panel.end(news["ending"])
            self._patience = _DELIVERY if news["ending"]["files"] else _WRITING
            self._offer_report()
        elif now - self._told_at > _TELL_EVERY and not self._awaited and self._queued.empty():
            self._told_at = now
            self._patience = _PATIENCE
            self._panel.tell(news)

    def _offer_report(self) -> None:
        """The browser keeps it, so it can be opened after this process has gone."""
        with suppress(OSError):
            report = Path(self._out or os.devnull, "report.html").read_bytes()
            self._server.send_file_download("report.html", report)

    def _ask(self, kind: str, value: Any) -> None:
        self._queued.put({"id": uuid.uuid4().hex, "kind": kind, "value": value})

    def _pressed(self, what: str) -> None:
        if what == "stop":
            self._ask("stop", None)
        else:
            self._ask("velocity", twist_of(what))

    def _go_to(self, pose: Array) -> None:
        x, y, z, heading = pose.tolist()
        self._ask("path", [[x, y, z - (self._setup.altitude or 0.0), heading]])
