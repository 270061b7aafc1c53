"""The sizes past which dense methods are refused, before memory runs out."""

from decomp_lqr_ros.errors import TooLargeError

MAX_DENSE_AGENTS = 5000
"""Agents for anything that holds an N×N array: T, and with it the exact gain."""

MAX_DENSE_STATES = 4000
"""States n·N for dense algebra on the whole fleet at once."""

MAX_AXIS_STATES = 6000
"""States of one axis of a mixed fleet. Solving it takes about 80 bytes times their square."""

MAX_MODE_ENTRIES = 20_000_000
"""Agents times the square of their states: 5,000 agents of 63 states, or 20 of 1,000."""

MAX_MATRIX_ENTRIES = 250_000_000
"""Entries of a dense K: 2 GB."""


def check_agents(count: int, purpose: str) -> None:
    """Refuse N×N arrays for more than ``MAX_DENSE_AGENTS`` agents."""
    if count > MAX_DENSE_AGENTS:
        raise TooLargeError(
            f"{purpose} needs dense N×N arrays and is limited to {MAX_DENSE_AGENTS} agents; "
            f"this fleet has {count}. Use the neighbour-only gain, which reports its own "
            "gap_bound: hops=3 in Python, control.hops:=3 in a scenario"
        )


def check_states(count: int, purpose: str) -> None:
    """Refuse whole-fleet algebra on more than ``MAX_DENSE_STATES`` states."""
    if count > MAX_DENSE_STATES:
        raise TooLargeError(
            f"{purpose} works on the whole fleet at once and is limited to {MAX_DENSE_STATES} "
            f"states; this one has {count}. Give one model for all agents, and use hops "
            "for very large fleets"
        )


def check_axis(count: int) -> None:
    """Refuse a mixed fleet with more than ``MAX_AXIS_STATES`` states that are coupled."""
    if count > MAX_AXIS_STATES:
        raise TooLargeError(
            f"Unequal agents, and gains that do not split into modes, are limited to "
            f"{MAX_AXIS_STATES} coupled states; this fleet has {count}. Give one model for all "
            "agents, and use hops for very large fleets"
        )


def check_matrix(N: int, m: int, n: int) -> None:
    """Refuse a dense K for a mixed fleet with more than ``MAX_MATRIX_ENTRIES`` entries."""
    if N * m * N * n > MAX_MATRIX_ENTRIES:
        raise TooLargeError(
            f"The exact gain for {N} unequal agents would take {8e-9 * N * m * N * n:.1f} GB. "
            "Give one model for all agents, and use hops for very large fleets"
        )


def check_modes(count: int, n: int) -> None:
    """Refuse so many modes of n states if their Riccati equations would take too long."""
    if count * n**2 > MAX_MODE_ENTRIES:
        raise TooLargeError(
            f"{count} agents of {n} states each are too many to solve: agents times states "
            f"squared is limited to {MAX_MODE_ENTRIES:,}. Reduce the model's order"
        )


def check_samples(count: int) -> None:
    """Refuse a trajectory of more numbers than a dense K may have."""
    if count > MAX_MATRIX_ENTRIES:
        raise TooLargeError(f"The response would take {8e-9 * count:.1f} GB. Give fewer times")
