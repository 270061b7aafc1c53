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
from decomp_lqr_ros.nodes.processes.plan import LANDING_SECONDS, SUPERVISOR_PID_VARIABLE
from decomp_lqr_ros.scenario.keys import Scenario

_PAUSED = 5.0  # s without a tick, after which the clock counts as paused
_LONGEST_SPIN = 0.05  # s that a signal may have to wait
_ROUNDING = 1e-4  # of a period, so that a clock just short of a tick's time counts as there


def make_node(
    name: str, scenario: Scenario, *, clocked: bool = True, services: bool = False
) -> Node:
    """Return a node in the scenario's namespace.

    A ``clocked`` node follows ``/clock`` under ``use_sim_time``. Only one with ``services`` has
    parameter services and ``/rosout``, which make a hundred nodes slow to discover.
    """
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
    """Return a thread for computations that take longer than a tick."""
    sys.setswitchinterval(5e-4)  # or it keeps the tick waiting for 5 ms at a time
    return ThreadPoolExecutor(1)


def orphaned() -> bool:
    """Return whether the supervisor that started this process is gone."""
    return os.environ.get(SUPERVISOR_PID_VARIABLE) not in (None, str(os.getppid()))


def keep_ticking(
    node: Node,
    period: float,
    tick: Callable[[float], bool],
    interrupts: Interrupts,
    phase: float = 0.0,
    wind_down: Callable[[], None] | None = None,
) -> None:
    """Call ``tick(time)`` at each (k + ``phase``)·``period``, until a signal or it returns True.

    All processes share this grid, so the coordinator can tick between two ticks of the agents,
    and a state is one period old when it is used. A tick that comes too late is left out.
    With ``wind_down``, such as a landing, a first signal only calls that. The ticks then go on,
    unless the clock is paused.
    """
    executor = SingleThreadedExecutor()
    clock = node.get_clock()
    executor.add_node(node)
    last_index = None
    last_ticked_at = 0.0
    announced_wait = False
    winding_down = False
    deadline = math.inf
    while not interrupts.second_ctrl_c and time.monotonic() < deadline:
        if not winding_down and (interrupts.received or orphaned()):
            if not wind_down or last_index is None:
                return
            wind_down()
            winding_down = True
            deadline = time.monotonic() + LANDING_SECONDS

        now = clock.now().nanoseconds * 1e-9
        has_clock = now != 0
        if not has_clock and not announced_wait:
            node.get_logger().info("Waiting for /clock, because use_sim_time is set")
            announced_wait = True

        index = math.floor(now / period - phase + _ROUNDING)
        if has_clock and index != last_index:
            last_index = index
            last_ticked_at = time.monotonic()
            if tick((index + phase) * period):
                return
            now = clock.now().nanoseconds * 1e-9
        elif winding_down and time.monotonic() > last_ticked_at + _PAUSED:
            return
        to_next_tick = (index + 1 + phase) * period - now
        executor.spin_once(timeout_sec=min(max(to_next_tick, 0), _LONGEST_SPIN))
