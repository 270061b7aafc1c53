"""A random operator sends every command at random moments, to random fleets in random rooms."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.lidar import DRIVERS, FAULT_SIZES
from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.outages import OUTAGES, begin_outage
from decomp_lqr_ros.bench.promises import Promises
from decomp_lqr_ros.bench.trials import Trial, for_seeds, starting_at
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.formation.graphs import GRAPHS
from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.views.text_tables import table

KINDS: dict[str, dict[str, Any]] = {
    "force-driven": {},
    "holonomic": {"robots.command": "twist"},
    "differential": {"robots.command": "twist", "robots.drive": "differential"},
    "drone": {"robots.command": "twist", "dimensions": 3, "altitude": 1.2},
}
_FAR_ROOM = "far from the origin"
ROOMS = ("open", "pillars", "door", _FAR_ROOM)
MOVES = {
    "goal": 5.0,
    "path": 2.5,
    "velocity": 2.0,
    "shape": 2.0,
    "stop": 1.5,
    "start": 0.5,
    "cancel": 1.5,
    "members": 1.0,
    "restart": 1.0,
    "relearn": 0.4,
    "graph": 0.4,
    "forget": 0.3,
    "land": 0.3,
    "takeoff": 0.3,
    "accept": 0.4,
    "outage": 1.2,
    "sensor fault": 1.0,
    "lidar fault": 1.0,
}
"""How often the operator makes each move, against the others.

``restart`` kills the coordinator, and an ``outage`` is any other stall or restart.
"""

_SENSOR_FAULTS = ("jump", "frozen", "zeros", "yaw_flip", "ghost", "silent")
_LIDAR_FAULTS = [kind for kind in FAULT_SIZES if kind not in ("own_posts", "slipping")]
_FAULT_SLOTS = 6  # faults of either sort that one fleet can get
_WITH_LIDARS = 0.3  # share of the planar fleets
_NOT_YET = 1e6  # s, the time of a fault that has not been set off

_BUSY = 25.0  # s for which commands are given
_WINDING_UP = 150.0  # s that they may take to end
_WATCHED = 3.0  # s for which the fleet is then watched at rest
_LOW = np.array([-2.5, -2.5])  # m from the start to the room's lower corner
_HIGH = np.array([6.5, 2.5])  # m to its upper corner


@dataclass(frozen=True)
class OperatorRun:
    """What came of one operator's ``moves``, with one ``kind`` of robot in one ``room``.

    ``outcomes`` counts the journeys by how they ended, and ``broken`` has the broken promises.
    """

    kind: str
    room: str
    moves: int
    outcomes: Counter[str]
    broken: list[str]


def random_fleet(seed: int) -> tuple[str, str, dict[str, Any]]:
    """The kind of robot, the kind of room, and the settings of two to five robots in it."""
    rng = np.random.default_rng([seed, 20])
    kind = str(rng.choice([*KINDS], p=[0.3, 0.3, 0.3, 0.1]))
    room = ROOMS[seed % len(ROOMS)]
    count = int(rng.integers(2, 6))
    centre = rng.uniform(-1, 1, 2)
    centre *= 10 ** rng.uniform(1, 6.5) if room == _FAR_ROOM else 0.5
    angles = math.tau * (np.arange(count) + rng.uniform(-0.1, 0.1, count)) / count
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    starts = centre + rng.uniform(0.7, 0.9, (count, 1)) * directions
    headings = np.zeros(count) if kind == "drone" else rng.uniform(-3, 3, count)
    settings = KINDS[kind] | {
        "agents": count,
        "seed": seed,
        "rate": 10,
        "shape": str(rng.choice(SHAPES)),
        "spacing": rng.uniform(0.6, 0.8),
        "control.max_speed": rng.uniform(0.5, 0.9),
        "plant.spread": rng.uniform(0, 0.2),
        "plant.noise": [rng.uniform(0, 0.001), rng.uniform(0, 0.005)],
        "robots.each": starting_at(np.column_stack([starts, headings])),
    }
    settings |= _walls(room, rng)
    faults = [_sensor_fault(count, rng) for _ in range(_FAULT_SLOTS)]
    if kind != "drone" and rng.random() < _WITH_LIDARS:
        settings["robots.state"] = "pose"  # on odometry alone, no place is promised
        settings["plant.lidar"] = {"driver": str(rng.choice(DRIVERS)), "body": 0.07}
        faults += [_lidar_fault(count, rng) for _ in range(_FAULT_SLOTS)]
    return kind, room, settings | {"plant.faults": faults}


def _lidar_fault(count: int, rng: np.random.Generator) -> dict[str, Any]:
    kind = str(rng.choice(_LIDAR_FAULTS))
    return _sensor_fault(count, rng) | {"kind": kind, "size": rng.uniform(*FAULT_SIZES[kind])}


def _sensor_fault(count: int, rng: np.random.Generator) -> dict[str, Any]:
    """A random sensor fault that lasts some seconds, and has no time yet."""
    return {
        "kind": str(rng.choice(_SENSOR_FAULTS)),
        "agents": [f"agent_{rng.integers(count)}"],
        "time": _NOT_YET,
        "seconds": rng.uniform(0.1, 5),
        "size": rng.choice([-1, 1]) * rng.uniform(0.5, 1.5),
    }


def _walls(room: str, rng: np.random.Generator) -> dict[str, Any]:
    arena = np.column_stack([_LOW, _HIGH]).ravel().tolist()
    if room == "pillars":
        centres = np.array([[2.4, 0], [3.9, -1.2], [3.9, 1.2]]) + rng.uniform(-0.2, 0.2, (3, 2))
        pillars = [{"centre": each, "radius": rng.uniform(0.1, 0.3)} for each in centres.tolist()]
        return {"arena": arena, "obstacles": pillars}
    if room == "door":
        middle = rng.uniform(-1.2, 1.2)
        half_width = rng.uniform(0.4, 0.7)
        walls = [
            {"points": [[2.4, -2.5], [2.4, middle - half_width]]},
            {"points": [[2.4, middle + half_width], [2.4, 2.5]]},
        ]
        return {"arena": arena, "obstacles": walls}
    return {}


class Operator:
    """Gives random commands as a script does, and has ``promises`` judge every tick.

    ``story`` lists the moves with their times, from which a broken promise can be traced.
    """

    def __init__(self, seed: int) -> None:
        self.kind, self.room, settings = random_fleet(seed)
        self.trial = Trial(settings)
        self.promises = Promises(self.trial)
        self.story: list[str] = []
        self._rng = np.random.default_rng([seed, 21])
        far = self.room == _FAR_ROOM
        self._origin = self.trial.positions[:, :2].mean(0) if far else np.zeros(2)
        self._request_ids: list[str] = []
        self._faulty_until = 0.0

    def work(self) -> "Operator":
        """Command the fleet for a while, let it finish, and watch it at rest."""
        trial = self.trial
        self._wait(0.1 + self._rng.exponential(4))
        while trial.now < _BUSY:
            self._make(self._random_move())
            self._wait(self._random_pause())

        self._wait(max(self._faulty_until - trial.now, 0))
        self._make("accept")
        self._make("start")
        if trial.setup.takes_off:
            self._make("takeoff")
        self._wait(0.2)
        trial.run(_WINDING_UP, lambda _: self.promises.watch() or self.promises.at_rest)
        self._wait(_WATCHED)
        self.promises.conclude()
        return self

    def _random_move(self) -> str:
        """One of ``MOVES``. A fleet that has halted is often set going again instead."""
        weights = np.array(list(MOVES.values()))
        move = str(self._rng.choice(list(MOVES), p=weights / weights.sum()))
        phase = self.trial.status.phase
        if phase in ("stopped", "landed") and self._rng.random() < 0.4:
            return "start" if phase == "stopped" else "takeoff"
        return move

    def _random_pause(self) -> float:
        """The seconds until the next move: none, a moment, or a while."""
        moment = self._rng.uniform(0.1, 0.6)
        a_while = self._rng.exponential(5)
        return float(self._rng.choice([0, moment, a_while], p=[0.1, 0.3, 0.6]))

    def _wait(self, seconds: float) -> None:
        self.trial.run(seconds, lambda _: self.promises.watch())

    def _make(self, move: str) -> None:
        rng = self._rng
        trial = self.trial
        self.story.append(f"{trial.now:.1f} s: {move}")
        if move == "restart":
            if checkpoint := trial.coordinator.checkpoint():
                trial.restart_coordinator(checkpoint)
                self.promises.restarted()
                self._wait(0.1)
        elif move == "outage":
            outage = str(rng.choice([each for each in OUTAGES if each != "coordinator restarts"]))
            self.story[-1] += f", {outage}"
            self._wait(begin_outage(outage, trial, rng) + 2 * trial.setup.period)
        elif move == "sensor fault":
            self._break_a_sensor(_SENSOR_FAULTS)
        elif move == "lidar fault":
            self._break_a_sensor(_LIDAR_FAULTS)
        elif move == "accept" and self._faulty_until > trial.now:
            self._send("start", None)  # a careful operator accepts no pose that is false
        elif move == "velocity":
            twist = [*rng.uniform(-0.5, 0.5, 2), 0, rng.uniform(-0.4, 0.4)]
            for _ in range(rng.integers(1, 15)):
                self._send("velocity", twist)
                self._wait(0.2)
        elif move == "goal":
            self._send("path", self._waypoints(1))
        elif move == "path":
            self._send("path", self._waypoints(int(rng.integers(2, 4))))
        else:
            self._send(move, self._value(move))

    def _break_a_sensor(self, kinds: Sequence[str]) -> None:
        """Let the next fault of these ``kinds`` begin, unless one lasts or there is no gain."""
        trial = self.trial
        faults = (each for each in trial.scenario.plant.faults if each["kind"] in kinds)
        waiting = [each for each in faults if each["time"] == _NOT_YET]
        if waiting and trial.status.version and trial.now > self._faulty_until:
            fault = waiting[0]
            fault["time"] = trial.robots.time
            self._faulty_until = trial.now + fault["seconds"] + 1
            self.story[-1] += (
                f", {fault['kind']} of {fault['agents'][0]} for {fault['seconds']:.1f} s"
            )

    def _value(self, move: str) -> Any:
        """A random value for the request of a ``move``, or None if that takes none."""
        rng = self._rng
        names = self.trial.setup.names
        if move == "shape":
            return str(rng.choice(SHAPES))
        if move == "graph":
            return str(rng.choice(GRAPHS))
        if move == "members":
            return [name for name in names if rng.random() < 0.75]
        if move == "cancel" and self._request_ids and rng.random() < 0.5:
            return self._request_ids[-1]  # as a script does whose call has timed out
        return None

    def _waypoints(self, count: int) -> list[list[Any]]:
        """Rows of x, y, no z and a heading, anywhere in the room, walls included.

        A path may be dense, and may have a time at the end of each row.
        """
        rng = self._rng
        points = self._origin + rng.uniform(_LOW + 0.6, _HIGH - 0.6, (count, 2))
        poses = np.column_stack([points, rng.uniform(-1.5, 1.5, count)])
        metres = np.append(0, np.cumsum(np.linalg.norm(np.diff(poses, axis=0), axis=1)))
        if count > 1 and rng.random() < 0.5:
            even = np.linspace(0, metres[-1], int(metres[-1] / 0.1) + 2)
            poses = np.column_stack([np.interp(even, metres, column) for column in poses.T])
            metres = even
        rows = [[x, y, None, heading] for x, y, heading in poses.tolist()]
        if count > 1 and rng.random() < 0.4:
            times = metres / rng.uniform(0.25, 0.6)
            return [[*row, time] for row, time in zip(rows, times.tolist(), strict=True)]
        return rows

    def _send(self, kind: str, value: Any) -> None:
        coordinator = self.trial.coordinator
        key = f"request-{len(self._request_ids)}"
        self._request_ids.append(key)
        request = {"id": key, "kind": kind, "value": value}
        Requests(coordinator, Named(self.trial.scenario)).hear(request)
        self.promises.sent(request, coordinator.commands.log.by_key[key])


def operated(seed: int) -> OperatorRun:
    """Let a seed's operator command its fleet."""
    operator = Operator(seed).work()
    return OperatorRun(
        kind=operator.kind,
        room=operator.room,
        moves=len(operator.story),
        outcomes=operator.promises.outcomes,
        broken=operator.promises.broken,
    )


def operators(session: Session) -> Iterator[str]:
    """How the commands ended, and every promise that was broken."""
    runs = for_seeds(operated, range(2 if session.quick else 1000))
    rows = [_row(kind, [run for run in runs if run.kind == kind]) for kind in KINDS]
    rows += [_row(room, [run for run in runs if run.room == room]) for room in ROOMS]
    rows.append(_row("all", runs))
    header = ["", "fleets", "moves", "journeys done", "withdrawn", "refused", "given up"]
    yield table("Random operators", [*header, "broke a promise"], rows)
    for seed, run in enumerate(runs):
        for promise in run.broken:
            yield f"Seed {seed}: {promise}"


def _row(name: str, runs: list[OperatorRun]) -> list[object]:
    journeys = [
        sum(run.outcomes[state] for run in runs)
        for state in ("done", "withdrawn", "refused", "given up")
    ]
    moves = sum(run.moves for run in runs)
    return [name, len(runs), moves, *journeys, sum(bool(run.broken) for run in runs)]
