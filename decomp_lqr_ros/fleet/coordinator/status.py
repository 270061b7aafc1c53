"""The formation's cost and error, and the phase in the words that people see.

This is output only. No decision reads it back.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.guidance import Guided
from decomp_lqr_ros.fleet.coordinator.lifecycle import Activity, Lifecycle
from decomp_lqr_ros.fleet.coordinator.shape_judge import ShapeJudge
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldView
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Stage, Tuned
from decomp_lqr_ros.fleet.messages import SIGMAS, has_position
from decomp_lqr_ros.formation.shapes import closest_pair, tightest_pair
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.perception.known import VACANT
from decomp_lqr_ros.robots.findings import SETTLED, Cause
from decomp_lqr_ros.scenario.setup import Setup

_MOST_NAMED = 4  # robots whose trouble is spelled out in one line
_MOVING = 1e-3  # m/s of the reference
_TOO_CLOSE = 0.8  # of the safe distance, which leaves room for sensor noise


@dataclass(frozen=True, eq=False)
class Status:
    """The fleet at one tick, as people are shown it. Lengths are in metres.

    Attributes:
        time: The run's seconds.
        phase: One of waiting, learning, forming, moving, holding, stopped, lost and failed, and for
            drones also rising, landing and landed.
        detail: What there is to add about the phase, or empty.
        cost: The running cost xᵀQx + uᵀRu of the errors from the slots.
        error: The RMS distance from the slots.
        worst: The largest distance from a slot.
        closest: The least distance between two robots.
        deformation: The most that a distance between two robots differs from the shape's. It is NaN
            until the fleet has taken that shape.
        clearance: The least distance from a robot's centre to a wall or to what lidars have seen.
        delay: The age in seconds of the states that inputs are computed from.
        delivered: The share of control ticks that were not missed.
        states: The robots' positions and velocities, ``(N, 2·dimensions)``.
        slots: Where the robots should be, ``(N, dimensions)``.
        forces: The robots' inputs, ``(N, dimensions)``.
        healthy: The mask of the robots that are heard and have no sensor fault.
        headings: The robots' headings in radians.
        troubles: What is wrong, by robot.
        uncertainty: How far a robot may be from where these figures take it to be.
        members: The mask of the robots that are to take part.
        counted: The mask of the members that have joined, which the figures are of.
        known: The mask of the robots that have a position.
        leader: The leader's position as one row, or no row.
        guided: What guidance has put out.
        tuned: What tuning has put out.
        world: The walls and obstacles.
    """

    time: float
    phase: str
    detail: str
    cost: float
    error: float
    worst: float
    closest: float
    deformation: float
    clearance: float
    delay: float
    delivered: float
    states: Array
    slots: Array
    forces: Array
    healthy: Array
    headings: Array
    troubles: dict[int, str]
    uncertainty: float
    members: Array
    counted: Array
    known: Array
    leader: Array
    guided: Guided
    tuned: Tuned
    world: WorldView

    @property
    def positions(self) -> Array:
        """The robots' positions ``(N, dimensions)``. One that has none is shown on its slot."""
        return self.states[:, : self.slots.shape[1]]

    @property
    def lead(self) -> str:
        """What leads the formation, or nothing."""
        return self.guided.lead

    @property
    def version(self) -> int:
        """The active gain's number."""
        return self.tuned.version

    @property
    def links(self) -> sparse.csr_matrix:
        """The graph's adjacency matrix."""
        return self.tuned.setup.links


class StatusReader:
    """Makes each tick's ``Status``. It remembers only what keeps the phase from flickering."""

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup = setup
        self._events = events
        self._shape = ShapeJudge(setup.control.shape_tolerance)
        self._announced = False

    def read(
        self,
        snapshot: Snapshot,
        world: WorldView,
        lifecycle: Lifecycle,
        tuned: Tuned,
        guided: Guided,
        slots: Array,
    ) -> Status:
        """The status, for robots that should be at the states ``slots`` by now."""
        d = self._setup.dimensions
        activity = lifecycle.activity
        tracks = snapshot.tracks
        counted = snapshot.counted
        states = _shown_states(snapshot, slots)
        if activity in (Activity.TAKING_OFF, Activity.LANDING):
            slots = states  # there are none to be on
        errors = states - slots
        distances = lengths(errors[:, :d])[counted]
        forces = np.where(snapshot.healthy[:, None], tracks["u"], 0)
        shapeless = guided.reshaping or activity not in (Activity.RUNNING, Activity.STOPPED)
        learning = tuned.stage is not Stage.TRACKING
        self._shape.update(
            snapshot,
            states[:, :d],
            slots[:, :d],
            guided.reference,
            shapeless=shapeless,
            learning=learning,
        )
        phase, detail = self._phase(snapshot, activity, tuned, guided, slots)
        self._announce(phase, guided)
        problem = _problem_among(tuned.setup, counted.tobytes())
        leader = snapshot.leader.tracks if snapshot.leader else tracks[:0]
        return Status(
            time=snapshot.time if snapshot.begun else 0.0,
            phase=phase,
            detail=lifecycle.halted_because or detail,
            cost=problem.running_cost(errors[counted], forces[counted]),
            error=float(np.sqrt(np.mean(distances**2))),
            worst=float(distances.max()),
            closest=self._closest(snapshot, leader),
            deformation=self._shape.deformation,
            clearance=_clearance(world, states[counted & snapshot.known, :d]),
            delay=snapshot.reports.delay,
            delivered=snapshot.reports.delivered,
            states=states,
            slots=slots[:, :d],
            forces=forces,
            healthy=snapshot.healthy,
            headings=tracks["heading"],
            troubles=self._troubles(snapshot),
            uncertainty=_uncertainty(snapshot),
            members=snapshot.members,
            counted=counted,
            known=snapshot.known,
            leader=leader["x"][has_position(leader), :d],
            guided=guided,
            tuned=tuned,
            world=world,
        )

    def _phase(
        self, snapshot: Snapshot, activity: Activity, tuned: Tuned, guided: Guided, slots: Array
    ) -> tuple[str, str]:
        """The phase, and what there is to add about it."""
        if activity is Activity.WAITING:
            return "waiting", self._awaited(snapshot)
        lost = self._lost(snapshot)
        failure = tuned.failure
        if not (snapshot.healthy[snapshot.counted].any() or failure):
            return "lost", lost
        if activity is Activity.STOPPED:
            return "stopped", failure or lost
        if activity is Activity.TAKING_OFF:
            grounded = [
                finding.text
                for finding in snapshot.reports.findings
                if finding.cause is Cause.GROUNDED
            ]
            return "rising", ". ".join(grounded[:_MOST_NAMED]) or lost
        if activity is Activity.LANDING:
            return "landed" if snapshot.reports.landed else "landing", failure or lost
        if failure:
            return "failed", failure
        if tuned.stage is Stage.CALIBRATING:
            return "learning", lost or "calibrating the robots"
        if tuned.stage is Stage.PROBING:
            return "learning", lost or tuned.awaited

        late = np.flatnonzero(snapshot.members & ~snapshot.counted)
        without = f"Without {self._setup.named(late)} so far" if len(late) else ""
        detail = lost or guided.detail or tuned.refusal or without
        if not (self._shape.formed and tuned.gain) or tuned.cohort:
            return "forming", detail
        motion = snapshot.leader.rate if snapshot.leader else slots[:, self._setup.dimensions :]
        return "moving" if np.abs(motion).max() > _MOVING else "holding", detail

    def _announce(self, phase: str, guided: Guided) -> None:
        """Log that the fleet has formed: once, and again after each landing."""
        if phase == "landed":
            self._announced = False
        elif phase in ("holding", "moving") and guided.settled and not self._announced:
            self._announced = True
            self._events.record("formed", "The fleet has formed")

    def _awaited(self, snapshot: Snapshot) -> str:
        """A message on what the run is waiting for."""
        counted = snapshot.counted
        ready = snapshot.reports.ready if snapshot.healthy[counted].all() else snapshot.healthy
        awaited = np.flatnonzero(counted & ~ready)
        return f"Waiting for {self._setup.named(awaited)}" if len(awaited) else "Reading the map"

    def _lost(self, snapshot: Snapshot) -> str:
        """A message on the robots that are silent or have a sensor fault, or empty."""
        faults = snapshot.reports.sensor_faults
        unhealthy = np.flatnonzero(snapshot.counted & ~snapshot.healthy)
        silent = [robot for robot in unhealthy if robot not in faults]
        texts = [f"Lost {self._setup.named(silent)}"] if silent else []
        texts += [fault.text for fault in faults.values()][:_MOST_NAMED]
        return ". ".join(texts)

    def _troubles(self, snapshot: Snapshot) -> dict[int, str]:
        unheard = np.flatnonzero(snapshot.members & ~snapshot.healthy).tolist()
        troubles = {robot: f"{self._setup.names[robot]} is not heard" for robot in unheard}
        for finding in snapshot.reports.findings:
            if finding.cause not in SETTLED:
                troubles[finding.robot] = finding.text
        return troubles

    def _closest(self, snapshot: Snapshot, leader: Array) -> float:
        """The least distance between two robots, with a warning if it is far too small.

        A pose that stands still may be frozen or true, so both of that robot's positions count.
        """
        tracks = np.concatenate([snapshot.tracks, leader]) if len(leader) else snapshot.tracks
        places = tracks["x"][:, : self._setup.dimensions].copy()
        seen = has_position(tracks)
        layouts = [places[seen]]
        still = [
            finding.robot for finding in snapshot.reports.findings if finding.cause is Cause.STILL
        ]
        if still:
            places[still] += tracks["elsewhere"][still]
            layouts.append(places[seen])
        least = min(closest_pair(each)[0] for each in layouts)
        radii = self._setup.radii[: len(tracks)][seen]
        if snapshot.begun and least < _TOO_CLOSE * 2 * radii.max(initial=0):
            for distance, i, j in (tightest_pair(each, radii) for each in layouts):
                if distance < _TOO_CLOSE * (radii[i] + radii[j]):
                    self._events.warn("Two robots are well inside the safe distance")
        return least


def _shown_states(snapshot: Snapshot, slots: Array) -> Array:
    """The robots' estimated states. A silent one is where it was last seen, or on its slot."""
    tracks = snapshot.tracks
    states = np.where(snapshot.known[:, None], tracks["x"], slots)
    silent = snapshot.known & ~snapshot.heard
    positions, _ = halves(states)
    positions[silent] -= tracks["unseen"][silent]
    return states


def _clearance(world: WorldView, positions: Array) -> float:
    walls = world.whole.walls
    return float(walls.clearance(positions[:, :2]).min(initial=np.inf)) if walls else np.inf


def _uncertainty(snapshot: Snapshot) -> float:
    """The most metres that any robot may be from its estimated position."""
    tracks = snapshot.tracks
    deviation = np.maximum(tracks["error"], snapshot.drift)  # a stated covariance holds the drift
    radius = np.maximum(tracks["doubt"], SIGMAS * deviation) + lengths(tracks["elsewhere"])
    radius += np.where(tracks["health"] == State.MISSING, VACANT, 0)
    radius += np.where(snapshot.heard, 0, lengths(tracks["unseen"]))
    leader = snapshot.leader.tracks if snapshot.leader and snapshot.leader.fault else tracks[:0]
    return float(np.append(radius[snapshot.counted], lengths(leader["elsewhere"])).max())


@lru_cache(maxsize=1)
def _problem_among(setup: Setup, robots: bytes) -> Problem:
    """The problem of the robots in a mask, which is given as bytes so that it can be cached."""
    return setup.problem_of(np.flatnonzero(np.frombuffer(robots, bool)))
