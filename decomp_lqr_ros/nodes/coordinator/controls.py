"""What people may set in a running fleet: the map, the services and three parameters."""

import time
from collections.abc import Callable
from functools import partial
from itertools import compress

from nav_msgs.msg import OccupancyGrid
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.nodes.messages.standard import read_map
from decomp_lqr_ros.nodes.robots.tf import Transforms
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import KEYS, Scenario
from decomp_lqr_ros.scenario.values import is_yaml

_TF_SECONDS = 2.0  # that tf may take to be discovered


class Controls:
    """Offers them on ``node``. ``remember`` is called before a service answers."""

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        coordinator: Coordinator,
        tf: Transforms,
        remember: Callable[[], None],
    ) -> None:
        self._scenario = scenario
        self._coordinator = coordinator
        self._remember = remember
        self._tf = tf
        self._requests = Requests(coordinator, Named(scenario))
        self._map: OccupancyGrid | None = None
        self._map_since = 0.0
        if scenario.map and not is_yaml(scenario.map):
            node.create_subscription(OccupancyGrid, scenario.map, self._on_map, LATCHED)
        for name in topics.services(takes_off=scenario.altitude is not None):
            node.create_service(Trigger, f"formation/{name}", partial(self._on_trigger, name))
        graph = coordinator.graph
        members = coordinator.tracker.members
        for name, value, text in (
            ("shape", coordinator.guidance.shape.name, KEYS["shape"]["description"]),
            ("graph", graph.name if graph else scenario.graph, KEYS["graph"]["description"]),
            ("members", [*compress(scenario.names, members)], "Which of the agents take part"),
        ):
            node.declare_parameter(name, value, ParameterDescriptor(description=text), True)
        node.add_on_set_parameters_callback(self._on_parameters)

    def _on_map(self, message: OccupancyGrid) -> None:
        self._map = message
        self._map_since = time.monotonic()

    def tick(self) -> None:
        """Pass a map on once its frame is known."""
        if not self._map:
            return
        warn = self._coordinator.events.warn
        frame = self._map.header.frame_id
        if (place := self._tf.place(frame)) is not None:
            message = self._map
            self._map = None
            try:
                self._coordinator.hear(read_map(message, place))
            except DecompLqrError as error:
                warn(f"The map on {self._scenario.map} is ignored: {error}")
        elif time.monotonic() - self._map_since > _TF_SECONDS:
            warn(
                f"The map on {self._scenario.map} is not heeded: it is in {self._tf.unknown(frame)}"
            )

    def _on_trigger(
        self, name: str, request: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        command = self._requests.begin(name)
        self._remember()
        response.success = command.state is not State.REFUSED
        response.message = command.reason or command.state.value.capitalize()
        return response

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        for each in (each for each in parameters if each.name in ("shape", "graph", "members")):
            command = self._requests.begin(each.name, each.value)
            if command.state is State.REFUSED:
                return SetParametersResult(successful=False, reason=command.reason)
        self._remember()
        return SetParametersResult(successful=True)
