"""Notices a ``/clock`` that is too coarse for the control rate."""

import statistics
from collections import deque
from itertools import pairwise

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, Inbox
from decomp_lqr_ros.scenario.keys import Scenario

_WINDOW = 9  # messages, whose median step a pause or a jump does not move
_COARSEST_STEP = 1.05  # periods in a step of the clock, at which 5 % of the ticks are lost


class ClockWatch:
    """Measures the steps of ``/clock``. It subscribes only under ``use_sim_time``."""

    def __init__(self, node: Node, scenario: Scenario) -> None:
        self._inbox = Inbox(node, Clock, "/clock", BEST_EFFORT) if scenario.use_sim_time else None
        self._rate = scenario.rate
        self._times: deque[float] = deque(maxlen=_WINDOW)

    def warning(self) -> str:
        """Return what is wrong with the clock, or an empty string."""
        if not self._inbox:
            return ""
        for message in self._inbox.take():
            self._times.append(message.clock.sec + 1e-9 * message.clock.nanosec)
        if len(self._times) < _WINDOW:
            return ""
        step = statistics.median(later - earlier for earlier, later in pairwise(self._times))
        if step * self._rate < _COARSEST_STEP:
            return ""
        return (
            f"/clock comes at {1 / step:.3g} Hz, so the fleet cannot tick at {self._rate:g} Hz. "
            "Have the simulator publish it more often, or lower the rate"
        )
