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

_POLL = 0.01  # s between looks for a message
_SILENCE = 10.0  # s without a status message before a call fails; a restart takes less


class LiveConnection:
    """Connects to the coordinator in ``namespace``, for which it waits ``timeout`` seconds."""

    def __init__(self, namespace: str | None, timeout: float) -> None:
        self._context = rclpy.Context()
        # Ctrl-C must leave the context up, so that the fleet can still be stopped.
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node(
            f"formation_script_{os.getpid()}",
            namespace="/" + (namespace or "").strip("/"),
            context=self._context,
            start_parameter_services=False,
        )
        self._node = node
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses = Inbox(node, String, topics.STATUS, NEWEST)
        self._gains = Inbox(node, Float64MultiArray, topics.GAIN, LATCHED)
        self._gain_arrays: dict[str, Any] = {"version": 0}
        try:
            self.wait(timeout)
        except BaseException:
            self.close()
            raise

    def now(self) -> float:
        """Return the time in seconds, on the clock by which calls time out."""
        return time.monotonic()

    def send(self, request: dict[str, Any]) -> None:
        """Publish a request."""
        with ctrl_c_deferred():
            self._requests.publish(String(data=json.dumps(request)))

    def wait(self, seconds: float = _SILENCE) -> dict[str, Any]:
        """Return the next status message. Raises ``FleetError`` if none comes in ``seconds``."""
        status: dict[str, Any] = json.loads(self._next(self._statuses, seconds).data)
        return status

    def latest(self) -> dict[str, Any]:
        """Return a fresh status message. One that has waited may be from a run that has ended."""
        _taken(self._statuses)
        return self.wait()

    def gain(self) -> Gain | None:
        """Return the active gain, or None if there is none."""
        version = self.latest()["version"]
        while self._gain_arrays["version"] < version:
            self._gain_arrays = unpack(self._next(self._gains, _SILENCE))
        envelope = ("version", "scenario", "members")
        arrays = {name: array for name, array in self._gain_arrays.items() if name not in envelope}
        return gain_from(arrays) if arrays else None

    def true_positions(self) -> Array:
        """Raise ``FleetError``, since nobody knows the true positions of live robots."""
        raise FleetError("Only a simulated fleet has true_positions. Use positions")

    def close(self) -> None:
        """Disconnect, and leave the fleet as it is."""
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
