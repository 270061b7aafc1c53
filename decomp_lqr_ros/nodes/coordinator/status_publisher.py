"""Publishes the JSON status message that scripts, the live page and Nav2's actions read."""

import json
from typing import Any

from std_msgs.msg import String

from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess
from decomp_lqr_ros.nodes.runtime.inbox import NEWEST
from decomp_lqr_ros.scenario import topics

_INTERVAL = 0.05  # s between messages


class StatusPublisher:
    """Publishes on ``formation/status``."""

    def __init__(self, fleet: FleetAccess) -> None:
        self._fleet = fleet
        self._publisher = fleet.node.create_publisher(String, topics.STATUS, NEWEST)
        self._ticks = 0
        self._status: Status | None = None
        self._now = 0.0

    def tick(self, now: float, status: Status) -> None:
        """Publish a tick's ``status``, if it is time to and anything subscribes."""
        self._ticks += 1
        self._status = status
        self._now = now
        is_due = self._ticks % self._fleet.ticks_in(_INTERVAL) == 0
        if is_due and self._publisher.get_subscription_count():
            self._publish(status)

    def publish_ending(self, **ending: str) -> None:
        """Publish the last status again, with how the run has ended."""
        if self._status:
            self._publish(self._status, ending=ending)

    def _publish(self, status: Status, **more: Any) -> None:
        fleet = self._fleet
        of_node = {"frame": fleet.tf.world, "clock": self._now, "unplaced": list(fleet.unplaced)}
        self._publisher.publish(
            String(data=json.dumps(fleet.requests.status_message(status) | of_node | more))
        )
