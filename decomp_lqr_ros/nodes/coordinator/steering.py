"""Runs every way to lead a fleet. The package's docstring says how to add one."""

from collections.abc import Iterator
from pkgutil import resolve_name

from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess, Lead
from decomp_lqr_ros.nodes.coordinator.topic_faults import publisher_faults

LEADS = (
    "lead_by_poses:LeadByPoses",
    "lead_by_twists:LeadByTwists",
    "lead_by_requests:LeadByRequests",
)
"""Each way to lead, as its module in this package and its class."""


class Steering:
    """Starts each of ``LEADS`` on the ``fleet``, and ticks them in that order."""

    def __init__(self, fleet: FleetAccess) -> None:
        self._node = fleet.node
        self._leads: list[Lead] = [resolve_name(f"{__package__}.{name}")(fleet) for name in LEADS]

    def tick(self) -> None:
        """Let every lead pass on what has come."""
        for lead in self._leads:
            lead.tick()

    def faults(self) -> Iterator[str]:
        """Yield a warning for each publisher that means to steer the fleet, and is not heard."""
        for lead in self._leads:
            yield from publisher_faults(self._node, lead.expected)

    def close(self) -> None:
        """Close every lead."""
        for lead in self._leads:
            lead.close()
