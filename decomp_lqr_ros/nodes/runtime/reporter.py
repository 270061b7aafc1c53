"""Sends a role's reports to the coordinator, and gives up if that runs another scenario."""

import time

from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_msgs.msg import String

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.learner import Learner
from decomp_lqr_ros.fleet.messages import REPORT_SECONDS
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.runtime.inbox import OTHER_SCENARIO
from decomp_lqr_ros.scenario import topics

_FEW = QoSProfile(depth=4)  # so that after a stall the newest is soon heard
_PATIENCE = 3.0  # s, in which the coordinator hears of the mismatch and says so too


class Reporter:
    """Publishes what ``role`` has to report, a few times a second."""

    def __init__(self, node: Node, role: CoordinatorLink | Learner) -> None:
        self._role = role
        self._publisher = node.create_publisher(String, topics.REPORTS, _FEW)
        self._sent_at = 0.0
        self._mismatched_since = float("inf")

    def tick(self, at_work: bool, urgent: bool = False) -> None:
        """Publish a report if it is time to, or if one is ``urgent``.

        Raises ``InputError`` after hearing another scenario, unless the role is ``at_work``
        in its own fleet.
        """
        now = time.monotonic()
        if now - self._sent_at < REPORT_SECONDS and not urgent:
            return
        report = self._role.report()
        self._sent_at = now
        self._publisher.publish(codec.write_report(report))
        if OTHER_SCENARIO in report.problems:
            self._mismatched_since = min(self._mismatched_since, now)
        if now - self._mismatched_since > _PATIENCE and not at_work:
            raise InputError(f"{report.node} refuses to start. {OTHER_SCENARIO}")
