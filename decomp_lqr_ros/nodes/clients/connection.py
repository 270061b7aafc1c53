"""A script's connection to a live fleet, in a ROS context of its own."""

import json
import os
import time
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray, String

from decomp_lqr_ros.errors import FleetError
from decomp_lqr_ros.interrupts import ctrl_c_deferred
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.loading import gain_from
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.arrays import unpack
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, NEWEST, RELIABLE, Inbox
from decomp_lqr_ros.scenario import topics

_POLL, _SILENCE = 0.01, 10.0  # s between looks, and without news: a restart takes less


class LiveConnection:
    """Waits ``timeout`` seconds for the coordinator in the ``namespace``."""

    def __init__(self, namespace: str | None, timeout: float) -> None:
        self._context = rclpy.Context()
        # Ctrl-C must leave the context up, so that the fleet can still be stopped.
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self._node = node = rclpy.create_node(
            f"formation_script_{os.getpid()}",
            namespace="/" + (namespace or "").strip("/"),
            context=self._context,
            start_parameter_services=False,
        )
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses = Inbox(node, String, topics.STATUS, NEWEST)
        self._gains = Inbox(node, Float64MultiArray, topics.GAIN, LATCHED)
        self._gain: dict[str, Any] = {"version": 0}
        try:
            self.wait(timeout)
        except BaseException:
            self.close()
            raise

    def now(self) -> float:
        """The clock by which calls time out."""
        return time.monotonic()

    def send(self, request: dict[str, Any]) -> None:
        """Publish a request."""
        with ctrl_c_deferred():
            self._requests.publish(String(data=json.dumps(request)))

    def wait(self, seconds: float = _SILENCE) -> dict[str, Any]:
        """The next news."""
        self._news: dict[str, Any] = json.loads(self._next(self._statuses, seconds).data)
        return self._news

    def latest(self) -> dict[str, Any]:
        """The news of the present. What has waited may be from a fleet that has ended."""
        _taken(self._statuses)
        return self.wait()

    def gain(self) -> Gain | None:
        """The active gain."""
        version = self.latest()["version"]
        while self._gain["version"] < version:
            self._gain = unpack(self._next(self._gains, _SILENCE))
        own = {k: v for k, v in self._gain.items() if k not in ("version", "scenario", "members")}
        return gain_from(own) if own else None

    def true_positions(self) -> Array:
        """Nobody knows them."""
        raise FleetError("Only a simulated fleet has true_positions. Use positions")

    def close(self) -> None:
        """Leave the fleet as it is."""
        self._node.destroy_node()
        rclpy.try_shutdown(context=self._context)

    def _next(self, inbox: Inbox, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while not (messages := _taken(inbox)):
            if time.monotonic() > deadline:
                raise FleetError(
                    f"No coordinator was heard on {inbox.subscription.topic_name} for "
                    f"{seconds:g} s. Check that the fleet runs, its namespace, and ROS_DOMAIN_ID"
                )
            time.sleep(_POLL)
        return messages[-1]


def _taken(inbox: Inbox) -> list[Any]:
    with ctrl_c_deferred():
        return inbox.take()
