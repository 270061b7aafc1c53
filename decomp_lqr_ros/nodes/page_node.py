"""The live page's node. It knows the fleet by the markers, and by a script's requests and news."""

import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from rclpy.parameter import Parameter
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.codec import MALFORMED
from decomp_lqr_ros.nodes.inbox import RECENT, RELIABLE, Inbox
from decomp_lqr_ros.nodes.markers import read_marks
from decomp_lqr_ros.nodes.process import keep_ticking, make_node
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.page.goal import GoalHandle
from decomp_lqr_ros.views.page.keys import Direction, add_keys
from decomp_lqr_ros.views.page.panel import Panel
from decomp_lqr_ros.views.page.picture import Picture
from decomp_lqr_ros.views.page.server import HOST, Server
from decomp_lqr_ros.views.stage import Stage

USUAL_PORT = 8642

_PERIOD, _TELL_EVERY = 0.05, 0.4  # s, of which the first is the longest that Stop waits
_PATIENCE, _WRITING = 3.0, 60.0  # s for an answer or for news, and for the report
_DELIVERY = 1.5  # s for the last words and the report to reach the browser
_SPEED, _TURN = 0.5, 0.5  # m/s and rad/s for a key, unless the robots are slower
_NICENESS = 10  # the fleet's processes get the cores first


class PageNode:
    """``formation_page``. What the browser asks for is queued, and sent from this thread."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup, self._server, self._out = setup, _server(scenario.view), scenario.out
        # Not on /clock, or Stop would wait while that is paused.
        self._node = node = make_node("formation_page", scenario, clocked=False, services=True)
        node.set_parameters([Parameter("use_sim_time", value=False)])
        self._wishes: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self._picture = Picture(self._server, Stage.of(scenario, setup))
        self._panel = Panel(self._server.gui, scenario, self._ask)
        self._handle = GoalHandle(self._server, setup.dimensions == 3, self._go_to)
        add_keys(self._server.gui, self._drive)
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses = Inbox(node, String, topics.STATUS, RELIABLE)
        self._markers: Inbox | None = None
        self._asked: tuple[str, float] | None = None
        self._heard, self._told, self._patience = 0.0, 0.0, _PATIENCE
        self._leaving, self._ended = False, False

    def run(self, interrupts: Interrupts) -> int:
        """Serve the page until a signal has come, and any browser has seen how the run ends."""
        say(f"Watch and steer the fleet at http://{HOST}:{self._server.get_port()}")
        os.nice(_NICENESS)
        try:
            keep_ticking(self._node, _PERIOD, self._tick, interrupts, land=self._leave)
        finally:
            self._server.close()
        return 0

    def _leave(self) -> None:
        self._leaving = True

    def _tick(self, _: float) -> bool:
        now, watched = time.monotonic(), bool(self._server.get_clients())
        while not self._wishes.empty():
            self._requests.publish(String(data=json.dumps(request := self._wishes.get())))
            self._asked, self._told = (request["id"], now + _PATIENCE), 0.0
        for message in self._statuses.take()[-1:]:
            with suppress(*MALFORMED):
                self._hear(json.loads(message.data), now)
        if self._asked and now > self._asked[1]:
            self._asked = None
            self._panel.answer("The coordinator has not answered the last command")
        silent = now - self._heard > self._patience
        if silent and not self._ended:
            self._panel.silent()
        self._draw(watched, now)
        return self._leaving and (silent or not watched)

    def _hear(self, news: dict[str, Any], now: float) -> None:
        self._heard, self._ended = now, "ending" in news
        if self._ended:
            self._panel.end(news["ending"])
            self._patience = _DELIVERY if news["ending"]["files"] else _WRITING
            self._offer_report()
        elif now - self._told > _TELL_EVERY and (
            not self._asked or self._asked[0] in news["outcomes"]
        ):
            self._asked, self._told, self._patience = None, now, _PATIENCE
            self._panel.tell(news)
            self._panel.answer(*news["commands"])
            self._panel.plot(news["time"], news["cost"])

    def _offer_report(self) -> None:
        """The browser keeps it, so it can be opened after this process has gone."""
        with suppress(OSError):
            report = Path(self._out or os.devnull, "report.html").read_bytes()
            self._server.send_file_download("report.html", report)

    def _draw(self, watched: bool, now: float) -> None:
        """The coordinator draws only while someone subscribes. Its last picture stays."""
        if watched and not self._markers:
            self._markers = Inbox(self._node, MarkerArray, topics.MARKERS, RECENT)
        elif self._markers and not watched:
            self._node.destroy_subscription(self._markers.subscription)
            self._markers = None
        if arrays := self._markers.take() if self._markers else []:
            self._picture.draw((mark for array in arrays for mark in read_marks(array)), now)
        self._handle.follow(None if self._ended else self._picture.marks.get(("goal", 0)), now)

    def _ask(self, kind: str, value: Any) -> None:
        self._wishes.put({"id": uuid.uuid4().hex, "kind": kind, "value": value})

    def _drive(self, direction: Direction) -> None:
        forwards, left, turn = direction
        self._ask("velocity", [_SPEED * forwards, _SPEED * left, 0, _TURN * turn])

    def _go_to(self, pose: Array) -> None:
        x, y, z, heading = pose.tolist()
        self._ask("path", [[x, y, z - (self._setup.altitude or 0.0), heading]])


def _server(view: int | str) -> Server:
    """On the port that was asked for; with none, on the usual one or else on any."""
    try:
        return Server(view if isinstance(view, int) else USUAL_PORT)
    except OSError as error:
        if isinstance(view, int):
            raise InputError(f"port {view}: {os.strerror(error.errno or 0)}") from None
    return Server(0)
