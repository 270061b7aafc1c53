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
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True, eq=False)
class Outbox:
    """What one tick has to send and to record. There is no ``state`` until the run has begun.

    ``log`` holds new aligned samples. They are for ``learning`` if any robot is calibrated or
    probes. ``metered`` are the cost meter's totals.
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
        self.events = events = EventLog()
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
            setup, thread, process, events, resume.guidance if resume else None
        )
        self.commands = Commands(
            setup, events, self.tracker, self._world, self.lifecycle, self.tuning, self.guidance
        )
        self.schedule = Schedule(setup, self.commands, resume.schedule if resume else None)
        self.law = LawRunner(controller, setup.period, events) if controller else None
        self._status = StatusReader(setup, events)
        self._targets = Targets(setup.period)
        self._meter = CostMeter(events, resume.metered if resume else None)
        self._sent = self._world.view
        self.status: Status | None = None
        for earlier in resume.commands if resume else ():
            command = self.commands.set_out(earlier.text, earlier.target)
            self.schedule.recognise(earlier.target, command)
            for key in earlier.keys:
                self.commands.log.remember(key, command)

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
        telemetry = list(telemetry)

        may_begin = not self._world.view.reading
        snapshot = self.tracker.update(now, telemetry, leader, tuning.admission, may_begin)
        world = self._world.update(snapshot)
        lifecycle.update(snapshot, failed=bool(tuning.failure))
        if snapshot.begun:
            self.schedule.update(snapshot.time)

        may_be_loaded = self._setup.is_rigid and guidance.formed
        tuned = tuning.update(snapshot, lifecycle.mode, guidance.reference.states, may_be_loaded)
        pause = pause_of(self._setup, lifecycle, tuning)
        guided = guidance.update(
            snapshot, world, tuned.robot_limits, pause, tuned.stage is Stage.PROBING
        )
        if guided.halt:
            lifecycle.halt(guided.halt)

        mode = MODES[tuned.stage] if lifecycle.mode is None else lifecycle.mode
        mode = Mode.FINISH if lifecycle.finished and snapshot.begun else mode
        setpoint = setpoint_of(snapshot, tuned, guided.reference, mode, lifecycle.starts)
        if self.law:
            setpoint = self._steered_by(self.law, snapshot, tuned, setpoint)
        slots = self._targets.add(snapshot, guided.reference)
        status = self._status.read(snapshot, world, lifecycle, tuned, guided, slots)
        self._meter.update(snapshot, slots, status.cost, mode == Mode.TRACK and bool(tuned.gain))
        self.commands.log.announce()
        self.status = status
        return self._outbox(snapshot, world, tuned, setpoint, status)

    def last_samples(self) -> Trajectory | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        samples = self.tracker.last_samples()
        return self._targets.beside(samples.world) if samples else None

    def checkpoint(self) -> Checkpoint | None:
        """What a successor would need; None before the run has begun."""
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

    def _steered_by(
        self, law: LawRunner, snapshot: Snapshot, tuned: Tuned, setpoint: Setpoint
    ) -> Setpoint:
        """With the law's inputs. While it has none the robots brake, and if it fails they stop."""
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
        """Walls and seen obstacles are latched, so they go out only when they have changed."""
        scenario = self._setup.fingerprint
        new_map = world.version != self._sent.version
        newly_seen = world.seen is not self._sent.seen
        self._sent = world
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
