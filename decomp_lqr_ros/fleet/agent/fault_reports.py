"""Words for a failed test: what was seen, and how the robot rejoins."""

import math
from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.estimation.faults import Fault, FaultMonitor
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.safety.barrier import Traffic

_SAME_PLACE = 0.14  # m


def fault_report(
    monitor: FaultMonitor,
    row: int,
    robot: int,
    origin: Array,
    traffic: Traffic,
    names: Sequence[str],
) -> Finding:
    """For the monitor's ``row``, which is the fleet's ``robot`` and has its frame at ``origin``."""
    position, off = monitor.pose[row, :-1], lengths(monitor.apart[row, :-1])
    way, seconds = "If it is blocked or had no power, call formation/start", monitor.seconds[row]
    if monitor.first[row] == Fault.STUCK:
        cause = Cause.STILL
        seen = f"its pose has not changed for {seconds:.1f} s, though it was told to move"
    elif monitor.first[row] != Fault.JUMP:
        cause = Cause.STRAYS
        seen = f"its pose did not follow for {seconds:.1f} s, though it was told to move"
    else:
        cause, way = Cause.JUMPED, "Only formation/start accepts the new pose"
        distances = lengths(traffic.x[:, : len(position)] - position)
        others = traffic.robots[(distances < _SAME_PLACE) & (traffic.robots != robot)]
        seen = f"its pose jumped by {off:.2f} m"
        if off < _SAME_PLACE / 2 < abs(monitor.apart[row, -1]):
            seen = f"its heading jumped by {abs(math.degrees(monitor.apart[row, -1])):.0f}°"
        elif np.allclose(position, origin[: len(position)], rtol=0, atol=_SAME_PLACE / 4):
            seen += " to zero, the origin of its frame"
        elif len(others):
            seen = f"it jumped onto {names[others[0]]}'s place"
    text = f"{names[robot]} is stopped: {seen}. It rejoins when its pose agrees again. {way}"
    return Finding(int(robot), cause, text)
