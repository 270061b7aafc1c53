"""The coordinator role: one tick turns what the robots reported into what they are to do."""

from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.fleet.bulletin import Bulletin, Event
from decomp_lqr_ros.fleet.governor import Governor
from decomp_lqr_ros.fleet.health import Health
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    FleetState,
    Kappa,
    Mode,
    Orders,
    Report,
    Samples,
)
from decomp_lqr_ros.fleet.mission import Mission
from decomp_lqr_ros.fleet.monitor import Monitor
from decomp_lqr_ros.fleet.roster import STALE_SECONDS, Roster, carried
from decomp_lqr_ros.fleet.run_clock import RunClock
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.fleet.status import Checkpoint, Status
from decomp_lqr_ros.learning.alignment import BRIDGE_SECONDS, Aligner, Readings, bridge_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import hop_steps
from decomp_lqr_ros.lqr.matrices import Array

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
        self.bulletin = Bulletin()
        self.governor = Governor(setup, worker, self.bulletin)
        self.mission = Mission(setup, self.bulletin)
        self.health = Health(setup, self.bulletin)
        self.stopped = False
        self._problems: set[str] = set()
        self._roster = Roster(setup, self._problems)
        self._forces = np.zeros_like(setup.shape.slots)
        self._fresh = np.ones(setup.problem.N, bool)
        self._aligner: Aligner | None = None
        self._monitor = Monitor(setup, self.governor, self.health, self.mission.reference)
        self._clock, self._waited, self._age = RunClock(setup.period), 0.0, 0.0
        if resume:
            self.stopped, self.bulletin.time = resume.stopped, resume.time
            self.governor.version = resume.version
            self.mission.restore(resume)

    @property
    def finished(self) -> bool:
        """Whether the run's duration is over."""
        return bool(self._aligner and 0 < self._setup.duration <= self.bulletin.time)

    def unheard(self) -> Array:
        """The robots with no recent state."""
        return np.flatnonzero(~self._roster.fresh(self._clock.now))

    def hear(self, message: Kappa | Report) -> None:
        """Take in a message from a learner or from agents."""
        if isinstance(message, Kappa):
            self.governor.hear(message)
        else:
            self.health.hear(message)

    def stop(self) -> None:
        """Brake every robot and hold it."""
        self.stopped = True
        self.bulletin.tell("stopped", "Stopped; call formation/start to go on")

    def start(self) -> None:
        """End a stop. Probing that it interrupted begins anew."""
        if self.stopped:
            self.stopped = False
            self.bulletin.tell("started", "Started")
            if self.governor.training:
                self.governor.relearn("Probing again after the stop")

    def relearn(self) -> str:
        """Probe again. Return why that cannot be done now, if so."""
        if self.stopped or not self._aligner:
            return "The fleet is stopped" if self.stopped else "The fleet is not ready"
        self.governor.relearn("Probing again, on request")
        return ""

    def step(self, now: float, states: Readings, forces: Readings) -> Outbox:
        """One tick at the clock time ``now``, with the readings that came since the last."""
        seconds, jump = self._clock.tick(now)
        if jump:
            self.bulletin.warn(
                f"The clock jumped {'back' if jump < 0 else 'ahead'} by {abs(jump):.1f} s"
            )
            self._roster.shift(jump)
        states = self._roster.observe(states, now)
        forces = self._roster.sound(forces, now, "force")
        self._forces[forces.agents] = forces.values
        while self._problems:
            self.bulletin.warn(self._problems.pop())
        if not self._aligner:
            self._await_fleet(seconds)
        if self._aligner:
            origin = self._clock.origin
            self.bulletin.time = max(now - origin, self.bulletin.time)
            self._aligner.add(states.shifted(-origin), forces.shifted(-origin))
            outbox = self._lead(seconds, self._aligner)
        else:
            x = self._roster.x
            outbox = Outbox(self._orders(Mode.WAIT, x, None), self._status(Mode.WAIT, x))
        outbox.events = self.bulletin.take(seconds)
        return outbox

    def last_samples(self) -> Trajectory | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        return self._aligner.take(self.bulletin.time) if self._aligner else None

    def checkpoint(self) -> Checkpoint | None:
        """What a successor would need; None before the run has begun."""
        governor, mission, reference = self.governor, self.mission, self.mission.reference
        if not self._aligner:
            return None
        return Checkpoint(
            origin=self._clock.origin,
            time=self.bulletin.time,
            stopped=self.stopped,
            learning=governor.training is not None,
            version=governor.version,
            in_force=governor.in_force,
            shape_name=mission.shape_name,
            offsets=reference.offsets,
            assigned=mission.assigned,
            goal=reference.goal,
            progress=reference.progress if reference.path else None,
            cues_done=mission.cues_done,
        )

    def _await_fleet(self, seconds: float) -> None:
        setup, resume, period = self._setup, self._resume, self._setup.period
        ready = self._roster.fresh(self._clock.now) & self.health.heard
        self._waited += seconds * ready.any()
        if not (ready.all() or (resume and self._waited > _RESUME_WAIT)):
            return
        time = self.bulletin.time = self._clock.start(resume)
        # ADP takes an interpolated sample for a fact, so it gets none.
        bridge = 1.6 * period if setup.learning.method == "adp" else bridge_for(period)
        sizes = (setup.problem.N, setup.problem.n, setup.dimensions)
        self._aligner = Aligner(sizes, period * np.floor(time / period), period, bridge)
        self._home = self._roster.x * np.repeat([1, 0], setup.dimensions)
        self.mission.reference.start_from(self._home[:, : setup.dimensions])
        self.stopped |= self.health.stopped
        news = (
            "The coordinator carries on the run" if resume else f"All {len(ready)} agents are ready"
        )
        self.bulletin.tell("ready", news)
        self.governor.begin(resume.in_force if resume else None, bool(resume and resume.learning))

    def _lead(self, seconds: float, aligner: Aligner) -> Outbox:
        setup, governor, now = self._setup, self.governor, self._clock.now
        state = self._take_roll()
        x, active = carried(state.x, now - state.stamp), self._fresh & ~governor.barred
        log = aligner.take(self.bulletin.time - BRIDGE_SECONDS - self._age, hop_steps(setup.period))
        samples = []
        if log and not self.stopped:
            # Counted from where the robots began, the data are the same anywhere on Earth.
            samples = governor.add(Trajectory(log.t, log.x - self._home, log.u))
        lag = (x - self.mission.reference.states()) * active[:, None]
        cost = 0.0 if self.stopped else setup.problem.running_cost(lag, 0 * self._forces)
        broadcast = governor.step(active, self.health.delay, cost)
        mode = self._mode()
        if governor.response and mode in (Mode.PROBE, Mode.TRACK):
            self.mission.advance(
                min(seconds, STALE_SECONDS), x[:, : setup.dimensions], active, governor.response
            )
        else:
            self.mission.hold(x[:, : setup.dimensions])
        orders = self._orders(mode, self.mission.reference.states(), state)
        status = self._status(mode, x)
        if status.closest < _TOO_CLOSE * setup.control.safe_distance:
            self.bulletin.warn("Two robots are well inside the safe distance")
        return Outbox(orders, status, state, broadcast, samples, log)

    def _take_roll(self) -> FleetState:
        """Note who is lost and who is back, and return the fleet's state."""
        setup, roster, fresh = self._setup, self._roster, self._roster.fresh(self._clock.now)
        if len(lost := np.flatnonzero(self._fresh & ~fresh)):
            self.bulletin.tell("lost", f"Lost {setup.named(lost)}: no state for {STALE_SECONDS} s")
        if len(back := np.flatnonzero(fresh & ~self._fresh)):
            self.bulletin.tell("rejoined", f"{setup.named(back)} rejoined")
            self.mission.reference.start_from(roster.x[:, : setup.dimensions], back)
        self._fresh = fresh
        # Stamped with the states' mean time, the message shows their true age to the agents.
        age = float(np.mean(self._clock.now - roster.stamps[fresh])) if fresh.any() else 0.0
        self._age += 0.1 * (age - self._age)
        x = roster.at(self._clock.now - age, fresh)
        unseen = np.isinf(roster.stamps)
        if unseen.any():
            x[unseen] = self.mission.reference.slots()[unseen]
        return FleetState(self._clock.now - age, x)

    def _mode(self) -> Mode:
        if self.finished:
            return Mode.FINISH
        if self.stopped or self.governor.failure:
            return Mode.STOP if self.stopped else Mode.BRAKE
        return Mode.PROBE if self.governor.training else Mode.TRACK

    def _orders(self, mode: Mode, reference: Array, state: FleetState | None) -> Orders:
        setup, governor = self._setup, self.governor
        traffic = None if setup.control.hops is None else state
        active, acceleration = self._fresh & ~governor.barred, self.mission.acceleration
        return Orders(
            setup.fingerprint,
            self._clock.now,
            mode,
            active,
            reference,
            acceleration,
            governor.response,
            traffic,
        )

    def _status(self, mode: Mode, x: Array) -> Status:
        fresh = self._roster.fresh(self._clock.now)
        return self._monitor.status(self.bulletin.time, mode, x, self._forces, fresh)
