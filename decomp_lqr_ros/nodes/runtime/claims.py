"""Keeps a fleet that is started twice from commanding its robots twice."""

import json
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, Inbox
from decomp_lqr_ros.scenario import topics

_ALL_LATCHED = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_DISCOVERY = 1.2  # s in which a process that is running makes itself heard


class Claim:
    """Announces that this process runs the nodes ``names``. A claim ends with its process.

    Of two claims that overlap, the one that is at work already wins, and otherwise the older.
    """

    def __init__(self, node: Node, names: Sequence[str]) -> None:
        self._names = set(names)
        self._began = time.monotonic()
        self._at_work = False
        self._who = f"process {os.getpid()} on {socket.gethostname()}"
        self._inbox = Inbox(node, String, topics.CLAIMS, _ALL_LATCHED)
        self._publisher = node.create_publisher(String, topics.CLAIMS, LATCHED)
        self._since = time.time()
        self._publish()

    def holds(self) -> bool:
        """Return whether this process may work. Raises ``InputError`` if another claim wins."""
        for message in self._inbox.take():
            conflict = ""
            with suppress(*MALFORMED):
                conflict = self._conflict_with(json.loads(message.data))
            if conflict:
                raise InputError(
                    f"This fleet is running already: {conflict}. End that run, or give this one "
                    "another namespace or ROS_DOMAIN_ID"
                )
        if not self._at_work and time.monotonic() > self._began + _DISCOVERY:
            self._at_work = True
            self._publish()
        return self._at_work

    def _conflict_with(self, other: dict[str, Any]) -> str:
        """Return which of our nodes the ``other`` claim wins, or an empty string."""
        who = str(other["who"])
        shared = sorted(self._names & set(other["names"]))
        other_rank = (not other["at_work"], float(other["since"]), who)
        own_rank = (not self._at_work, self._since, self._who)
        if shared and who != self._who and other_rank < own_rank:
            return f"{shared[0]} is played by {who[:100]}"
        return ""

    def _publish(self) -> None:
        claim = {"who": self._who, "since": self._since, "at_work": self._at_work}
        self._publisher.publish(String(data=json.dumps(claim | {"names": sorted(self._names)})))
