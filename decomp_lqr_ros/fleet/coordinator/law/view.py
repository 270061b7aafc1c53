"""What a control law is shown at each tick."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class View:
    """The fleet of N robots in d dimensions, in the world frame. A law may change its arrays.

    ``states (N, 2d)`` are the estimated positions and velocities for when the input will act.
    ``reference (N, 2d)`` is where they should be then, and ``acceleration (N, d)`` is its own.
    ``default (N, d)`` is what K* would ask for, and ``feed_forward (N, d)`` is the part of that
    which keeps a robot on its reference.

    By its learned model, each axis obeys v̇ = ``input_gain``·u − ``damping``·v, both ``(N, d)``.
    An input is cut to the length in ``limits (N,)``. It is a velocity for the robots that are
    marked in ``takes_velocity (N,)``, and else a force. Only ``active (N,)`` robots get theirs.
    ``links`` is the graph's adjacency matrix. The run's ``time`` goes on by a ``period`` a call.
    """

    time: float
    period: float
    names: tuple[str, ...]
    states: Array
    reference: Array
    acceleration: Array
    headings: Array
    default: Array
    feed_forward: Array
    input_gain: Array
    damping: Array
    limits: Array
    takes_velocity: Array
    active: Array
    links: sparse.csr_matrix


Law = Callable[[View], Any]
"""Gives the robots' inputs ``(N, d)``."""
