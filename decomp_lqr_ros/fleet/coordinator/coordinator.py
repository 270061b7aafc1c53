"""The coordinator role: one tick turns what the robots reported into what they are to do."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.estimation.intake import LASTING, LONGEST_DELAY, STALE_SECONDS
from decomp_lqr_ros.estimation.occupancy import planar
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.clock import RunClock
from decomp_lqr_ros.fleet.coordinator.drift import Drift
from decomp_lqr_ros.fleet.coordinator.events import Event, EventLog
from decomp_lqr_ros.fleet.coordinator.meter import CostMeter
from decomp_lqr_ros.fleet.coordinator.mission import Mission
from decomp_lqr_ros.fleet.coordinator.newcomers import Newcomers
from decomp_lqr_ros.fleet.coordinator.obstacles import SeenObstacles
from decomp_lqr_ros.fleet.coordinator.phases import (
    Change,
    Landing,
    Measuring,
    Stopped,
    Tracking,
    Trigger,
    WaitingStopped,
)
from decomp_lqr_ros.fleet.coordinator.presence import Presence
from decomp_lqr_ros.fleet.coordinator.roster import Roster
from decomp_lqr_ros.fleet.coordinator.state_machine import StateMachine
from decomp_lqr_ros.fleet.coordinator.status import Status, StatusReader, hindrance
from decomp_lqr_ros.fleet.coordinator.targets import Targets
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    Detections,
    FleetState,
    Kappa,
    Obstacles,
    Part,
    Report,
    Samples,
    Setpoint,
    Surroundings,
    Telemetry,
    carried,
    errors_of,
)
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.learning.alignment import BRIDGE_SECONDS, Aligner, Readings, bridge_for
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import hop_steps
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import SENSOR_FAULTS, Cause
from decomp_lqr_ros.robots.flight import LOW
from decomp_lqr_ros.robots.situation import Flight, Mode, slack_for
from decomp_lqr_ros.scenario.setup import Setup

_TOO_CLOSE = 0.8  # of the safe distance, which leaves room for sensor noise
_AGE_SHARE = 0.1  # of each tick in the average age of the samples
_ADP_BRIDGE = 1.6  # periods, so none is bridged: ADP takes an interpolated sample for a fact
_HALF_SPEED = 0.3  # m of a localiser's error, at which a robot is led half as fast
_RESUME_WAIT = 3.0  # seconds that a restarted coordinator waits for the last robot


@dataclass(eq=False)
class Outbox:
    """What one tick has to send and to record. ``log`` holds new aligned samples.

    They are for ``learning`` if any robot is calibrated or probes. ``metered`` are the cost meter's
    totals.
    """

    setpoint: Setpoint
    status: Status
    state: FleetState | None = None
    broadcast: Broadcast | None = None
    samples: list[Samples] = field(default_factory=list)
    log: Trajectory | None = None
    surroundings: Surroundings | None = None
    obstacles: Obstacles | None = None
    learning: bool = False
    metered: list[float] | None = None
    events: list[Event] = field(default_factory=list)


def _parted(data: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Aligned samples without the localisers' corrections, and with them."""
    position, velocity, shift = np.split(data.x, 3, axis=2)
    motion, whole = (np.dstack([each, velocity]) for each in (position, position + shift))
    return Trajectory(data.t, motion, data.u), Trajectory(data.t, whole, data.u)


class Coordinator:
    """Waits for the fleet, then leads it. With ``resume`` it carries on an earlier run.

    Gains are designed on ``worker``, and routes on ``planner``.
    """

    def __init__(
        self, setup: Setup, worker: Executor, planner: Executor, resume: Checkpoint | None = None
    ) -> None:
        self._setup, self._resume = setup, resume
        self.events = EventLog()
        self.presence = Presence(setup, self.events)
        self.machine = StateMachine(setup, worker, self.events, self.presence, resume)
        self.mission = Mission(setup, (worker, planner), self.events)
        self.drift, self._seen = Drift(setup, self.events), SeenObstacles()
        self.roster = Roster(setup, self.events)
        self.newcomers = Newcomers(self.machine.gains, self.presence, self.events)
        self._parts, self._driving = np.zeros(setup.problem.N, int), np.ones(setup.problem.N, bool)
        self._read_status = StatusReader(
            self.machine, self.presence, self.mission, self.drift, self.roster
        )
        coasting = max(kind.coasting for kind in setup.kinds())
        self._tracks = Tracks(setup.problem.N, setup.dimensions, coasting)
        self._fit, self._starts, self._ended = np.ones(setup.problem.N, bool), 0, False
        self._named: set[tuple[int, Cause]] = set()
        self._untimely: dict[int, float] = {}
        self._aligner: Aligner | None = None
        self._targets, self.meter = (
            Targets(),
            CostMeter(self.events, resume.metered if resume else None),
        )
        self._clock, self._waited, self._age = RunClock(setup.period), 0.0, 0.0
        if resume:
            self.events.time = resume.time
            self.mission.restore(resume)
        if resume and resume.chosen is not None and resume.enrolled is not None:
            self.roster.members, self.roster.enrolled = resume.chosen > 0, resume.enrolled > 0

    @property
    def due(self) -> bool:
        """Whether the run's duration is over."""
        return bool(self._aligner and 0 < self._setup.duration <= self.events.time)

    @property
    def landed(self) -> bool:
        """Whether drones were told to land, and are down."""
        return isinstance(self.machine.phase, Landing) and self.presence.landed

    @property
    def finished(self) -> bool:
        """Whether the duration is over or ``end`` was called, and no drone is known to fly."""
        down = isinstance(self.machine.phase, Landing) and self.presence.flights <= {Flight.DOWN}
        aloft = self._setup.takes_off and self._aligner and not down
        return (self.due or self._ended) and not aloft

    @property
    def stopped(self) -> bool:
        """Whether a stop is active."""
        return isinstance(self.machine.phase, Stopped | WaitingStopped)

    def unheard(self) -> Array:
        """The members that are silent or have a sensor fault."""
        return np.flatnonzero(self.roster.members & ~self._tracks.fit(self._clock.now))

    def hear(self, message: Kappa | Report | Grid) -> None:
        """Take in a message from a learner or from agents, or a map."""
        if isinstance(message, Kappa):
            self.machine.hear(message)
        elif isinstance(message, Grid):
            self.mission.navigator.hear(message)
        else:
            self.presence.hear(message)

    def stop(self) -> str:
        """Brake every robot and hold it. Return why not, as the following commands do too."""
        if self.landed or (self._setup.takes_off and (self.due or self._ended)):
            return "The drones have landed" if self.landed else "The run ends, so the drones land"
        self.machine.fire(Change(Trigger.STOP))
        self.events.tell("stopped", "Stopped; call formation/start to go on")
        return ""

    def land(self) -> str:
        """Land the drones."""
        self.machine.fire(Change(Trigger.LAND, "Landing; call formation/takeoff to go on"))
        return "" if isinstance(self.machine.phase, Landing) else self._not_now()

    def takeoff(self) -> str:
        """Take off again, with the active gain."""
        if self.due or self._ended:
            return "The run ends, so the drones land"
        if not isinstance(self.machine.phase, Landing):
            return self._not_now() or "The drones have not landed"
        self.machine.fire(Change(Trigger.TAKE_OFF))
        return ""

    def end(self) -> None:
        """End the run now, with a landing if the robots fly."""
        self._ended = True

    def start(self) -> str:
        """End a stop, and accept the poses that have failed a test, if they can be true."""
        self._starts += 1
        self.newcomers.refused[:] = False
        if isinstance(self.machine.phase, Landing):
            return self._not_now()
        if self.stopped:
            self.events.tell("started", "Started")
            self.machine.fire(Change(Trigger.START))
        return ". ".join(f.text for f in self.presence.findings if f.cause is Cause.IMPOSSIBLE)

    def relearn(self) -> str:
        """Probe again."""
        if self.machine.relearn():
            return ""
        return self._not_now() or "Wait until the drones are up"

    def _not_now(self) -> str:
        """Why the phase rules a command out, and what to do."""
        if self.stopped:
            return "The fleet is stopped. Use start to go on"
        if isinstance(self.machine.phase, Landing):
            return "The drones are landing or have landed. Use takeoff to go on"
        return "" if self._aligner else "The fleet is not ready. Wait until its robots are heard"

    def step(
        self, now: float, telemetry: Iterable[Telemetry], leader: Readings | None = None
    ) -> Outbox:
        """One tick at the clock time ``now``, with what the agents and any ``leader`` have sent."""
        seconds, jump = self._clock.tick(now)
        if jump:
            self.events.warn(
                f"The clock jumped {'back' if jump < 0 else 'ahead'} by {abs(jump):.1f} s"
            )
            self._tracks.shift(jump)
            self._fit &= jump > 0  # after a simulator's reset, all rejoin from where they are
        if (lead := self.mission.leader) and leader is not None:
            lead.robot.step(now, seconds, jump, leader, self.drift.frames)
            lead.delay = self._usual_delay()
            while lead.robot.problems:
                self.events.warn(lead.robot.problems.pop())
        telemetry = [each for each in telemetry if self._timely(each.tracks)]
        for each in telemetry:
            self._tracks.hear(each.tracks, now)
        obstacles = self._heed_scans(seconds, [each for t in telemetry for each in t.detections])
        navigator, version = self.mission.navigator, self.mission.navigator.version
        if self._aligner or self._tracks.known.all():
            navigator.survey(self._tracks.table["x"][self._tracks.known, : self._setup.dimensions])
        if not (self._aligner or navigator.surveying):
            self._await_fleet(seconds)
        if self._aligner:
            self.events.time = max(now - self._clock.origin, self.events.time)
            for each in telemetry:
                self._keep_samples(each, self._aligner)
            outbox = self._lead(seconds, self._aligner)
        else:
            tracks, slots = self._tracks.at(now, now), self.mission.reference.slots()
            outbox = Outbox(
                self._setpoint(Mode.WAIT, tracks), self._read_status(0.0, tracks, slots)
            )
        if navigator.version > version:
            outbox.surroundings = Surroundings(self._setup.fingerprint, navigator.known.walls)
        outbox.obstacles = obstacles
        self.mission.count_down(seconds)
        self.mission.account.step(outbox.status.phase, self.mission.in_shape)
        outbox.events = self.events.take(seconds)
        return outbox

    def last_samples(self) -> Trajectory | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        data = self._aligner.take(self.events.time) if self._aligner else None
        return self._logged(_parted(data)[1]) if data else None

    def _logged(self, data: Trajectory | None) -> Trajectory | None:
        """The samples, with the slots and the reference after the inputs."""
        if not data:
            return None
        targets = self._targets.at(data.t)
        self._targets.forget(min(data.t[-1], self.events.time) - LONGEST_DELAY)
        return Trajectory(data.t, data.x, np.dstack([data.u, targets]))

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
            active_gain=gains.active_gain,
            shape_name=reference.name,
            offsets=reference.offsets,
            assigned=reference.assigned,
            goal=reference.goal.copy(),
            progress=reference.progress if reference.path else None,
            cues_done=mission.cues_done,
            profiles=gains.profiles.table,
            measured=gains.measured,
            chosen=self.roster.members.copy(),
            enrolled=self.roster.enrolled.copy(),
            graph=self.machine.graph,
            metered=self.meter.totals,
        )

    def _heed_scans(self, seconds: float, detections: list[Detections]) -> Obstacles | None:
        """Correct the odometry, and return the seen obstacles if they have changed."""
        tracks, leader = self._tracks.table, self.mission.leader
        everybody = np.concatenate([tracks, leader.robot.tracks]) if leader else tracks
        sightings = [each.sightings for each in detections if len(each.sightings)]
        self.drift.step(seconds, everybody, sightings)
        for each in detections:
            self._seen.hear(each)
        if not self._seen.update(seconds, everybody["x"]):
            return None
        self.mission.navigator.see(planar(self._seen.cells))
        return Obstacles(self._setup.fingerprint, self._seen.cells)

    def _await_fleet(self, seconds: float) -> None:
        setup, resume, period = self._setup, self._resume, self._setup.period
        ready = self._tracks.fit(self._clock.now) & self.presence.heard
        self._waited += seconds * ready.any()
        if not (self.roster.may_start(ready, seconds) or (resume and self._waited > _RESUME_WAIT)):
            return
        time = self.events.time = self._clock.start(resume)
        bridge = _ADP_BRIDGE * period if setup.learning.method == "adp" else bridge_for(period)
        sizes = (setup.problem.N, 3 * setup.dimensions, setup.dimensions)
        self._aligner = Aligner(sizes, period * np.floor(time / period), period, bridge)
        self._home = self._tracks.table["x"] * np.repeat([1, 0], setup.dimensions)
        self.mission.reference.start_from(self._home[:, : setup.dimensions])
        if self.presence.stopped:
            self.machine.fire(Change(Trigger.STOP))
        news = f"All {self.roster.members.sum()} agents are ready"
        if len(missing := np.flatnonzero(self.roster.members & ~ready)):
            news = f"The quorum is ready, so the fleet starts without {setup.named(missing)}"
        self.events.tell("ready", "The coordinator carries on the run" if resume else news)
        self._fit = ready | self.roster.enrolled
        self.machine.fire(Change(Trigger.READY))
        if self.presence.flights & {Flight.DESCENDING, Flight.DOWN}:
            self.land()

    def _timely(self, tracks: Array) -> bool:
        now, robot = self._clock.now, int(tracks["robot"][0])
        if -STALE_SECONDS < (age := now - tracks["stamp"][0]) < 2 * LONGEST_DELAY:
            self._untimely.pop(robot, None)
            return True
        self._untimely[robot] = since = min(self._untimely.get(robot, now), now)
        if now - since > LASTING:
            self.events.warn(
                f"The agent {self._setup.names[robot]} is stamped far from this clock, by "
                f"{abs(age):.1f} s: synchronise the clocks, and check use_sim_time"
            )
        return False

    def _keep_samples(self, telemetry: Telemetry, aligner: Aligner) -> None:
        """Pass on the states as measured, and the inputs with the times at which they act."""
        tracks, samples, origin = telemetry.tracks, telemetry.samples, self._clock.origin
        robots, profiles = tracks["robot"].astype(int), self.newcomers.profiles
        inputs = Readings(robots, tracks["stamp"] + tracks["delay"], tracks["u"])
        # Until it is calibrated, a robot with a dead band or a rate limit is no linear agent.
        known = profiles.measured[robots] | self._setup.identification.linear
        known &= self._parts[robots] != Part.OUT
        aligner.add(
            samples.shifted(-origin), inputs.where(known & (tracks["fit"] > 0)).shifted(-origin)
        )
        if len(samples.stamps):
            oldest = self._clock.now - min(samples.stamps.min(), inputs.stamps.min())
            self._age += _AGE_SHARE * (oldest - self._age)

    def _lead(self, seconds: float, aligner: Aligner) -> Outbox:
        setup, machine, mission = self.machine.gains.setup, self.machine, self.mission
        sent, now, d = self._take_roll(), self._clock.now, setup.dimensions
        tracks = self._placed(self._tracks.at(now, now))
        active, slowdown = self._enrol(seconds, tracks), self.newcomers.profiles.slowdown
        if slowdown > 1:  # its coarsest sensor may be silent for that long
            aligner.bridge = max(aligner.bridge, STALE_SECONDS * slowdown)
        until = self.events.time - BRIDGE_SECONDS * slowdown - self._age
        samples, log = [], None
        if data := aligner.take(until, hop_steps(setup.period)):
            motion, log = _parted(data)
            self.newcomers.add(motion)
            if machine.phase.mode not in (Mode.STOP, Mode.TAKE_OFF, Mode.LAND):
                # Counted from where the robots began, the data are the same anywhere on Earth.
                samples = machine.add(Trajectory(motion.t, motion.x - self._home, motion.u))
            else:  # as a gap, or the whole pause would pass for one step
                machine.gains.mismatch.add(Trajectory(motion.t, np.nan * motion.x, motion.u))
        lag = (tracks["ahead"] - mission.states()) * active[:, None]
        cost = 0.0 if self.stopped else setup.problem.running_cost(lag, 0 * tracks["u"])
        travelled = lengths((tracks["x"] - self._home)[:, :d]) * active
        if setup.takes_off and (self.due or self._ended):
            machine.fire(
                Change(Trigger.LAND, "Landing, to end the run. A second Ctrl-C quits at once")
            )
        machine.step(active, self.presence.delay, cost, travelled, slow=tracks["share"] < 1)
        mode, gains = Mode.FINISH if self.finished else machine.phase.mode, machine.gains
        probing = mode == Mode.PROBE and setup.control.reference == "smooth"  # a step waits
        if gains.response and (mode == Mode.TRACK or probing):
            pace = (
                self.presence.keeping_up * gains.pace / (1 + tracks["error"] / _HALF_SPEED)[:, None]
            )
            places, slack = tracks["ahead"][:, :d], 2 * slack_for(tracks["error"])
            mission.advance(min(seconds, STALE_SECONDS), places, active, pace, slack)
        else:
            self.mission.hold(tracks["ahead"][:, :d], anew=mode == Mode.TAKE_OFF)
        while mission.graphs:
            machine.set_graph(mission.graphs.pop(0))
        self._targets.add(self.events.time + self._usual_delay(), mission.slots(), mission.states())
        slots, log = (
            self._targets.slots(round(self._usual_delay() / setup.period)),
            self._logged(log),
        )
        status = self._read_status(self.events.time, tracks, slots)
        tracking = isinstance(machine.phase, Tracking) and bool(gains.active_gain)
        self.meter.step(seconds, tracking, status.cost, tracks["x"] - slots, tracks["cut"][active])
        mission.conclude(seconds, status.phase, status.worst, hindrance(status, setup))
        if status.closest < _TOO_CLOSE * setup.control.safe_distance:
            self.events.warn("Two robots are well inside the safe distance")
        state = FleetState(now, tracks["x"])
        outbox = Outbox(self._setpoint(mode, sent), status, state, gains.broadcast(), samples, log)
        outbox.metered = self.meter.totals
        outbox.learning = mode in (Mode.MEASURE, Mode.PROBE) or bool(self.newcomers.cohort.any())
        return outbox

    def _enrol(self, seconds: float, tracks: Array) -> Array:
        """Give each robot its part, and return those that drive with the fleet."""
        roster, newcomers, d = self.roster, self.newcomers, self._setup.dimensions
        tracking = isinstance(self.machine.phase, Tracking) and self.machine.gains.active_gain
        new = roster.members & self._unmodelled() & bool(tracking)
        newcomers.step(new, self._fit, tracks["x"][:, :d])
        parts = roster.step(seconds, lengths(tracks["x"][:, d:]))
        self._parts, active = np.where(newcomers.cohort, newcomers.part, parts), self._active()
        if len(back := np.flatnonzero(active & ~self._driving)):
            self.mission.rejoin(tracks["ahead"][:, :d], back)
        roster.enrolled |= active
        self._driving, self.mission.absent = active, ~self._tracks.known
        return active

    def _unmodelled(self) -> Array:
        """The robots that missed the fleet's calibration. For a drone, all are calibrated again."""
        machine, measured = self.machine, self.machine.gains.profiles.measured
        over = measured.any() and not (isinstance(machine.phase, Measuring) or machine.failure)
        return ~measured & bool(over and not self._setup.takes_off)

    def _take_roll(self) -> Array:
        """Note who is lost, who has a fault and who is back, and return the fleet's tracks."""
        setup, now = self._setup, self._clock.now
        fit, table = self._tracks.fit(now), self._tracks.table
        doubted = {
            (each.robot, each.cause): each.text
            for each in self.presence.findings
            if each.cause in SENSOR_FAULTS
        }
        for (robot, cause), text in doubted.items():
            if (robot, cause) not in self._named:
                self.events.tell("fault", text, robot=setup.names[robot], cause=cause.value)
        self._named = set(doubted)
        members, enrolled = self.roster.members, self.roster.enrolled
        if len(lost := np.flatnonzero(self._fit & ~fit & (table["fit"] >= 0) & members)):
            self.events.tell("lost", f"Lost {setup.named(lost)}: no state comes")
        if len(back := np.flatnonzero(fit & ~self._fit & members)):
            word = "rejoined" if enrolled[back].all() else "came up"
            self.events.tell("rejoined", f"{setup.named(back)} {word}")
            aloft = self.machine.phase.mode in (Mode.MEASURE, Mode.PROBE, Mode.TRACK)
            if (
                setup.takes_off
                and aloft
                and table["x"][back, 2].min() < setup.world.arena[-1, 0] + LOW
            ):
                self.machine.fire(Change(Trigger.TAKE_OFF))
        self._fit = fit
        # Stamped with their mean time, the tracks show their true age to the agents.
        return self._tracks.at(float(table["stamp"][fit].mean()) if fit.any() else now, now)

    def _placed(self, tracks: Array) -> Array:
        """The tracks, with robots that were never seen shown on their slots."""
        if (unseen := ~self._tracks.known).any():
            tracks["x"][unseen] = tracks["ahead"][unseen] = self.mission.reference.slots()[unseen]
        return tracks

    def _active(self) -> Array:
        failure, active = (
            self.machine.failure,
            self._fit & self.roster.members & ~self._unmodelled(),
        )
        return active & ~np.isin(self._setup.everyone, failure.barred) if failure else active

    def _usual_delay(self) -> float:
        return float(self._tracks.table["delay"].clip(0).mean())

    def _setpoint(self, mode: Mode, traffic: Array) -> Setpoint:
        phase, gains, mission = self.machine.phase, self.machine.gains, self.mission
        lead = (traffic["delay"].clip(0) - self._usual_delay())[:, None]
        reference, acceleration = carried(mission.states(), lead), mission.acceleration.copy()
        now, parts, active = self._clock.now, self._parts, self._active()
        if (apart := parts == Part.PROBING).any():
            reference[apart], acceleration[apart] = 0, 0
            reference[apart, : self._setup.dimensions] = self.newcomers.places[apart]
        return Setpoint(
            self._setup.fingerprint,
            now,
            mode,
            phase.epoch if isinstance(phase, Measuring) else self.newcomers.epoch,
            self._starts,
            active | ((parts > Part.MEMBER) & (parts < Part.OUT)),
            reference,
            acceleration,
            traffic,
            self.newcomers.profiles,
            gains.response,
            mission.leader.robot.tracks if mission.leader else traffic[:0],
            parts,
            errors_of(traffic, reference, now, active),
            float(traffic["stamp"][active].mean()) if active.any() else now,
            None if (frames := self.drift.frames) is None else frames.copy(),
        )
