"""Keeps a fleet that is started twice from commanding its robots twice."""

import json
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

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
    """Says, latched, that this process plays the nodes ``names``. A claim ends with its process.

    Of two that overlap, the one that is at work already wins, and otherwise the older.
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
        """Whether this process may work. Raises ``InputError`` once another has a better claim."""
        for message in self._inbox.take():
            with suppress(*MALFORMED):
                other = json.loads(message.data)
                rank = (not other["at_work"], float(other["since"]), str(other["who"]))
                shared = sorted(self._names & set(other["names"]))
                if (
                    shared
                    and other["who"] != self._who
                    and rank < (not self._at_work, self._since, self._who)
                ):
                    break
        else:
            if not self._at_work and time.monotonic() > self._began + _DISCOVERY:
                self._at_work = True
                self._publish()
            return self._at_work
        raise InputError(
            f"This fleet is running already: {shared[0]} is played by {rank[2][:100]}. End that "
            "run, or give this one another namespace or ROS_DOMAIN_ID"
        )

    def _publish(self) -> None:
        claim = {"who": self._who, "since": self._since, "at_work": self._at_work}
        self._publisher.publish(String(data=json.dumps(claim | {"names": sorted(self._names)})))
