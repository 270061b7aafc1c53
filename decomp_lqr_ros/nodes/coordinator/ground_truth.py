"""The robots' true positions from Gazebo. Only the run folder gets them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from rclpy.node import Node

from decomp_lqr_ros.nodes.messages.cdr import STATES
from decomp_lqr_ros.nodes.robots.robot_topics import Inboxes
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.clutter import Clutter


class GroundTruth:
    """Subscribes to the true pose of every robot, if the robots are Gazebo's."""

    def __init__(self, node: Node, scenario: Scenario, setup: Setup) -> None:
        self._scenario = scenario
        self._setup = setup
        self._poses = Inboxes(STATES["pose"])
        if scenario.robots.source == "gazebo":
            for robot, name in enumerate(setup.names_with_leader):
                self._poses.add(robot, node, topics.truth_topic(name))
        self._positions = np.full((len(setup.names_with_leader), setup.dimensions), np.nan)

    def latest(self) -> Truth | None:
        """Return the latest true positions, or None until every robot has one."""
        poses, _ = self._poses.take()
        self._positions[poses.agents] = poses.values[:, : self._setup.dimensions]
        if not np.isfinite(self._positions).all():
            return None
        return Truth(self._positions.copy(), self._clutter)

    @cached_property
    def _clutter(self) -> Clutter:
        """The obstacles of Gazebo's world, in which nobody walks."""
        plant = replace(self._scenario.plant, walkers=())
        return Clutter(replace(self._scenario, plant=plant), self._setup.world)
