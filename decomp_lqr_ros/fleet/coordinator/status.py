"""The formation's cost and error, and the phase in the words that people see."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from decomp_lqr_ros.fleet.coordinator import phases
from decomp_lqr_ros.fleet.coordinator.drift import Drift
from decomp_lqr_ros.fleet.coordinator.mission import Mission
from decomp_lqr_ros.fleet.coordinator.presence import Presence
from decomp_lqr_ros.fleet.coordinator.roster import Roster
from decomp_lqr_ros.fleet.coordinator.state_machine import StateMachine
from decomp_lqr_ros.fleet.messages import SIGMAS
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.robots.findings import SENSOR_FAULTS, SETTLED, Cause
from decomp_lqr_ros.robots.situation import Mode, slack_for
from decomp_lqr_ros.scenario.setup import Setup

_FORMED = 0.05  # m from the slot, which the eye takes for being on it
_MOST_NAMED = 4  # robots whose trouble is spelled out in one line
_MOVING = 1e-3  # m/s of the reference


@dataclass(frozen=True, eq=False)
class Status:
    """One tick. ``error`` is the RMS distance from the slots and ``worst`` the largest.

    ``phase`` is waiting, learning, forming, moving, holding, stopped, lost or failed, and for
    drones rising, landing or landed. ``troubles`` says, by robot, why it is not active.
    ``uncertainty`` is how far a robot may be from where these figures take it to be. ``lead`` is
    what leads the formation, or nothing. The figures are of the ``counted`` robots. The others are
    no ``members``, or have not joined yet, and those that are not ``known`` have no place.
    """

    time: float
    phase: str
    detail: str
    cost: float
    error: float
    worst: float
    closest: float
    delay: float
    delivered: float
    version: int
    positions: Array
    slots: Array
    forces: Array
    active: Array
    headings: Array
    troubles: dict[int, str]
    uncertainty: float
    lead: str
    members: Array
    counted: Array
    known: Array
    links: sparse.csr_matrix
    leader: Array  # its position as one row, or no row


def hindrance(status: Status, setup: Setup) -> str:
    """What keeps the fleet from its slots, as far as is known."""
    if status.detail:
        return status.detail
    for parked in np.flatnonzero(status.known & ~status.members):
        apart = np.where(status.counted, lengths(status.slots - status.positions[parked]), np.inf)
        if apart.min() < setup.control.safe_distance:
            return f"{setup.names[parked]} stands on the slot of {setup.names[apart.argmin()]}"
    farthest = int((lengths(status.positions - status.slots) * status.counted).argmax())
    return f"{setup.names[farthest]} is {status.worst:.2f} m from its slot"


@lru_cache(maxsize=1)
def _problem_among(setup: Setup, robots: bytes) -> Problem:
    return setup.problem_of(np.flatnonzero(np.frombuffer(robots, bool)))


@dataclass(frozen=True)
class StatusReader:
    """Reads the coordinator's parts, and changes none of them."""

    machine: StateMachine
    presence: Presence
    mission: Mission
    drift: Drift
    roster: Roster

    def __call__(self, time: float, tracks: Array, slots: Array) -> Status:
        """A robot that is silent or doubted counts too, where it was last estimated."""
        setup = self.machine.gains.setup
        d, forces, fresh = setup.dimensions, tracks["u"], tracks["fit"] > 0
        x, members = tracks["x"], self.roster.members
        counted = members & self.roster.enrolled
        counted = counted if counted.any() and self.machine.phase.mode != Mode.WAIT else members
        silent = np.flatnonzero(members & ~fresh)
        troubles = {int(i): f"{setup.names[i]} is not heard" for i in silent}
        troubles |= {
            each.robot: each.text for each in self.presence.findings if each.cause not in SETTLED
        }
        if self.machine.phase.mode in (Mode.TAKE_OFF, Mode.LAND):
            slots = x  # there are none to be on
        error, forces = x - slots, forces * fresh[:, None]
        squares = (error[:, :d] ** 2).sum(1) * counted
        worst = float(np.sqrt(squares.max()))
        formed = fresh & (np.sqrt(squares) <= _FORMED + 2 * slack_for(tracks["error"]))
        # A stated covariance already holds the drift.
        deviation = np.maximum(tracks["error"], self.drift.deviation[: len(x)])
        radius = np.maximum(tracks["doubt"], SIGMAS * deviation) + lengths(tracks["elsewhere"])
        leader = self.mission.leader
        motion = leader.robot.rate if leader else slots[:, d:]
        led = leader.robot.tracks if leader else tracks[:0]
        return Status(
            time,
            *self._phase(
                fresh, counted, formed[counted].all(), moving=bool(np.abs(motion).max() > _MOVING)
            ),
            cost=_problem_among(setup, counted.tobytes()).running_cost(
                error[counted], forces[counted]
            ),
            error=float(np.sqrt(squares[counted].mean())),
            worst=worst,
            closest=self._closest(tracks),
            delay=self.presence.delay,
            delivered=self.presence.delivered,
            version=self.machine.gains.version,
            positions=x[:, :d],
            slots=slots[:, :d],
            forces=forces,
            active=fresh,
            headings=tracks["heading"],
            troubles=troubles,
            uncertainty=float(radius[counted].max()),
            lead=self.mission.led_by,
            members=members,
            counted=counted,
            known=tracks["doubt"] >= 0,
            links=setup.links,
            leader=led["x"][led["doubt"] >= 0, :d],
        )

    def _closest(self, tracks: Array) -> float:
        """A pose that stands still may be frozen or true, so both places count."""
        if leader := self.mission.leader:
            tracks = np.concatenate([tracks, leader.robot.tracks])
        places, seen = tracks["x"][:, : tracks["stop"].shape[1]].copy(), tracks["doubt"] >= 0
        least = closest_pair(places[seen])[0]
        if still := [each.robot for each in self.presence.findings if each.cause is Cause.STILL]:
            places[still] += tracks["elsewhere"][still]
            least = min(least, closest_pair(places[seen])[0])
        return least

    def _phase(self, fresh: Array, counted: Array, formed: bool, moving: bool) -> tuple[str, str]:
        """The phase, and what there is to add about it."""
        machine, named = self.machine, self.machine.gains.setup.named
        if machine.phase.mode == Mode.WAIT:
            awaited = np.flatnonzero(
                counted & ~(self.presence.heard if fresh[counted].all() else fresh)
            )
            return "waiting", f"Waiting for {named(awaited)}" if len(awaited) else "Reading the map"
        doubted = {
            each.robot: each.text for each in self.presence.findings if each.cause in SENSOR_FAULTS
        }
        silent = [robot for robot in np.flatnonzero(counted & ~fresh) if robot not in doubted]
        lost = ". ".join(
            [f"Lost {named(silent)}"] * bool(silent) + list(doubted.values())[:_MOST_NAMED]
        )
        if not (fresh[counted].any() or machine.failure):
            return "lost", lost
        match machine.phase:
            case phases.Stopped():
                return "stopped", machine.failure.reason if machine.failure else lost
            case phases.Failed(failure):
                return "failed", failure.reason
            case phases.TakingOff():
                waited = [
                    each.text for each in self.presence.findings if each.cause is Cause.GROUNDED
                ]
                return "rising", ". ".join(waited[:_MOST_NAMED]) or lost
            case phases.Landing():
                word = "landed" if self.presence.landed else "landing"
                return word, machine.failure.reason if machine.failure else lost
            case phases.Measuring():
                return "learning", lost or "calibrating the robots"
            case phases.Probing(training):
                return "learning", lost or training.cause
        formed = formed and bool(machine.gains.active_gain)
        word = "forming" if not formed else "moving" if moving else "holding"
        late = np.flatnonzero(self.roster.members & ~counted)
        without = f"Without {named(late)} so far" * bool(len(late))
        return word, lost or self.mission.detail or machine.gains.refusal or without
