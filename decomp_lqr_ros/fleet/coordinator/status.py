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
from decomp_lqr_ros.fleet.messages import SIGMAS
from decomp_lqr_ros.formation.shapes import closest_pair, tightest_pair
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.perception.known import VACANT
from decomp_lqr_ros.robots.findings import SETTLED, Cause
from decomp_lqr_ros.scenario.setup import Setup

_MOST_NAMED = 4  # robots whose trouble is spelled out in one line
_MOVING = 1e-3  # m/s of the reference
_TOO_CLOSE = 0.8  # of the safe distance, which leaves room for sensor noise


@dataclass(frozen=True, eq=False)
class Status:
    """One tick. ``error`` is the RMS distance from the slots and ``worst`` the largest.

    ``phase`` is waiting, learning, forming, moving, holding, stopped, lost or failed, and for
    drones rising, landing or landed. ``troubles`` says, by robot, why it is not ``healthy``.
    ``uncertainty`` is how far a robot may be from where these figures take it to be. The figures
    are of the ``counted`` robots. The others are no ``members``, or have not joined yet, and those
    that are not ``known`` have no place. ``guided``, ``tuned`` and ``world`` are those rooms' own.

    ``deformation`` is the most that a distance between two robots differs from the shape's. It is
    NaN until the fleet has taken that shape. ``clearance`` is the least distance from a robot's
    centre to a wall or to what lidars have seen.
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
    leader: Array  # its position as one row, or no row
    guided: Guided
    tuned: Tuned
    world: WorldView

    @property
    def positions(self) -> Array:
        """The robots', ``(N, dimensions)``. One that has no place is shown on its slot."""
        return self.states[:, : self.slots.shape[1]]

    @property
    def lead(self) -> str:
        """What leads the formation, or nothing."""
        return self.guided.lead

    @property
    def version(self) -> int:
        """The active gain's."""
        return self.tuned.version

    @property
    def links(self) -> sparse.csr_matrix:
        """The graph's adjacency matrix."""
        return self.tuned.setup.links


class StatusReader:
    """Remembers only what keeps the phase from flickering."""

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
        """The status, with the robots to be on these ``slots`` by now.

        A robot with a sensor fault counts where it is estimated to be, and a silent one where it
        was last seen.
        """
        d = self._setup.dimensions
        activity = lifecycle.activity
        tracks = snapshot.tracks
        counted = snapshot.counted
        x = np.where(snapshot.known[:, None], tracks["x"], slots)
        silent = snapshot.known & ~snapshot.heard
        x[silent, :d] -= tracks["unseen"][silent]
        if activity in (Activity.TAKING_OFF, Activity.LANDING):
            slots = x  # there are none to be on
        errors = x - slots
        distances = lengths(errors[:, :d])[counted]
        forces = np.where(snapshot.healthy[:, None], tracks["u"], 0)
        shapeless = guided.reshaping or activity not in (Activity.RUNNING, Activity.STOPPED)
        learning = tuned.stage is not Stage.TRACKING
        self._shape.update(snapshot, x[:, :d], slots[:, :d], guided.reference, shapeless, learning)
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
            clearance=_clearance(world, x[counted & snapshot.known, :d]),
            delay=snapshot.reports.delay,
            delivered=snapshot.reports.delivered,
            states=x,
            slots=slots[:, :d],
            forces=forces,
            healthy=snapshot.healthy,
            headings=tracks["heading"],
            troubles=self._troubles(snapshot),
            uncertainty=_uncertainty(snapshot),
            members=snapshot.members,
            counted=counted,
            known=snapshot.known,
            leader=leader["x"][leader["doubt"] >= 0, :d],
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
            grounded = [f.text for f in snapshot.reports.findings if f.cause is Cause.GROUNDED]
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
        """That the fleet has formed is said once, and again after each landing."""
        if phase == "landed":
            self._announced = False
        elif phase in ("holding", "moving") and guided.settled and not self._announced:
            self._announced = True
            self._events.tell("formed", "The fleet has formed")

    def _awaited(self, snapshot: Snapshot) -> str:
        counted = snapshot.counted
        ready = snapshot.reports.ready if snapshot.healthy[counted].all() else snapshot.healthy
        awaited = np.flatnonzero(counted & ~ready)
        return f"Waiting for {self._setup.named(awaited)}" if len(awaited) else "Reading the map"

    def _lost(self, snapshot: Snapshot) -> str:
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
        """A pose that stands still may be frozen or true, so both places count."""
        tracks = np.concatenate([snapshot.tracks, leader]) if len(leader) else snapshot.tracks
        places = tracks["x"][:, : self._setup.dimensions].copy()
        seen = tracks["doubt"] >= 0
        layouts = [places[seen]]
        if still := [f.robot for f in snapshot.reports.findings if f.cause is Cause.STILL]:
            places[still] += tracks["elsewhere"][still]
            layouts.append(places[seen])
        least = min(closest_pair(each)[0] for each in layouts)
        radii = self._setup.radii[: len(tracks)][seen]
        if snapshot.begun and least < _TOO_CLOSE * 2 * radii.max(initial=0):
            for distance, i, j in (tightest_pair(each, radii) for each in layouts):
                if distance < _TOO_CLOSE * (radii[i] + radii[j]):
                    self._events.warn("Two robots are well inside the safe distance")
        return least


def _clearance(world: WorldView, positions: Array) -> float:
    walls = world.whole.walls
    return float(walls.clearance(positions[:, :2]).min(initial=np.inf)) if walls else np.inf


def _uncertainty(snapshot: Snapshot) -> float:
    tracks = snapshot.tracks
    deviation = np.maximum(tracks["error"], snapshot.drift)  # a stated covariance holds the drift
    radius = np.maximum(tracks["doubt"], SIGMAS * deviation) + lengths(tracks["elsewhere"])
    radius += np.where(tracks["health"] == State.MISSING, VACANT, 0)
    radius += np.where(snapshot.heard, 0, lengths(tracks["unseen"]))
    leader = snapshot.leader.tracks if snapshot.leader and snapshot.leader.fault else tracks[:0]
    return float(np.append(radius[snapshot.counted], lengths(leader["elsewhere"])).max())


@lru_cache(maxsize=1)
def _problem_among(setup: Setup, robots: bytes) -> Problem:
    return setup.problem_of(np.flatnonzero(np.frombuffer(robots, bool)))
