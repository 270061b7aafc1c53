"""How people steer a running fleet: the goal, the map, the services and the shape parameter."""

from collections.abc import Callable
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from decomp_lqr_ros.errors import DecompLqrError, InputError
from decomp_lqr_ros.fleet.agent.frames import headings_of, pose_numbers
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.nodes.codec import read_map
from decomp_lqr_ros.nodes.inbox import LATCHED, RELIABLE
from decomp_lqr_ros.readers.shape_file import load_shape
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import KEYS, Scenario, read_value
from decomp_lqr_ros.scenario.values import is_yaml

_FARTHEST_GOAL = 1e8


class Controls:
    """Offers them on ``node``. ``remember`` is called before a service answers."""

    def __init__(
        self, node: Node, scenario: Scenario, coordinator: Coordinator, remember: Callable[[], None]
    ) -> None:
        self._scenario, self._coordinator, self._remember = scenario, coordinator, remember
        node.create_subscription(PoseStamped, topics.GOAL, self._on_goal, RELIABLE)
        if scenario.map and not is_yaml(scenario.map):
            node.create_subscription(OccupancyGrid, scenario.map, self._on_map, LATCHED)
        flown = () if scenario.altitude is None else ("land", "takeoff")
        for name in ("stop", "start", "relearn", *flown):
            node.create_service(Trigger, f"formation/{name}", partial(self._on_trigger, name))
        description = ParameterDescriptor(description=KEYS["shape"]["description"])
        node.declare_parameter(
            "shape", coordinator.mission.shape_name, description, ignore_override=True
        )
        node.add_on_set_parameters_callback(self._on_parameters)

    def _on_goal(self, goal: PoseStamped) -> None:
        numbers, frame = np.array(pose_numbers(goal.pose)), goal.header.frame_id
        warn = self._coordinator.events.warn
        if frame.lstrip("/") not in ("", topics.FRAME):
            warn(f"A goal in the unknown frame {frame[:80]!r} is ignored; use {topics.FRAME}")
        elif not (np.abs(numbers) < _FARTHEST_GOAL).all():
            warn("A goal that is not finite, or absurdly far, is ignored")
        else:
            pose = np.append(numbers[:3], headings_of(numbers[3:]))
            self._coordinator.mission.set_goal(pose, level=not pose[2])  # rviz's tool sends z = 0

    def _on_map(self, message: OccupancyGrid) -> None:
        try:
            if (frame := message.header.frame_id.lstrip("/")) not in ("", topics.FRAME):
                raise InputError(f"it is in the unknown frame {frame[:80]!r}")
            self._coordinator.hear(read_map(message))
        except DecompLqrError as error:
            self._coordinator.events.warn(f"The map on {self._scenario.map} is ignored: {error}")

    def _on_trigger(
        self, name: str, request: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        refusal = getattr(self._coordinator, name)()
        self._remember()
        response.success, response.message = not refusal, refusal or "Done"
        return response

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        for value in (parameter.value for parameter in parameters if parameter.name == "shape"):
            try:
                self._coordinator.mission.set_shape(
                    load_shape(read_value("shape", value), self._scenario)
                )
            except DecompLqrError as error:
                return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)
