"""The coordinator's side of a tick: the briefing, and a setpoint for each process of agents."""

from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from decomp_lqr_ros.fleet.messages import Briefing, Report, Setpoint
from decomp_lqr_ros.nodes import codec
from decomp_lqr_ros.nodes.inbox import LATCHED, NEWEST, RELIABLE
from decomp_lqr_ros.nodes.setpoints import BYTES, SetpointWriter
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.setup import Setup


class Crews:
    """A process is known from its reports. The whole setpoint goes only to subscribers."""

    def __init__(self, node: Node, setup: Setup) -> None:
        self._node, self._setup = node, setup
        self._setpoint = node.create_publisher(Float64MultiArray, topics.SETPOINT, RELIABLE)
        self._briefings = node.create_publisher(Float64MultiArray, topics.BRIEFING, LATCHED)
        self._briefed: Briefing | None = None
        self._publishers: dict[int, Any] = {}
        self._needs: dict[int, tuple[Any, ...]] = {}

    def hear(self, report: Report) -> None:
        """Note what a process needs to be told."""
        if report.members:
            first, rows = (
                report.members[0],
                (np.array(r, int) for r in (report.members, report.heard)),
            )
            self._needs[first] = (*rows, report.reach)
            if first not in self._publishers:
                topic = topics.setpoint_topic(self._setup.names[first])
                self._publishers[first] = self._node.create_publisher(BYTES, topic, NEWEST)

    def send(self, setpoint: Setpoint) -> None:
        """Publish one tick's."""
        last = self._briefed
        if not (last and last.profiles is setpoint.profiles and last.response is setpoint.response):
            self._briefed = Briefing(setpoint.scenario, setpoint.profiles, setpoint.response)
            self._briefings.publish(codec.write_briefing(self._briefed))
        writer = SetpointWriter(setpoint, self._setup)
        for first, needs in self._needs.items():
            self._publishers[first].publish(writer.message(*needs))
        if self._setpoint.get_subscription_count():
            self._setpoint.publish(codec.write_setpoint(setpoint))
