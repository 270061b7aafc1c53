"""Parameter services for nodes that no executor spins, so that ``ros2 param`` need not wait."""

import time

from rclpy.node import Node
from rclpy.parameter_service import ParameterService
from rclpy.service import Service

from decomp_lqr_ros.nodes.runtime.inbox import Unscheduled

_AT_ONCE = 24  # nodes; more of them get their six services only when a client asks for them
_POLL_INTERVAL = 0.25  # s between looks for requests
_BUSY_SECONDS = 3.0  # after a request, in which every tick looks for more


class ParameterServices:
    """Offers and serves the parameter services of some ``nodes``.

    Hundreds of nodes with their services take minutes to be discovered, so a large fleet's nodes
    get them on demand.
    """

    def __init__(self, nodes: list[Node]) -> None:
        self._first_node = nodes[0]
        # The nodes that have no services yet, by the name of one that a client would ask for.
        self._unserved = {
            f"{node.get_fully_qualified_name()}/list_parameters": node for node in nodes
        }
        self._served: dict[Node, ParameterService] = {}
        self._polled_at = 0.0
        self._asked_at = -_BUSY_SECONDS
        if len(nodes) <= _AT_ONCE:
            for name in list(self._unserved):
                self._offer(name)

    def serve(self) -> None:
        """Answer the requests that have come."""
        now = time.monotonic()
        if now - self._polled_at < _POLL_INTERVAL and now - self._asked_at > _BUSY_SECONDS:
            return
        self._polled_at = now
        if self._unserved:
            for name, _ in self._first_node.get_service_names_and_types():
                if name in self._unserved:  # the graph lists a service as soon as it has a client
                    self._offer(name)
                    self._asked_at = now
        for node in self._served:
            for service in node.services:
                if _answer(service):
                    self._asked_at = now

    def _offer(self, name: str) -> None:
        node = self._unserved.pop(name)
        self._served[node] = ParameterService(node)
        for service in node.services:
            service.callback_group = Unscheduled()


def _answer(service: Service) -> bool:
    """Answer one request of a ``service``, and return whether there was one."""
    with service.handle:
        request, header = service.handle.service_take_request(service.srv_type.Request)
    if header is None:
        return False
    service.send_response(service.callback(request, service.srv_type.Response()), header)
    return True
