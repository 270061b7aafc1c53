"""Leads the fleet by the JSON requests of scripts, the live page and Nav2's actions."""

import json

from std_msgs.msg import String

from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess, Lead
from decomp_lqr_ros.scenario import topics


class LeadByRequests(Lead):
    """Carries out each request on ``formation/requests``. The status message holds its outcome."""

    def __init__(self, fleet: FleetAccess) -> None:
        super().__init__(fleet)
        self.subscribe(String, topics.REQUESTS, self._on_request)

    def _on_request(self, message: String) -> None:
        fleet = self.fleet
        try:
            request = json.loads(message.data)
            if request["kind"] == "poses":  # which need tf, and so are this node's to carry out
                request_id = str(request["id"])
                fleet.requests.once(
                    request_id, lambda: fleet.follow_poses(request["value"], request_id)
                )
            else:
                fleet.requests.hear(request)
        except MALFORMED:
            fleet.warn(f"A malformed message on {topics.REQUESTS} is ignored")
            return
        if request["kind"] != "velocity":  # which comes many times a second, and does not last
            fleet.save_checkpoint()
