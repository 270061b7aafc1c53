"""What every node process does: make its nodes, and tick on the clock's grid until it ends."""

import math
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter

from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.processes.plan import LANDING_SECONDS, SUPERVISOR
from decomp_lqr_ros.scenario.keys import Scenario

_PAUSED = 5.0  # s without a tick


def make_node(
    name: str, scenario: Scenario, *, clocked: bool = True, services: bool = False
) -> Node:
    """A node without the topics and services that make a hundred of them slow to discover."""
    overrides = [Parameter("start_type_description_service", value=False)]
    if clocked and scenario.use_sim_time:
        overrides.append(Parameter("use_sim_time", value=True))
    return rclpy.create_node(
        name,
        namespace=scenario.namespace and "/" + scenario.namespace.lstrip("/"),
        start_parameter_services=services,
        enable_rosout=services,
        parameter_overrides=overrides,
    )


def background_worker() -> ThreadPoolExecutor:
    """A thread for long algebra."""
    sys.setswitchinterval(5e-4)  # or it keeps the tick waiting for 5 ms at a time
    return ThreadPoolExecutor(1)


def orphaned() -> bool:
    """Whether the supervisor that started this process is gone."""
    return os.environ.get(SUPERVISOR) not in (None, str(os.getppid()))


def keep_ticking(
    node: Node,
    period: float,
    tick: Callable[[float], bool],
    interrupts: Interrupts,
    phase: float = 0.0,
    land: Callable[[], None] | None = None,
) -> None:
    """Call ``tick(time)`` at each (k + ``phase``)·``period``, until it or a signal says to end.

    All processes share this grid, so the coordinator can tick between two ticks of the agents,
    and a state is one period old when it is used. A tick that comes too late is left out.
    With ``land``, a first signal only calls that, and the ticks go on unless the clock is paused.
    """
    executor = SingleThreadedExecutor()
    clock = node.get_clock()
    executor.add_node(node)
    last = None
    said = False
    deadline = math.inf
    ticked = 0.0
    while not interrupts.insisted and time.monotonic() < deadline:
        if deadline == math.inf and (interrupts.received or orphaned()):
            if not land or last is None:
                return
            land()
            deadline = time.monotonic() + LANDING_SECONDS
        now = clock.now().nanoseconds * 1e-9
        index = math.floor(now / period - phase + 1e-4)
        if not now and not said:
            node.get_logger().info("Waiting for /clock, because use_sim_time is set")
            said = True
        if now and index != last:
            last = index
            ticked = time.monotonic()
            if tick((index + phase) * period):
                return
            now = clock.now().nanoseconds * 1e-9
        elif deadline < math.inf and time.monotonic() > ticked + _PAUSED:
            return
        executor.spin_once(timeout_sec=min(max((index + 1 + phase) * period - now, 0), 0.05))
