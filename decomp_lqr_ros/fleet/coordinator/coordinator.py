"""The coordinator role: one tick turns what the robots reported into what they are to do."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint, OpenCommand
from decomp_lqr_ros.fleet.coordinator.commands import Commands, pause_of
from decomp_lqr_ros.fleet.coordinator.events import Event, EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.guidance import Guidance
from decomp_lqr_ros.fleet.coordinator.law.runner import Controller, LawRunner
from decomp_lqr_ros.fleet.coordinator.law_view import view_of
from decomp_lqr_ros.fleet.coordinator.lifecycle import Lifecycle
from decomp_lqr_ros.fleet.coordinator.meter import CostMeter
from decomp_lqr_ros.fleet.coordinator.schedule import Schedule, ScheduleMemory
from decomp_lqr_ros.fleet.coordinator.setpoint import setpoint_of
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.tracker import FleetTracker
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldModel, WorldView
from decomp_lqr_ros.fleet.coordinator.status import Status, StatusReader
from decomp_lqr_ros.fleet.coordinator.targets import Targets
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.stage import MODES, Stage, Tuned
from decomp_lqr_ros.fleet.coordinator.tuning.tuning import Tuning
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    FleetState,
    Kappa,
    Obstacles,
    Report,
    Samples,
    Setpoint,
    Surroundings,
    Telemetry,
)
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.setup import Graph, Setup


@dataclass(frozen=True, eq=False)
class Outbox:
    """What one tick has to send and to record.

    Attributes:
        setpoint: The agents' mode and references.
        status: The figures and the phase, for people.
        state: The robots' states, once the run has begun.
        broadcast: A new gain, if there is one.
        samples: New data for each learner.
        surroundings: The walls, if they have changed.
        obstacles: What lidars have seen, if that has changed.
        log: New aligned samples for the run's log, if there are any.
        learning: Whether any robot is being calibrated or probes.
        metered: The cost meter's totals, once it runs.
        events: What has happened in this tick.
    """

    setpoint: Setpoint
    status: Status
    state: FleetState | None
    broadcast: Broadcast | None
    samples: list[Samples]
    surroundings: Surroundings | None
    obstacles: Obstacles | None
    log: Trajectory | None
    learning: bool
    metered: list[float] | None
    events: list[Event]


class Coordinator:
    """Waits for the fleet, then leads it as ``commands`` say. With ``resume`` it carries on a run.

    Gains are worked out on a ``thread``, and maps and large plans in a ``process``. ``status`` is
    that of the latest tick. Any ``controller`` steers once there is a gain, by its ``law``.
    """

    def __init__(
        self,
        setup: Setup,
        thread: Worker,
        process: Worker,
        resume: Checkpoint | None = None,
        controller: Controller | None = None,
    ) -> None:
        self._setup = setup
        events = EventLog()
        self.events = events
        self.tracker = FleetTracker(setup, events, resume.tracker if resume else None)
        self._world = WorldModel(setup, process, events)
        self.lifecycle = Lifecycle(setup, events, stopped=bool(resume and resume.stopped))
        self.tuning = Tuning(
            setup,
            thread,
            events,
            memory=resume.tuning if resume else None,
            gain_steers=controller is None,
        )
        self.guidance = Guidance(
            setup, thread, process, events, memory=resume.guidance if resume else None
        )
        self.commands = Commands(
            setup,
            events,
            tracker=self.tracker,
            world=self._world,
            lifecycle=self.lifecycle,
            tuning=self.tuning,
            guidance=self.guidance,
        )
        self.schedule = Schedule(setup, self.commands, resume.schedule if resume else None)
        self.law = LawRunner(controller, setup.period, events) if controller else None
        self._status = StatusReader(setup, events)
        self._targets = Targets(setup.period)
        self._meter = CostMeter(events, resume.metered if resume else None)
        self._sent_world = self._world.view
        self.status: Status | None = None
        if resume:
            self._reissue(resume.commands)

    @property
    def active_gain(self) -> CertifiedGain | None:
        """The gain that the agents are to use, if there is one."""
        return self.tuning.active_gain

    @property
    def graph(self) -> Graph | None:
        """The graph that has replaced the scenario's, if any."""
        return self.tuning.graph

    def hear(self, message: Kappa | Report | Grid) -> None:
        """Take in a message from a learner or from agents, or a map."""
        if isinstance(message, Kappa):
            self.tuning.hear(message)
        elif isinstance(message, Grid):
            self._world.hear(message)
        else:
            self.tracker.hear(message)

    def step(
        self, now: float, telemetry: Iterable[Telemetry], leader: Readings | None = None
    ) -> Outbox:
        """One tick at the clock time ``now``, with what the agents and any ``leader`` have sent."""
        lifecycle = self.lifecycle
        tuning = self.tuning
        guidance = self.guidance

        # What is known, and whether the fleet runs.
        may_begin = not self._world.view.reading
        snapshot = self.tracker.update(
            now, list(telemetry), leader, admission=tuning.admission, may_begin=may_begin
        )
        world = self._world.update(snapshot)
        lifecycle.update(snapshot, failed=bool(tuning.failure))
        if snapshot.begun:
            self.schedule.update(snapshot.time)

        # The gain, and then the reference.
        may_be_loaded = self._setup.is_rigid and guidance.formed
        tuned = tuning.update(snapshot, lifecycle.mode, guidance.reference.states, may_be_loaded)
        guided = guidance.update(
            snapshot,
            world,
            robot_limits=tuned.robot_limits,
            pause=pause_of(self._setup, lifecycle, tuning),
            probing=tuned.stage is Stage.PROBING,
        )
        if guided.halt:
            lifecycle.halt(guided.halt)

        # What the agents are to do.
        mode = self._mode(snapshot, tuned.stage)
        setpoint = setpoint_of(snapshot, tuned, guided.reference, mode, starts=lifecycle.starts)
        if self.law:
            setpoint = self._steered_by(self.law, snapshot, tuned, setpoint)

        # What people are shown.
        slots = self._targets.add(snapshot, guided.reference)
        status = self._status.read(
            snapshot, world, lifecycle, tuned=tuned, guided=guided, slots=slots
        )
        self._meter.update(
            snapshot, slots, status.cost, tracking=mode == Mode.TRACK and bool(tuned.gain)
        )
        self.commands.log.announce()
        self.status = status
        return self._outbox(snapshot, world, tuned, setpoint, status)

    def last_samples(self) -> Trajectory | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        samples = self.tracker.last_samples()
        return self._targets.beside(samples.world) if samples else None

    def checkpoint(self) -> Checkpoint | None:
        """What a restarted coordinator would need; None before the run has begun."""
        if self.schedule.done is None or not self.tracker.begun:
            return None
        by_key = self.commands.log.by_key
        commands = []
        for order in self.guidance.goals.orders:
            keys = tuple(key for key, command in by_key.items() if command is order.command)
            commands.append(OpenCommand(order.command.text, keys, order.target))
        return Checkpoint(
            tracker=self.tracker.memory(),
            tuning=self.tuning.memory(),
            guidance=self.guidance.memory(),
            commands=tuple(commands),
            stopped=self.lifecycle.stopped,
            schedule=ScheduleMemory(self.schedule.done, self.schedule.path_failure),
            metered=self._meter.totals,
        )

    def _reissue(self, commands: tuple[OpenCommand, ...]) -> None:
        """Give the commands again that were open before a restart, under their old keys."""
        for earlier in commands:
            command = self.commands.propose(earlier.text, earlier.target)
            self.schedule.recognise(earlier.target, command)
            for key in earlier.keys:
                self.commands.log.remember(key, command)

    def _mode(self, snapshot: Snapshot, stage: Stage) -> Mode:
        """The agents' mode. The lifecycle's overrules that of tuning's ``stage``."""
        if self.lifecycle.finished and snapshot.begun:
            return Mode.FINISH
        return MODES[stage] if self.lifecycle.mode is None else self.lifecycle.mode

    def _steered_by(
        self, law: LawRunner, snapshot: Snapshot, tuned: Tuned, setpoint: Setpoint
    ) -> Setpoint:
        """The ``setpoint`` with the law's inputs. Without any, the robots brake."""
        if not (setpoint.mode == Mode.TRACK and tuned.gain and tuned.agents):
            law.rest()
            return setpoint
        inputs = law.inputs(view_of(tuned.setup, snapshot, setpoint, tuned.gain, tuned.agents))
        if law.failure:
            self.lifecycle.halt(law.failure)
        return replace(setpoint, inputs=inputs, mode=Mode.BRAKE if inputs is None else Mode.TRACK)

    def _outbox(
        self, snapshot: Snapshot, world: WorldView, tuned: Tuned, setpoint: Setpoint, status: Status
    ) -> Outbox:
        """The tick's output. Walls and obstacles are latched, so they go out only on a change."""
        scenario = self._setup.fingerprint
        new_map = world.version != self._sent_world.version
        newly_seen = world.seen is not self._sent_world.seen
        self._sent_world = world
        return Outbox(
            setpoint=setpoint,
            status=status,
            state=FleetState(snapshot.now, status.states) if snapshot.begun else None,
            broadcast=tuned.broadcast,
            samples=tuned.samples,
            surroundings=Surroundings(scenario, world.mapped.walls) if new_map else None,
            obstacles=Obstacles(scenario, world.seen) if newly_seen else None,
            log=self._targets.beside(snapshot.samples.world) if snapshot.samples else None,
            learning=setpoint.mode in (Mode.MEASURE, Mode.PROBE) or bool(tuned.cohort),
            metered=self._meter.totals,
            events=self.events.take(snapshot.seconds),
        )
