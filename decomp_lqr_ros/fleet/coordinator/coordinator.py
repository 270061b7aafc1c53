"""The coordinator role: one tick turns what the robots reported into what they are to do."""

from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.fleet.coordinator.clock import Checkpoint, RunClock
from decomp_lqr_ros.fleet.coordinator.events import Event, EventLog
from decomp_lqr_ros.fleet.coordinator.mission import Mission
from decomp_lqr_ros.fleet.coordinator.phases import Change, Stopped, Trigger, WaitingStopped
from decomp_lqr_ros.fleet.coordinator.presence import Presence
from decomp_lqr_ros.fleet.coordinator.state_machine import StateMachine
from decomp_lqr_ros.fleet.coordinator.status import Status, StatusReader
from decomp_lqr_ros.fleet.latest_states import STALE_SECONDS, LatestStates, carried
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    FleetState,
    Kappa,
    Mode,
    Orders,
    Report,
    Samples,
)
from decomp_lqr_ros.learning.alignment import BRIDGE_SECONDS, Aligner, Readings, bridge_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import hop_steps
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_TOO_CLOSE = 0.8  # of the safe distance, which leaves room for sensor noise
_RESUME_WAIT = 3.0  # seconds that a restarted coordinator waits for the last robot


@dataclass(eq=False)
class Outbox:
    """What one tick has to send and to record. ``log`` holds new aligned samples."""

    orders: Orders
    status: Status
    state: FleetState | None = None
    broadcast: Broadcast | None = None
    samples: list[Samples] = field(default_factory=list)
    log: Trajectory | None = None
    events: list[Event] = field(default_factory=list)


class Coordinator:
    """Waits for the fleet, then leads it. With ``resume`` it carries on an earlier run."""

    def __init__(self, setup: Setup, worker: Executor, resume: Checkpoint | None = None) -> None:
        self._setup, self._resume = setup, resume
        self.events = EventLog()
        self.machine = StateMachine(setup, worker, self.events, resume)
        self.mission = Mission(setup, self.events)
        self.presence = Presence(setup, self.events)
        self._problems: set[str] = set()
        self._latest = LatestStates(setup, self._problems)
        self._forces = np.zeros_like(setup.shape.slots)
        self._fresh = np.ones(setup.problem.N, bool)
        self._aligner: Aligner | None = None
        self._read_status = StatusReader(setup, self.machine, self.presence)
        self._clock, self._waited, self._age = RunClock(setup.period), 0.0, 0.0
        if resume:
            self.events.time = resume.time
            self.mission.restore(resume)

    @property
    def finished(self) -> bool:
        """Whether the run's duration is over."""
        return bool(self._aligner and 0 < self._setup.duration <= self.events.time)

    @property
    def stopped(self) -> bool:
        """Whether a stop is in force."""
        return isinstance(self.machine.phase, Stopped | WaitingStopped)

    def unheard(self) -> Array:
        """The robots with no recent state."""
        return np.flatnonzero(~self._latest.fresh(self._clock.now))

    def hear(self, message: Kappa | Report) -> None:
        """Take in a message from a learner or from agents."""
        if isinstance(message, Kappa):
            self.machine.hear(message)
        else:
            self.presence.hear(message)

    def stop(self) -> None:
        """Brake every robot and hold it."""
        self.machine.fire(Change(Trigger.STOP))
        self.events.tell("stopped", "Stopped; call formation/start to go on")

    def start(self) -> None:
        """End a stop. Probing that it interrupted begins anew."""
        if self.stopped:
            self.events.tell("started", "Started")
            self.machine.fire(Change(Trigger.START))

    def relearn(self) -> str:
        """Probe again. Return why that cannot be done now, if so."""
        if self.machine.fire(Change(Trigger.LEARN, "Probing again, on request")):
            return ""
        return "The fleet is stopped" if self.stopped else "The fleet is not ready"

    def step(self, now: float, states: Readings, forces: Readings) -> Outbox:
        """One tick at the clock time ``now``, with the readings that came since the last."""
        seconds, jump = self._clock.tick(now)
        if jump:
            self.events.warn(
                f"The clock jumped {'back' if jump < 0 else 'ahead'} by {abs(jump):.1f} s"
            )
            self._latest.shift(jump)
        states = self._latest.observe(states, now)
        forces = self._latest.sound(forces, now, "force")
        self._forces[forces.agents] = forces.values
        while self._problems:
            self.events.warn(self._problems.pop())
        if not self._aligner:
            self._await_fleet(seconds)
        if self._aligner:
            origin = self._clock.origin
            self.events.time = max(now - origin, self.events.time)
            self._aligner.add(states.shifted(-origin), forces.shifted(-origin))
            outbox = self._lead(seconds, self._aligner)
        else:
            x = self._latest.x
            outbox = Outbox(self._orders(Mode.WAIT, x, None), self._status(x))
        outbox.events = self.events.take(seconds)
        return outbox

    def last_samples(self) -> Trajectory | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        return self._aligner.take(self.events.time) if self._aligner else None

    def checkpoint(self) -> Checkpoint | None:
        """What a successor would need; None before the run has begun."""
        gains, mission, reference = self.machine.gains, self.mission, self.mission.reference
        if not self._aligner:
            return None
        return Checkpoint(
            origin=self._clock.origin,
            time=self.events.time,
            stopped=self.stopped,
            learning=self.machine.unfinished is not None,
            version=gains.version,
            in_force=gains.in_force,
            shape_name=mission.shape_name,
            offsets=reference.offsets,
            assigned=mission.assigned,
            goal=reference.goal,
            progress=reference.progress if reference.path else None,
            cues_done=mission.cues_done,
        )

    def _await_fleet(self, seconds: float) -> None:
        setup, resume, period = self._setup, self._resume, self._setup.period
        ready = self._latest.fresh(self._clock.now) & self.presence.heard
        self._waited += seconds * ready.any()
        if not (ready.all() or (resume and self._waited > _RESUME_WAIT)):
            return
        time = self.events.time = self._clock.start(resume)
        # ADP takes an interpolated sample for a fact, so it gets none.
        bridge = 1.6 * period if setup.learning.method == "adp" else bridge_for(period)
        sizes = (setup.problem.N, setup.problem.n, setup.dimensions)
        self._aligner = Aligner(sizes, period * np.floor(time / period), period, bridge)
        self._home = self._latest.x * np.repeat([1, 0], setup.dimensions)
        self.mission.reference.start_from(self._home[:, : setup.dimensions])
        if self.presence.stopped:
            self.machine.fire(Change(Trigger.STOP))
        news = (
            "The coordinator carries on the run" if resume else f"All {len(ready)} agents are ready"
        )
        self.events.tell("ready", news)
        self.machine.fire(Change(Trigger.READY))

    def _lead(self, seconds: float, aligner: Aligner) -> Outbox:
        setup, machine, now = self._setup, self.machine, self._clock.now
        state = self._take_roll()
        x, active = carried(state.x, now - state.stamp), self._active()
        log = aligner.take(self.events.time - BRIDGE_SECONDS - self._age, hop_steps(setup.period))
        samples = []
        if log and not self.stopped:
            # Counted from where the robots began, the data are the same anywhere on Earth.
            samples = machine.add(Trajectory(log.t, log.x - self._home, log.u))
        lag = (x - self.mission.reference.states()) * active[:, None]
        cost = 0.0 if self.stopped else setup.problem.running_cost(lag, 0 * self._forces)
        machine.step(active, self.presence.delay, cost)
        mode, response = (
            Mode.FINISH if self.finished else machine.phase.mode,
            machine.gains.response,
        )
        if response and mode in (Mode.PROBE, Mode.TRACK):
            self.mission.advance(
                min(seconds, STALE_SECONDS), x[:, : setup.dimensions], active, response
            )
        else:
            self.mission.hold(x[:, : setup.dimensions])
        orders = self._orders(mode, self.mission.reference.states(), state)
        status = self._status(x)
        if status.closest < _TOO_CLOSE * setup.control.safe_distance:
            self.events.warn("Two robots are well inside the safe distance")
        return Outbox(orders, status, state, machine.gains.broadcast(), samples, log)

    def _take_roll(self) -> FleetState:
        """Note who is lost and who is back, and return the fleet's state."""
        setup, latest, fresh = self._setup, self._latest, self._latest.fresh(self._clock.now)
        if len(lost := np.flatnonzero(self._fresh & ~fresh)):
            self.events.tell("lost", f"Lost {setup.named(lost)}: no state for {STALE_SECONDS} s")
        if len(back := np.flatnonzero(fresh & ~self._fresh)):
            self.events.tell("rejoined", f"{setup.named(back)} rejoined")
            self.mission.reference.start_from(latest.x[:, : setup.dimensions], back)
        self._fresh = fresh
        # Stamped with the states' mean time, the message shows their true age to the agents.
        age = float(np.mean(self._clock.now - latest.stamps[fresh])) if fresh.any() else 0.0
        self._age += 0.1 * (age - self._age)
        x = latest.at(self._clock.now - age, fresh)
        unseen = np.isinf(latest.stamps)
        if unseen.any():
            x[unseen] = self.mission.reference.slots()[unseen]
        return FleetState(self._clock.now - age, x)

    def _active(self) -> Array:
        failure = self.machine.failure
        return self._fresh & ~np.isin(self._setup.everyone, failure.barred if failure else ())

    def _orders(self, mode: Mode, reference: Array, state: FleetState | None) -> Orders:
        setup = self._setup
        traffic = None if setup.control.hops is None else state
        active, acceleration = self._active(), self.mission.acceleration
        return Orders(
            setup.fingerprint,
            self._clock.now,
            mode,
            active,
            reference,
            acceleration,
            self.machine.gains.response,
            traffic,
        )

    def _status(self, x: Array) -> Status:
        fresh = self._latest.fresh(self._clock.now)
        return self._read_status(
            self.events.time, x, self.mission.reference.slots(), self._forces, fresh
        )
