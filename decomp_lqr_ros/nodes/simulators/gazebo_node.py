"""The process that runs Gazebo for a fleet, and bridges its topics or has ros_gz do so."""

import os
import time
from pathlib import Path

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.gazebo.bindings import Gazebo
from decomp_lqr_ros.gazebo.channels import channels
from decomp_lqr_ros.gazebo.files import BRIDGE_FILE, LOG_FILE, WORLD_FILE
from decomp_lqr_ros.gazebo.programs import Programs
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.messages.cdr import STATES
from decomp_lqr_ros.nodes.processes.plan import LANDING_SECONDS
from decomp_lqr_ros.nodes.processes.viewers import has_display
from decomp_lqr_ros.nodes.runtime.inbox import RECENT, Inbox
from decomp_lqr_ros.nodes.runtime.process import make_node, orphaned
from decomp_lqr_ros.nodes.simulators.gazebo_bridge import GazeboBridge
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.terminal import say

_LOADING = 180.0  # s in which a world must have begun to run
_CHECK_INTERVAL = 0.2  # s between checks that Gazebo runs


class GazeboNode:
    """The node ``gazebo``, which runs the world file in the run ``folder``."""

    def __init__(self, scenario: Scenario, gazebo: Gazebo, folder: Path) -> None:
        self._scenario = scenario
        self._gazebo = gazebo
        self._folder = folder
        self._node = make_node("gazebo", scenario, clocked=False, services=True)
        self._programs = Programs(folder / LOG_FILE, gazebo.installation.variables)
        truth = topics.truth_topic(scenario.names[0])
        # This subscription is dropped at the first pose, which shows that the world runs.
        self._first_pose: Inbox | None = Inbox(self._node, STATES["pose"].kind, truth, RECENT)
        self._bridge: GazeboBridge | None = None

    def run(self, interrupts: Interrupts) -> int:
        """Run Gazebo until a signal comes, and for drones until their agents have left."""
        try:
            self._start()
            began = time.monotonic()
            while not (interrupts.received or orphaned()):
                self._bridge_for_a_while()
                self._check_running(time.monotonic() - began)
            deadline = time.monotonic() + LANDING_SECONDS
            while self._flying() and not interrupts.second_ctrl_c and time.monotonic() < deadline:
                self._bridge_for_a_while()
        finally:
            if self._bridge:
                self._bridge.close()
            self._programs.close()
        return 0

    def _start(self) -> None:
        installation = self._gazebo.installation
        scenario = self._scenario
        server = [installation.gz, "sim", "-s", "-r", "--seed", str(scenario.seed + 1)]
        if not has_display():
            server.append("--headless-rendering")
        self._programs.start([*server, str(self._folder / WORLD_FILE)], needed_as="Gazebo")
        if scenario.gui == "true" or (scenario.gui == "auto" and has_display()):
            self._programs.start([installation.gz, "sim", "-g"])
        if installation.bridge:
            settings = f"config_file:={self._folder.absolute() / BRIDGE_FILE}"
            self._programs.start(
                [installation.bridge, "--ros-args", "-p", settings], needed_as="ros_gz"
            )
        else:
            period = 1 / scenario.rate
            self._bridge = GazeboBridge(self._node, self._gazebo, channels(scenario), period)
        say(
            f"Starting Gazebo. Its own tools find it with GZ_PARTITION={os.environ['GZ_PARTITION']}"
        )

    def _bridge_for_a_while(self) -> None:
        until = time.monotonic() + _CHECK_INTERVAL
        while self._bridge and time.monotonic() < until:
            self._bridge.carry()
        time.sleep(max(until - time.monotonic(), 0))

    def _check_running(self, seconds: float) -> None:
        """Raise ``InputError`` if Gazebo has ended, or gives no pose after so many ``seconds``.

        Its exit status is of no help, since that is 0 even for a world that it cannot load.
        """
        if self._first_pose and self._first_pose.take():
            self._node.destroy_subscription(self._first_pose.subscription)
            self._first_pose = None
        if ended := self._programs.ended():
            seen = f"{ended} ended {'before the world ran' if self._first_pose else 'in mid-run'}"
        elif self._first_pose and seconds > _LOADING:
            seen = f"Gazebo has given no pose in {_LOADING:g} s"
        else:
            return
        message = f"{seen}.{self._programs.logged_errors()}"
        if has_lidars(self._scenario):
            message += ". If it cannot render the lidars, set robots.scan:=false"
        raise InputError(message)

    def _flying(self) -> bool:
        """Return whether there are drones in a running world that agents still command."""
        scenario = self._scenario
        commands = (topics.command_topic(scenario.robots, name) for name in scenario.names)
        aloft = scenario.altitude is not None and not (self._first_pose or self._programs.ended())
        return aloft and any(map(self._node.count_publishers, commands))
