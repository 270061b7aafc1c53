"""What people may set in a running fleet: the map, the services and three parameters."""

import time
from functools import partial
from itertools import compress

from nav_msgs.msg import OccupancyGrid
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess
from decomp_lqr_ros.nodes.messages.standard import read_map
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import KEYS
from decomp_lqr_ros.scenario.values import is_yaml

_TF_SECONDS = 2.0  # that tf may take to be discovered
_PARAMETERS = {
    "shape": KEYS["shape"]["description"],
    "graph": KEYS["graph"]["description"],
    "members": "Which of the agents take part",
}


class Controls:
    """Subscribes to the map, and offers the services and parameters on the coordinator's node."""

    def __init__(self, fleet: FleetAccess, coordinator: Coordinator) -> None:
        self._fleet = fleet
        self._coordinator = coordinator
        self._map: OccupancyGrid | None = None  # one that waits for its frame
        self._map_since = 0.0
        node = fleet.node
        scenario = fleet.scenario
        if scenario.map and not is_yaml(scenario.map):
            node.create_subscription(OccupancyGrid, scenario.map, self._on_map, LATCHED)
        for name in topics.services(takes_off=scenario.altitude is not None):
            node.create_service(Trigger, f"formation/{name}", partial(self._on_trigger, name))
        graph = coordinator.graph
        values = {
            "shape": coordinator.guidance.shape.name,
            "graph": graph.name if graph else scenario.graph,
            "members": list(compress(scenario.names, coordinator.tracker.members)),
        }
        for name, description in _PARAMETERS.items():
            descriptor = ParameterDescriptor(description=description)
            node.declare_parameter(name, values[name], descriptor, ignore_override=True)
        node.add_on_set_parameters_callback(self._on_parameters)

    def _on_map(self, message: OccupancyGrid) -> None:
        self._map = message
        self._map_since = time.monotonic()

    def tick(self) -> None:
        """Pass a map on once its frame is known."""
        if not self._map:
            return
        fleet = self._fleet
        topic = fleet.scenario.map
        frame = self._map.header.frame_id
        frame_pose = fleet.tf.place(frame)
        if frame_pose is not None:
            message = self._map
            self._map = None
            try:
                self._coordinator.hear(read_map(message, frame_pose))
            except DecompLqrError as error:
                fleet.warn(f"The map on {topic} is ignored: {error}")
        elif time.monotonic() - self._map_since > _TF_SECONDS:
            fleet.warn(
                f"The map on {topic} is not heeded: it is in {fleet.tf.describe_unknown(frame)}"
            )

    def _on_trigger(
        self, name: str, request: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        command = self._fleet.requests.begin(name)
        self._fleet.save_checkpoint()
        response.success = command.state is not State.REFUSED
        response.message = command.reason or command.state.value.capitalize()
        return response

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        for each in parameters:
            if each.name not in _PARAMETERS:
                continue
            command = self._fleet.requests.begin(each.name, each.value)
            if command.state is State.REFUSED:
                return SetParametersResult(successful=False, reason=command.reason)
        self._fleet.save_checkpoint()
        return SetParametersResult(successful=True)
