"""The live page's node. It knows the fleet by the public topics and services alone."""

import os
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, Twist
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from std_msgs.msg import Float64
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT, RECENT, RELIABLE, Inbox
from decomp_lqr_ros.nodes.markers import read_marks
from decomp_lqr_ros.nodes.process import keep_ticking, make_node
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.page.goal import GoalHandle
from decomp_lqr_ros.views.page.keys import Direction, add_keys
from decomp_lqr_ros.views.page.panel import News, Panel
from decomp_lqr_ros.views.page.picture import Picture
from decomp_lqr_ros.views.page.server import HOST, Server
from decomp_lqr_ros.views.stage import Stage

USUAL_PORT = 8642

_PERIOD, _PLOT_EVERY = 0.05, 0.5  # s, of which the first is the longest that Stop waits
_PATIENCE = 3.0  # s for an answer, or for the next diagnostics
_SPEED, _TURN = 0.5, 0.5  # m/s and rad/s for a key, unless the robots are slower
_NICENESS = 10  # the fleet's processes get the cores first
_NOT_LEVEL = 1e-9  # m; a z of exactly 0 would ask drones to keep their height
_SILENCE = News("no news", "The coordinator is not heard")


class PageNode:
    """``formation_page``. What the browser asks for is queued, and done on this thread."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup, self._server = setup, _server(scenario.view)
        self._node = node = make_node("formation_page", scenario, clocked=False, services=True)
        # Under a paused /clock, Stop would wait.
        node.set_parameters([Parameter("use_sim_time", value=False)])
        self._wishes: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._picture = Picture(self._server, Stage.of(scenario, setup))
        self._panel = Panel(self._server.gui, setup, *map(self._later, (self._press, self._choose)))
        spatial = setup.dimensions == 3
        self._handle = GoalHandle(self._server, spatial, self._later(self._go_to))
        add_keys(self._server.gui, self._later(self._drive))
        self._twists = node.create_publisher(Twist, topics.VELOCITY, RELIABLE)
        self._goals = node.create_publisher(PoseStamped, topics.GOAL, RELIABLE)
        self._shapes = node.create_client(SetParameters, "coordinator/set_parameters")
        self._services = {
            name: node.create_client(Trigger, f"formation/{name}")
            for name in topics.services(setup.takes_off)
        }
        self._diagnostics = Inbox(node, DiagnosticArray, topics.DIAGNOSTICS, BEST_EFFORT)
        self._costs = Inbox(node, Float64, topics.COST, RECENT)
        self._markers: Inbox | None = None
        self._asked: tuple[str, Any, float] | None = None
        self._heard, self._plotted, self._began = 0.0, 0.0, np.nan

    def run(self, interrupts: Interrupts) -> int:
        """Serve the page until a signal ends the process."""
        say(f"Watch and steer the fleet at http://{HOST}:{self._server.get_port()}")
        os.nice(_NICENESS)
        try:
            keep_ticking(self._node, _PERIOD, lambda _: self._tick(time.monotonic()), interrupts)
        finally:
            self._server.close()
        return 0

    def _later(self, work: Callable[[Any], None]) -> Callable[[Any], None]:
        return lambda value: self._wishes.put(partial(work, value))

    def _tick(self, now: float) -> bool:
        while not self._wishes.empty():
            self._wishes.get()()
        self._await_answer(now)
        self._listen(now)
        # The coordinator draws only while someone subscribes.
        if self._server.get_clients() and not self._markers:
            self._markers = Inbox(self._node, MarkerArray, topics.MARKERS, RECENT)
        elif self._markers and not self._server.get_clients():
            self._node.destroy_subscription(self._markers.subscription)
            self._markers = None
        arrays = self._markers.take() if self._markers else []
        self._picture.draw((mark for array in arrays for mark in read_marks(array)), now)
        self._handle.follow(self._picture.marks.get(("goal", 0)), now)
        return False

    def _listen(self, now: float) -> None:
        for message in self._diagnostics.take():
            entries = {each.name.removeprefix("formation: "): each for each in message.status}
            if {"phase", "gain", "warnings", "robots"} <= entries.keys():
                values = {pair.key: pair.value for pair in entries["phase"].values}
                self._panel.tell(_news(entries, values["shape"], values.get("lead", "none")))
                self._heard, self._began = now, now - float(values["time"])
        if now - self._heard > _PATIENCE:
            self._panel.tell(_SILENCE)
        if now - self._plotted > _PLOT_EVERY and now - self._heard < _PATIENCE:
            self._plotted = now
            for cost in self._costs.take()[-1:]:
                self._panel.plot(now - self._began, cost.data)

    def _press(self, name: str) -> None:
        self._ask(name.capitalize(), self._services[name], Trigger.Request())

    def _choose(self, shape: str) -> None:
        parameter = Parameter("shape", value=shape).to_parameter_msg()
        self._ask(f"Shape {shape}", self._shapes, SetParameters.Request(parameters=[parameter]))

    def _ask(self, what: str, client: Any, request: Any) -> None:
        """Nothing is sent to a coordinator that is not there."""
        future = client.call_async(request) if client.service_is_ready() else None
        self._asked = (what, future, time.monotonic() + _PATIENCE * bool(future))
        self._panel.answer(f"{what} …")

    def _await_answer(self, now: float) -> None:
        if not self._asked:
            return
        what, future, deadline = self._asked
        if future and future.done():
            result = future.result()
            text = getattr(result, "message", None) or result.results[0].reason or "Done"
        elif now < deadline:
            return
        else:
            text = "the coordinator does not answer"
        self._asked = None
        self._panel.answer(f"{what}: {text}")

    def _drive(self, direction: Direction) -> None:
        twist, (forwards, left, turn) = Twist(), direction
        twist.linear.x, twist.linear.y, twist.angular.z = (
            _SPEED * forwards,
            _SPEED * left,
            _TURN * turn,
        )
        self._twists.publish(twist)

    def _go_to(self, pose: Array) -> None:
        goal, (x, y, z, heading) = PoseStamped(), pose.tolist()
        goal.header.frame_id, p, q = self._setup.frame, goal.pose.position, goal.pose.orientation
        p.x, p.y, p.z = x, y, z - (self._setup.altitude or 0.0) or _NOT_LEVEL
        q.z, q.w = float(np.sin(heading / 2)), float(np.cos(heading / 2))
        self._goals.publish(goal)
        self._panel.answer(f"Goal ({x:.2f}, {y:.2f}) sent")


def _server(view: int | str) -> Server:
    """On the port that was asked for; with none, on the usual one or else on any."""
    try:
        return Server(view if isinstance(view, int) else USUAL_PORT)
    except OSError as error:
        if isinstance(view, int):
            raise InputError(f"port {view}: {os.strerror(error.errno or 0)}") from None
    return Server(0)


def _news(entries: dict[str, Any], shape: str, lead: str) -> News:
    phase, _, detail = entries["phase"].message.partition(": ")
    phase += f", led by the {lead}" * (lead != "none")
    troubles = {pair.key: pair.value for pair in entries["robots"].values}
    warnings = entries["warnings"].message * bool(entries["warnings"].level[0])
    return News(phase, detail, entries["gain"].message, shape, warnings, troubles)
