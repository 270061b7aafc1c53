"""The coordinator node: the role's inputs from topics, and its outbox to topics and to disk."""

import signal
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, compress
from pathlib import Path

import numpy as np
from rcl_interfaces.msg import Log
from std_msgs.msg import Float64, Float64MultiArray, String
from visualization_msgs.msg import MarkerArray

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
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
from decomp_lqr_ros.nodes.coordinator.crews import Crews
from decomp_lqr_ros.nodes.coordinator.diagnostics import ROSOUT, Diagnostics, log_entry
from decomp_lqr_ros.nodes.coordinator.failsafe import Failsafe
from decomp_lqr_ros.nodes.coordinator.side_process import SideProcess
from decomp_lqr_ros.nodes.coordinator.steering import Steering
from decomp_lqr_ros.nodes.coordinator.topic_faults import rivals, topic_faults
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.messages.cdr import STATES
from decomp_lqr_ros.nodes.messages.codec import BYTES
from decomp_lqr_ros.nodes.messages.markers import write_marks
from decomp_lqr_ros.nodes.messages.standard import stamp_at
from decomp_lqr_ros.nodes.robots.report_inbox import ReportInbox
from decomp_lqr_ros.nodes.robots.robot_topics import Inboxes
from decomp_lqr_ros.nodes.robots.tf import Transforms
from decomp_lqr_ros.nodes.runtime.claims import Claim
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, LATCHED, RELIABLE, Inbox, Mailbox
from decomp_lqr_ros.nodes.runtime.process import background_worker, keep_ticking, make_node
from decomp_lqr_ros.run_folder.carrying_on import lock
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.run_folder.writer import RunWriter
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.clutter import Clutter
from decomp_lqr_ros.views.console import Progress, close_run
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage

_DISCOVERY_SECONDS = 4.0  # before then, a topic that seems unconnected may just be new
_FAREWELLS = 3  # ticks that tell the agents of the run's end


class CoordinatorNode:
    """``coordinator``. It carries on from the checkpoint in ``folder``, if there is one."""

    def __init__(self, scenario: Scenario, setup: Setup, folder: Path) -> None:
        self._scenario = scenario
        self._setup = setup
        self._worker = background_worker()
        self._planner = SideProcess()
        lock(folder)
        if needs_process(setup.problem.N, setup.world):
            self._planner.submit(bool, setup.world)  # it takes a second to start and to import
        law = law_of(scenario.controller)
        controller = Controller(law, live=True) if law else None
        checkpoint = read_checkpoint(folder)
        self._role = role = Coordinator(setup, self._worker, self._planner, checkpoint, controller)
        self._writer = RunWriter(
            folder, scenario, setup, role, background_worker(), restartable=True
        )
        self._progress = Progress(round(2 / setup.period))
        self._scene = Scene(setup, Stage.of(scenario, setup))
        self._node = node = make_node("coordinator", scenario, services=True)
        self._tf = Transforms(node, scenario.frame)
        self._tf.listen()
        self._controls = Controls(node, scenario, role, self._tf, self._writer.save_checkpoint)
        self._steering = Steering(node, scenario, role, self._tf, self._writer.save_checkpoint)
        self._diagnostics = Diagnostics(node)
        leader = [(scenario.count, node)]
        self._leader = ReportInbox(scenario, leader, role.events.warn) if setup.leader else None
        self._claim = Claim(node, ["coordinator"])
        self._crews = Crews(node, setup)
        tracks = Inbox(node, BYTES, topics.TRACKS, BEST_EFFORT)
        self._telemetry = Mailbox(
            tracks, partial(read_compact, Telemetry), setup, role.events.warn, raw=True
        )
        self._failsafe = Failsafe(node, scenario, setup, role.events)
        learners = range(setup.learning.learners)
        kappas = (Inbox(node, Float64MultiArray, topics.kappa_topic(k), LATCHED) for k in learners)
        self._kappas = [
            Mailbox(inbox, partial(codec.read, Kappa), setup, role.events.warn) for inbox in kappas
        ]
        reports = Inbox(node, String, topics.REPORTS, RELIABLE)
        self._reports = Mailbox(reports, codec.read_report, setup, role.events.warn)
        latched = (topics.GAIN, topics.WALLS, topics.OBSTACLES)
        arrays = (topics.STATE, *latched, *map(topics.samples_topic, learners))
        kinds = dict.fromkeys(arrays, Float64MultiArray) | {
            topics.COST: Float64,
            topics.ERROR: Float64,
            topics.MARKERS: MarkerArray,
        }
        self._out = {
            topic: node.create_publisher(kind, topic, LATCHED if topic in latched else RELIABLE)
            for topic, kind in kinds.items()
        }
        # Not through the logger, which would print each line a second time.
        self._rosout = node.create_publisher(Log, "/rosout", ROSOUT)
        everyone = (*setup.names, *filter(None, [scenario.leader]))
        simulated = enumerate(everyone if scenario.robots.source == "gazebo" else ())
        truths = ((i, node, topics.truth_topic(name)) for i, name in simulated)
        self._truths = Inboxes(STATES["pose"], truths)
        self._true_positions = np.full((len(everyone), setup.dimensions), np.nan)
        self._clock = ClockWatch(node, scenario)
        self._began = time.monotonic()
        self._farewells = 0
        self._drawn = self._diagnosed = 0.0

    def run(self, interrupts: Interrupts) -> int:
        """Lead the fleet until the run ends, complete the run folder, and return the status."""
        land = self._role.lifecycle.end if self._setup.takes_off else None
        try:
            keep_ticking(self._node, self._setup.period, self._tick, interrupts, 0.5, land)
        finally:
            self._steering.close()
            self._worker.shutdown(wait=False, cancel_futures=True)
            self._planner.shutdown(wait=False, cancel_futures=True)
        return close_run(
            self._writer,
            self._scenario,
            self._setup,
            self._role,
            cut_off=interrupts.received == signal.SIGTERM,
            tell=self._steering.tell_ending,
        )

    def _tick(self, now: float) -> bool:
        if not self._claim.holds():
            return False
        self._tf.update()
        self._controls.tick()
        self._steering.tick()
        slow_clock = self._clock.complaint()
        for report in self._reports:
            self._role.tracker.hear(report, slow_clock)
            self._crews.hear(report)
        for kappa in chain(*self._kappas):
            self._role.hear(kappa)
        telemetry = list(self._telemetry)
        outbox = self._role.step(now, telemetry, self._leaders_reports(now))
        self._failsafe.tick(now, telemetry, outbox.status.members)
        self._publish(outbox)
        self._steering.tell(now, outbox.status)
        self._writer.record(outbox, self._truth())
        self._progress.show(outbox)
        for event in outbox.events:
            self._rosout.publish(log_entry(stamp_at(now), self._node.get_logger().name, event))
        self._show(now, outbox)
        self._farewells += self._role.lifecycle.finished
        return self._farewells >= _FAREWELLS

    def _truth(self) -> Truth | None:
        """What Gazebo has told, once it has told of every robot."""
        poses = self._truths.take()[0]
        self._true_positions[poses.agents] = poses.values[:, : self._setup.dimensions]
        if not np.isfinite(self._true_positions).all():
            return None
        return Truth(self._true_positions.copy(), self._clutter)

    @cached_property
    def _clutter(self) -> Clutter:
        """What stands in Gazebo's world, where nobody walks."""
        plant = replace(self._scenario.plant, walkers=())
        return Clutter(replace(self._scenario, plant=plant), self._setup.world)

    def _leaders_reports(self, now: float) -> Readings | None:
        if not self._leader:
            return None
        needs_odometry = self._role.tracker.leader_needs_odometry(now)
        return self._leader.take([self._scenario.count] if needs_odometry else [])

    def _publish(self, outbox: Outbox) -> None:
        out = self._out
        if outbox.broadcast:
            out[topics.GAIN].publish(codec.write(outbox.broadcast))
        if outbox.surroundings:
            out[topics.WALLS].publish(codec.write(outbox.surroundings))
        if outbox.obstacles:
            out[topics.OBSTACLES].publish(codec.write(outbox.obstacles))
        self._crews.send(outbox.setpoint)
        if outbox.state:
            out[topics.STATE].publish(codec.write_state(outbox.state))
            out[topics.COST].publish(Float64(data=outbox.status.cost))
            out[topics.ERROR].publish(Float64(data=outbox.status.error))
        for k, samples in enumerate(outbox.samples):
            out[topics.samples_topic(k)].publish(codec.write(samples))

    def _show(self, now: float, outbox: Outbox) -> None:
        """Markers, if anyone is looking, and diagnostics once a second."""
        wall = time.monotonic()
        markers = self._out[topics.MARKERS]
        viewers = markers.get_subscription_count()
        if viewers and wall - self._drawn >= self._scene.period:
            self._drawn = wall
            marks = self._scene.draw(outbox.status, viewers)
            markers.publish(write_marks(marks, self._setup.frame, stamp_at(now)))
        if int(wall) == self._diagnosed:
            return
        self._diagnosed = int(wall)
        for fault in self._topic_faults(outbox.status):
            self._role.events.warn(fault)
        self._diagnostics.publish(stamp_at(now), self._role, outbox.status)

    def _topic_faults(self, status: Status) -> Iterator[str]:
        yield from rivals(self._node)
        yield from self._steering.faults()
        is_discovered = time.monotonic() - self._began > _DISCOVERY_SECONDS
        if self._scenario.robots.source == "external" and is_discovered:
            unheard = list(compress(self._scenario.names, status.members & ~status.healthy))
            if self._scenario.leader and not len(status.leader):
                unheard.append(self._scenario.leader)
            yield from topic_faults(self._node, self._scenario, unheard)
