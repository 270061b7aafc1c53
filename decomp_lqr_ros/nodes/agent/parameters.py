"""Parameter services for nodes that no executor spins, so that ``ros2 param`` need not wait."""

import time

from rclpy.node import Node
from rclpy.parameter_service import ParameterService

from decomp_lqr_ros.nodes.runtime.inbox import Unscheduled

_AT_ONCE = 24  # nodes; more of them get their six services only when a client asks for them
_LOOK_EVERY, _BUSY = 0.25, 3.0  # s between looks, and s of looking at every tick after a request


class ParameterServices:
    """Hundreds of nodes with their services take minutes to be discovered, hence the limit."""

    def __init__(self, nodes: list[Node]) -> None:
        self._bare = {f"{node.get_fully_qualified_name()}/list_parameters": node for node in nodes}
        self._first = nodes[0]
        self._looked = 0.0
        self._asked = -_BUSY
        self._served: list[Node] = []
        self._kept: list[ParameterService] = []
        for name in [*self._bare] if len(nodes) <= _AT_ONCE else ():
            self._offer(name)

    def serve(self) -> None:
        """Answer the requests that have come."""
        now = time.monotonic()
        if now - self._looked < _LOOK_EVERY and now - self._asked > _BUSY:
            return
        self._looked = now
        for name, _ in self._first.get_service_names_and_types() if self._bare else ():
            if name in self._bare:  # the graph lists a service as soon as it has a client
                self._offer(name)
                self._asked = now
        for service in (service for node in self._served for service in node.services):
            with service.handle:
                request, header = service.handle.service_take_request(service.srv_type.Request)
            if header is not None:
                service.send_response(
                    service.callback(request, service.srv_type.Response()), header
                )
                self._asked = now

    def _offer(self, name: str) -> None:
        self._served.append(node := self._bare.pop(name))
        self._kept.append(ParameterService(node))
        for service in node.services:
            service.callback_group = Unscheduled()
