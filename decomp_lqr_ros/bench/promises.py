"""What a fleet promises its operator, judged by where the robots truly are."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from decomp_lqr_ros.bench.trials import AT_REST, Trial, as_complex
from decomp_lqr_ros.fleet.coordinator.outcome import Command, State
from decomp_lqr_ros.formation.shapes import builtin_shape
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.sim.clutter import Clutter

_THERE = 0.12  # m from its place, within which a robot has arrived, or has stayed
_BRAKING = 0.7  # m that the fleet's centre may go on for, once a command has ended
_REGROUPING = 2.0  # m more, for a fleet that is out of shape then
_STOPPING = 2.5  # s after a stop, by when the robots are at rest
_RECENT = 20.0  # s before a journey is given up, in which it must have made no progress
_NO_PROGRESS = 0.5  # m that a robot may have come in that time
_FALSE_POSE = 0.3  # m beyond the stated uncertainty
_MOTION_REQUESTS = ("path", "velocity", "shape")
_PHASES_WITHOUT_COMMAND = ("waiting", "learning", "rising", "landing", "landed")


@dataclass(eq=False)
class _OpenRequest:
    """A request that is not over, and the robots' true ``track`` since it was sent."""

    request: dict[str, Any]
    command: Command
    track: list[Array]


@dataclass(frozen=True, eq=False)
class _Allowance:
    """The robots' ``positions`` when the last command ended, and the ``metres`` they may go on."""

    positions: Array
    metres: float


class Promises:
    """Watches a trial, tick by tick. ``outcomes`` counts how its journeys have ended."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._clutter = Clutter(trial.scenario, trial.setup.world)
        self._broken: dict[str, str] = {}
        self.outcomes: Counter[str] = Counter()
        self._watched: list[_OpenRequest] = []
        self._recent: deque[Array] = deque(maxlen=round(_RECENT / trial.setup.period))
        self._stopped_for = 0.0
        self._rested_for = 0.0
        self._misplaced_for = 0.0
        # Where the robots stand in shape, while they have no command.
        self._resting_places: Array | None = None
        self._rejoining = False  # a robot that is taken in again drives to its slot
        self._members = np.ones(trial.scenario.count, bool)
        starts = trial.positions[:, :2].copy()
        near_origin = lengths(starts.mean(0)) < _REGROUPING
        metres = _BRAKING + _REGROUPING if near_origin else _BRAKING
        self._allowance: _Allowance | None = _Allowance(starts, metres)

    @property
    def broken(self) -> list[str]:
        """The first breach of each promise."""
        return list(self._broken.values())

    @property
    def at_rest(self) -> bool:
        """Whether no command is open, and the robots have stood for a while."""
        is_busy = self._trial.status.phase in _PHASES_WITHOUT_COMMAND
        return not (self._watched or is_busy) and self._rested_for > 2

    def sent(self, request: dict[str, Any], command: Command) -> None:
        """Follow a request to its outcome."""
        if all(watched.command is not command for watched in self._watched):
            self._watched.append(_OpenRequest(request, command, []))

    def restarted(self) -> None:
        """Take note of a new coordinator. A goal must outlive the restart, and a velocity not."""
        known = self._trial.coordinator.commands.log.by_key
        earlier = [watched for watched in self._watched if watched.command.open]
        self._watched = []
        for watched in earlier:
            if watched.request["kind"] not in ("path", "shape"):
                continue
            if command := known.get(watched.request["id"]):
                self._watched.append(_OpenRequest(watched.request, command, watched.track))
            else:
                self._break("restart", f"{watched.command.text} was lost in a restart")

    def watch(self) -> bool:
        """Judge one tick. Return False, so that the trial goes on."""
        trial = self._trial
        positions = trial.positions.copy()
        self._recent.append(positions)
        at_rest = trial.speeds.max() < AT_REST
        self._rested_for = self._rested_for + trial.setup.period if at_rest else 0.0
        self._judge_safety(positions)
        self._judge_stop()
        self._judge_estimates(positions)
        for watched in list(self._watched):
            watched.track.append(positions)
            if not watched.command.open:
                self._watched.remove(watched)
                self._judge_outcome(watched)
        self._judge_motion(positions[:, :2])
        return False

    def conclude(self) -> None:
        """In the end every command has its outcome, and the fleet is at rest."""
        status = self._trial.status
        for watched in self._watched:
            self._break("outcome", f"{watched.command.words}, for good. {status.detail}")
        if not self._watched and self._trial.speeds.max() > 2 * AT_REST:
            self._break("rest", f"The robots never come to rest. It is {status.phase}")

    def _break(self, promise: str, words: str) -> None:
        self._broken.setdefault(promise, f"At {self._trial.now:.1f} s: {words}")

    def _judge_safety(self, positions: Array) -> None:
        """Robots keep two thirds of the safe distance from each other, and a third from walls."""
        safe = self._trial.setup.control.safe_distance
        closest = pdist(positions).min()
        if closest < 2 / 3 * safe:
            self._break("apart", f"Two robots are {closest:.2f} m apart")
        clearance = self._clutter.clearance(as_complex(positions[:, :2])).min()
        if clearance < safe / 3:
            self._break("walls", f"A robot is {clearance:.2f} m from a wall")

    def _judge_estimates(self, positions: Array) -> None:
        """No robot is shown as healthy for long at a place where it is not."""
        status = self._trial.status
        off = np.where(status.healthy, lengths(positions - status.positions), 0).max()
        misplaced = off > status.uncertainty + _FALSE_POSE and not self._trial.in_outage
        self._misplaced_for = self._misplaced_for + self._trial.setup.period if misplaced else 0.0
        if self._misplaced_for > 1:
            self._break("belief", f"A pose is believed that is {off:.2f} m off")

    def _judge_stop(self) -> None:
        """A stop holds from when every process runs."""
        trial = self._trial
        stopped = trial.coordinator.lifecycle.stopped and not trial.in_outage
        self._stopped_for = self._stopped_for + trial.setup.period if stopped else 0.0
        if self._stopped_for > _STOPPING and trial.speeds.max() > 3 * AT_REST:
            self._break("stop", f"A stopped robot moves at {trial.speeds.max():.2f} m/s")

    def _judge_motion(self, positions: Array) -> None:
        """The fleet moves only for a command that is active, and shows which."""
        status = self._trial.status
        leading = [each for each in self._watched if each.request["kind"] in _MOTION_REQUESTS]
        if leading and not status.lead:
            self._break("lead", f"No lead is shown for {leading[0].command.words}")
        members_changed = (status.members != self._members).any()
        if (status.members & ~self._members).any():
            self._rejoining = True
        elif status.phase == "holding" and status.worst < _THERE:
            self._rejoining = False
        self._members = status.members
        under_way = any(each.command.state is State.UNDER_WAY for each in leading)
        if under_way or members_changed or self._rejoining:
            self._resting_places = None
            self._allowance = None
        else:
            self._judge_centre_stays(positions)
            self._judge_robots_stay(positions)

    def _judge_centre_stays(self, positions: Array) -> None:
        """With no command, the fleet's centre moves only to brake and to regroup."""
        status = self._trial.status
        if self._allowance is None:
            in_shape = self._shape_error(status.guided.reference.pose) < _THERE
            metres = _BRAKING if in_shape else _BRAKING + _REGROUPING
            self._allowance = _Allowance(positions, metres)
        displacements = positions - self._allowance.positions
        moved = float(lengths(displacements[status.members].mean(0)))
        if moved > self._allowance.metres:
            self._break("unasked", f"The fleet has gone {moved:.2f} m with no command")

    def _judge_robots_stay(self, positions: Array) -> None:
        """With no command, a robot that has come to rest in shape stays there."""
        status = self._trial.status
        if status.phase in _PHASES_WITHOUT_COMMAND:
            self._resting_places = None
        elif self._resting_places is not None:
            strayed = lengths(positions - self._resting_places).max()
            if strayed > _THERE:
                self._break("stand", f"A robot has left its place by {strayed:.2f} m, unasked")
        elif status.phase == "holding" and self._rested_for > 1:
            self._resting_places = positions

    def _judge_outcome(self, watched: _OpenRequest) -> None:
        """Done means that it happened, and nothing is refused or given up without a cause."""
        command = watched.command
        kind = watched.request["kind"]
        if kind == "path":
            self.outcomes["withdrawn" if command.withdrawn else command.state.value] += 1
        if command.state is State.DONE and kind == "path":
            self._judge_arrival(watched)
        elif command.state is State.DONE and kind == "shape":
            self._judge_shape(command, watched.request["value"])
        elif command.failed and not command.reason:
            self._break("reason", f"{command.words}, with no reason")
        elif command.failed and kind in ("path", "shape"):
            self._judge_failure(watched)

    def _judge_arrival(self, watched: _OpenRequest) -> None:
        """The robots are at the last waypoint, and have passed every one that had room."""
        waypoints = np.array(
            [[x, y, 0, heading] for x, y, _, heading, *_ in watched.request["value"]]
        )
        words = watched.command.words
        off = self._shape_error(waypoints[-1])
        if off > _THERE:
            self._break("arrival", f"{words}, with a robot {off:.2f} m from its slot")
        reach = self._radius() + 1.0
        track = np.array(watched.track)[..., :2].reshape(-1, 2)
        missed = cdist(waypoints[:, :2], track).min(1)
        is_cramped = self._clutter.clearance(as_complex(waypoints[:, :2])) < reach
        missed[is_cramped] = 0
        if missed.max() > reach:
            self._break("path", f"{words}, but a waypoint was missed by {missed.max():.2f} m")

    def _judge_shape(self, command: Command, name: str) -> None:
        """The distances between the members are among those of the shape."""
        scenario = self._trial.scenario
        wanted = pdist(builtin_shape(name, scenario.count, 2, scenario.spacing).slots)
        members = self._trial.positions[self._trial.status.counted, :2]
        off = np.abs(pdist(members)[:, None] - wanted).min(1).max(initial=0)
        if off > _THERE:
            self._break("shape", f"{command.words}, with a distance that is {off:.2f} m wrong")

    def _judge_failure(self, watched: _OpenRequest) -> None:
        """A journey or a change of shape fails only for a cause that is really there."""
        command = watched.command
        if "no nearer" in command.reason:
            come = lengths(self._recent[-1] - self._recent[0]).max()
            if come > _NO_PROGRESS:
                self._break("progress", f"{command.words}, though a robot has come {come:.1f} m")
        has_cause = (
            not self._trial.status.members.all()
            or "velocity leads" in command.reason
            or ("scan" in command.reason and self._has_had_scan_fault())
            or self._goal_is_cramped(watched.request)
        )
        if not has_cause:
            self._break("cause", f"{command.words}, though nothing is in the way")

    def _has_had_scan_fault(self) -> bool:
        faults = self._trial.scenario.plant.faults
        now = self._trial.robots.time
        return any("_scan" in fault["kind"] and fault["time"] < now for fault in faults)

    def _goal_is_cramped(self, request: dict[str, Any]) -> bool:
        """Whether the widest shape may have no room where the ``request`` would end."""
        if request["kind"] == "path":
            x, y, *_ = request["value"][-1]
        else:
            x, y = self._trial.status.guided.waypoints[-1, :2]
        (clearance,) = self._clutter.clearance(np.array([complex(x, y)]))
        return bool(clearance < self._widest() + 0.3)

    def _shape_error(self, pose: Array) -> float:
        """How far the farthest member is from the nearest slot of the shape at ``pose``."""
        slots = placed(self._trial.coordinator.guidance.memory().shape.slots[:, :2], pose)
        members = self._trial.positions[self._trial.status.counted, :2]
        return float(cdist(members, slots).min(1).max())

    def _radius(self) -> float:
        return float(lengths(self._trial.status.guided.shape.slots[:, :2]).max())

    def _widest(self) -> float:
        """The radius of the widest shape: a line, or the present one if a change was cut short."""
        scenario = self._trial.scenario
        return max(scenario.spacing * (scenario.count - 1) / 2, self._radius())
