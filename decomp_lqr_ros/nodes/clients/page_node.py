"""The live page's node. It reads the markers and the status, and sends a script's requests."""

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
_PANEL_INTERVAL = 0.4  # s between updates of the panel
_PATIENCE = 3.0  # s for an answer or a status message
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
        node = make_node("formation_page", scenario, clocked=False, services=True)
        self._node = node
        node.set_parameters([Parameter("use_sim_time", value=False)])
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses = Inbox(node, String, topics.STATUS, RELIABLE)
        self._markers: Inbox | None = None
        self._awaited_id = ""  # the id of the last request, until a status holds its outcome
        self._asked_at = 0.0
        self._heard_at = 0.0
        self._panel_updated_at = 0.0
        self._silence_limit = _PATIENCE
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
        """Return a server on the port that was asked for, or else on one of the usual ones."""
        ports = [view] if isinstance(view, int) else USUAL_PORTS
        for port in ports:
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
            if request["kind"] != "velocity":  # whose stream would hold the status back
                self._awaited_id = request["id"]
                self._asked_at = now
                self._panel_updated_at = 0.0

    def _marks(self, watched: bool) -> list[Mark]:
        """Return the marks that have come, subscribing only while the page is ``watched``.

        The coordinator draws only while something subscribes.
        """
        if watched and not self._markers:
            self._markers = Inbox(self._node, MarkerArray, topics.MARKERS, RECENT)
        elif self._markers and not watched:
            self._node.destroy_subscription(self._markers.subscription)
            self._markers = None
        arrays = self._markers.take() if self._markers else []
        return [mark for array in arrays for mark in read_marks(array)]

    def _is_silent(self, now: float) -> bool:
        return now - self._heard_at > self._silence_limit

    # These run on viser's loop.

    def _lay_out(self, scenario: Scenario) -> None:
        self._picture = Picture(self._server, Stage.of(scenario, self._setup))
        self._panel = Panel(self._server.gui, scenario, self._queue_request)
        self._handle = GoalHandle(self._server, self._setup.dimensions == 3, self._go_to)

    def _show(self, statuses: list[String], marks: list[Mark], now: float) -> None:
        for message in statuses:
            with suppress(*MALFORMED):
                self._show_status(json.loads(message.data), now)
        if self._awaited_id and now > self._asked_at + _PATIENCE:
            self._awaited_id = ""
            self._panel.unanswered()
        if self._is_silent(now) and not self._ended:
            self._panel.silent()
        if marks:
            self._picture.draw(marks, now)
        goal = None if self._ended else self._picture.marks.get(("goal", 0))
        self._handle.follow(goal, now)

    def _show_status(self, status: dict[str, Any], now: float) -> None:
        self._heard_at = now
        self._ended = "ending" in status
        if self._awaited_id in status["outcomes"]:
            self._awaited_id = ""
        if self._ended:
            self._panel.end(status["ending"])
            self._silence_limit = _DELIVERY if status["ending"]["files"] else _WRITING
            self._offer_report()
            return
        # A status from before the last request would show the panel's old settings again.
        is_current = not self._awaited_id and self._queued.empty()
        if is_current and now - self._panel_updated_at > _PANEL_INTERVAL:
            self._panel_updated_at = now
            self._silence_limit = _PATIENCE
            self._panel.show_status(status)

    def _offer_report(self) -> None:
        """Send the report to the browser, where it can be opened after this process has gone."""
        with suppress(OSError):
            report = Path(self._out or os.devnull, "report.html").read_bytes()
            self._server.send_file_download("report.html", report)

    def _queue_request(self, kind: str, value: Any) -> None:
        self._queued.put({"id": uuid.uuid4().hex, "kind": kind, "value": value})

    def _pressed(self, what: str) -> None:
        if what == "stop":
            self._queue_request("stop", None)
        else:
            self._queue_request("velocity", twist_of(what))

    def _go_to(self, pose: Array) -> None:
        x, y, z, heading = pose.tolist()
        self._queue_request("path", [[x, y, z - (self._setup.altitude or 0.0), heading]])
