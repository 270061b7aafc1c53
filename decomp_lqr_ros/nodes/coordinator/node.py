"""The coordinator's node: its inputs come from topics, and its outputs go to topics and disk."""

import signal
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain, compress
from pathlib import Path

from rcl_interfaces.msg import Log
from std_msgs.msg import Float64MultiArray, String
from visualization_msgs.msg import MarkerArray

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.guidance.planning_job import needs_process
from decomp_lqr_ros.fleet.coordinator.law.loading import law_of
from decomp_lqr_ros.fleet.coordinator.law.runner import Controller
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.fleet.framing import read_compact
from decomp_lqr_ros.fleet.messages import Kappa, Telemetry
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.nodes.coordinator.clock_watch import ClockWatch
from decomp_lqr_ros.nodes.coordinator.controls import Controls
from decomp_lqr_ros.nodes.coordinator.diagnostics import ROSOUT, Diagnostics, log_entry
from decomp_lqr_ros.nodes.coordinator.failsafe import Failsafe
from decomp_lqr_ros.nodes.coordinator.ground_truth import GroundTruth
from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess
from decomp_lqr_ros.nodes.coordinator.outbox_publisher import OutboxPublisher
from decomp_lqr_ros.nodes.coordinator.side_process import SideProcess
from decomp_lqr_ros.nodes.coordinator.status_publisher import StatusPublisher
from decomp_lqr_ros.nodes.coordinator.steering import Steering
from decomp_lqr_ros.nodes.coordinator.topic_faults import input_faults, nav2_conflicts, robot_faults
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.messages.markers import write_marks
from decomp_lqr_ros.nodes.messages.standard import stamp_at
from decomp_lqr_ros.nodes.robots.report_inbox import ReportInbox
from decomp_lqr_ros.nodes.robots.tf import Transforms
from decomp_lqr_ros.nodes.runtime.claims import Claim
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, LATCHED, RELIABLE, Inbox, Mailbox
from decomp_lqr_ros.nodes.runtime.process import background_worker, keep_ticking, make_node
from decomp_lqr_ros.run_folder.carrying_on import lock
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.views.console import Progress, close_run
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage

_DISCOVERY_SECONDS = 4.0  # before then, a topic that seems unconnected may just be new
_FINAL_TICKS = 3  # that tell the agents of the run's end
_PHASE = 0.5  # of a period, by which the coordinator ticks after the agents
_PROGRESS_SECONDS = 2  # between lines of progress


class CoordinatorNode:
    """The node ``coordinator``. It carries on from any checkpoint in ``folder``."""

    def __init__(self, scenario: Scenario, setup: Setup, folder: Path) -> None:
        self._scenario = scenario
        self._setup = setup
        self._start_coordinator(folder)
        self._node = make_node("coordinator", scenario, services=True)
        self._claim = Claim(self._node, ["coordinator"])
        self._offer_controls()
        self._subscribe()
        self._advertise()
        self._began = time.monotonic()
        self._final_ticks = 0
        self._drawn_at = 0.0
        self._diagnosed_second = 0

    def _start_coordinator(self, folder: Path) -> None:
        """Make the coordinator itself, its workers, and the writer of its run ``folder``."""
        setup = self._setup
        self._worker = background_worker()
        self._planner = SideProcess()
        lock(folder)
        if needs_process(setup.problem.N, setup.world):
            # An empty job starts the process now, since that takes a second with its imports.
            self._planner.submit(bool, setup.world)
        law = law_of(self._scenario.controller)
        controller = Controller(law, live=True) if law else None
        checkpoint = read_checkpoint(folder)
        self._coordinator = Coordinator(setup, self._worker, self._planner, checkpoint, controller)
        self._writer = RunWriter(
            folder, self._scenario, setup, self._coordinator, background_worker(), restartable=True
        )

    def _offer_controls(self) -> None:
        """Offer the topics, services and parameters by which people steer the fleet."""
        self._tf = Transforms(self._node, self._scenario.frame)
        self._tf.listen()
        fleet = FleetAccess(
            self._node, self._scenario, self._coordinator, self._tf, self._writer.save_checkpoint
        )
        self._controls = Controls(fleet, self._coordinator)
        self._steering = Steering(fleet)
        self._status_publisher = StatusPublisher(fleet)

    def _subscribe(self) -> None:
        """Subscribe to the agents, the learners, any leader and the simulator."""
        node = self._node
        scenario = self._scenario
        setup = self._setup
        warn = self._coordinator.events.warn
        tracks = Inbox(node, codec.BYTES, topics.TRACKS, BEST_EFFORT)
        self._telemetry = Mailbox(tracks, partial(read_compact, Telemetry), setup, warn, raw=True)
        reports = Inbox(node, String, topics.REPORTS, RELIABLE)
        self._reports = Mailbox(reports, codec.read_report, setup, warn)
        self._kappas = []
        for k in range(setup.learning.learners):
            inbox = Inbox(node, Float64MultiArray, topics.kappa_topic(k), LATCHED)
            self._kappas.append(Mailbox(inbox, partial(codec.read, Kappa), setup, warn))
        self._leader_index = scenario.count
        self._leader = None
        if setup.leader:
            self._leader = ReportInbox(scenario, [(self._leader_index, node)], warn)
        self._ground_truth = GroundTruth(node, scenario, setup)
        self._clock_watch = ClockWatch(node, scenario)

    def _advertise(self) -> None:
        """Make the publishers, and the console's display."""
        node = self._node
        setup = self._setup
        self._outbox_publisher = OutboxPublisher(node, setup)
        self._failsafe = Failsafe(node, self._scenario, setup, self._coordinator.events)
        self._diagnostics = Diagnostics(node)
        # Not through the logger, which would print each line a second time.
        self._rosout = node.create_publisher(Log, "/rosout", ROSOUT)
        self._markers = node.create_publisher(MarkerArray, topics.MARKERS, RELIABLE)
        self._scene = Scene(setup, Stage.of(self._scenario, setup))
        self._progress = Progress(round(_PROGRESS_SECONDS / setup.period))

    def run(self, interrupts: Interrupts) -> int:
        """Lead the fleet until the run ends, complete the run folder, and return the status."""
        land = self._coordinator.lifecycle.end if self._setup.takes_off else None
        try:
            keep_ticking(
                self._node, self._setup.period, self._tick, interrupts, phase=_PHASE, wind_down=land
            )
        finally:
            self._steering.close()
            self._worker.shutdown(wait=False, cancel_futures=True)
            self._planner.shutdown(wait=False, cancel_futures=True)
        return close_run(
            self._writer,
            self._scenario,
            self._setup,
            self._coordinator,
            cut_off=interrupts.received == signal.SIGTERM,
            on_ending=self._status_publisher.publish_ending,
        )

    def _tick(self, now: float) -> bool:
        """Take the inputs, step the coordinator, and publish. Returns whether the run is over."""
        if not self._claim.holds():
            return False
        self._pass_on_inputs()
        telemetry = list(self._telemetry)
        outbox = self._coordinator.step(now, telemetry, self._leaders_reports(now))
        self._failsafe.tick(now, telemetry, outbox.status.members)
        self._outbox_publisher.publish(outbox)
        self._status_publisher.tick(now, outbox.status)
        self._writer.record(outbox, self._ground_truth.latest())
        self._progress.show(outbox)
        for event in outbox.events:
            self._rosout.publish(log_entry(stamp_at(now), self._node.get_logger().name, event))
        self._draw_markers(now, outbox.status)
        self._diagnose(now, outbox.status)
        if self._coordinator.lifecycle.finished:
            self._final_ticks += 1
        return self._final_ticks >= _FINAL_TICKS

    def _pass_on_inputs(self) -> None:
        """Give the coordinator the commands, reports and learned gains that have come."""
        self._tf.update()
        self._controls.tick()
        self._steering.tick()
        clock_warning = self._clock_watch.warning()
        for report in self._reports:
            self._coordinator.tracker.hear(report, clock_warning)
            self._outbox_publisher.note_needs(report)
        for kappa in chain(*self._kappas):
            self._coordinator.hear(kappa)

    def _leaders_reports(self, now: float) -> Readings | None:
        if not self._leader:
            return None
        needs_odometry = self._coordinator.tracker.leader_needs_odometry(now)
        return self._leader.take([self._leader_index] if needs_odometry else [])

    def _draw_markers(self, now: float, status: Status) -> None:
        """Publish the scene, if it is time to and anything subscribes."""
        wall_time = time.monotonic()
        viewers = self._markers.get_subscription_count()
        if viewers and wall_time - self._drawn_at >= self._scene.period:
            self._drawn_at = wall_time
            marks = self._scene.draw(status, viewers)
            self._markers.publish(write_marks(marks, self._setup.frame, stamp_at(now)))

    def _diagnose(self, now: float, status: Status) -> None:
        """Check the ROS graph and publish the diagnostics, once a second."""
        second = int(time.monotonic())
        if second == self._diagnosed_second:
            return
        self._diagnosed_second = second
        for fault in self._topic_faults(status):
            self._coordinator.events.warn(fault)
        self._diagnostics.publish(stamp_at(now), self._coordinator, status)

    def _topic_faults(self, status: Status) -> Iterator[str]:
        scenario = self._scenario
        yield from nav2_conflicts(self._node)
        yield from self._steering.faults()
        yield from input_faults(self._node, scenario)
        is_discovered = time.monotonic() - self._began > _DISCOVERY_SECONDS
        if scenario.robots.source == "external" and is_discovered:
            silent = list(compress(scenario.names, status.members & ~status.healthy))
            if scenario.leader and not len(status.leader):
                silent.append(scenario.leader)
            yield from robot_faults(self._node, scenario, silent)
