"""The world model: maps and detections in, a versioned world out."""

from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.estimation.scan import planar
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.obstacles import SeenObstacles
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_DRAWN = 4000  # points of the walls in the journal
_LATER = 1.1  # times the run's length, after which a map that keeps changing is journalled again


@dataclass(frozen=True, eq=False)
class WorldView:
    """The world at one tick.

    Attributes:
        mapped: The scenario's obstacles and the map.
        whole: The same, with what lidars have seen.
        seen: The cells that lidars have seen, as x + iy.
        version: The number of maps that have changed the world.
        reading: Whether a new map is still being processed.
    """

    mapped: World
    whole: World
    seen: Array
    version: int = 0
    reading: bool = False


class WorldModel:
    """``view`` is the present world. Outlines are traced on ``worker``."""

    def __init__(self, setup: Setup, worker: Worker, events: EventLog) -> None:
        self._worker = worker
        self._events = events
        self._obstacles = SeenObstacles()
        self._map = setup.world.map
        self.view = WorldView(
            mapped=setup.world,
            whole=setup.world,
            seen=self._obstacles.cells,
            reading=bool(self._map),
        )
        self._map_job: Job[World] = Job()
        self._seen_job: Job[World] = Job()
        self._seen_is_new = False
        self._exploring = False
        self._journalled = -1
        self._journalled_at = -np.inf

    def hear(self, grid: Grid) -> None:
        """Take in a map. If mapping has only just begun, unknown cells count as free from now on.

        Otherwise the robots could not leave the mapped area, and the map could not grow.
        """
        if not self._exploring and grid.just_begun():
            self._exploring = True
            self._events.warn(
                "The map is mostly unknown, as at the start of mapping. From now on unknown cells "
                "count as free, and only the walls that it shows are avoided"
            )
        self._map = grid.opened() if self._exploring else grid
        self.view = replace(self.view, reading=True)

    def forget(self) -> None:
        """Forget all that lidars have seen. What is still in view is soon seen again."""
        self._obstacles = SeenObstacles()
        self._seen_job.cancel()
        self._seen_is_new = False
        self.view = replace(self.view, whole=self.view.mapped, seen=self._obstacles.cells)

    def update(self, snapshot: Snapshot) -> WorldView:
        """Take in this tick's detections, and the results of any work that has finished."""
        for detections in snapshot.detections:
            self._obstacles.hear(detections)
        positions = snapshot.positions[snapshot.known, :2]
        if snapshot.leader:
            positions = np.vstack([positions, snapshot.leader.tracks["x"][:, :2]])
        if self._obstacles.update(snapshot.seconds, positions):
            self.view = replace(self.view, seen=self._obstacles.cells)
            self._seen_is_new = True
        # A map may show the robots themselves, so it waits until their places are known.
        if snapshot.ready or snapshot.known.all():
            self._read_map(snapshot.positions)
        self._add_seen()
        self._journal(snapshot.time)
        return self.view

    def _read_map(self, positions: Array) -> None:
        """Start on any new map, and adopt one that is finished.

        ``reading`` is false in the tick that finishes one, so a stream of maps holds up nothing.
        """
        if self._map and not self._map_job.running:
            self._map_job.start(self._worker, self.view.mapped.with_map, self._map, positions)
            self._map = None
        try:
            if mapped := self._map_job.take():
                self._adopt(mapped)
        except (DecompLqrError, BrokenExecutor) as error:
            self._events.warn(f"The map is ignored: {error}")
        if self.view.reading != self._map_job.running:
            self.view = replace(self.view, reading=self._map_job.running)

    def _adopt(self, mapped: World) -> None:
        view = self.view
        if view.version and np.array_equal(mapped.walls.points, view.mapped.walls.points):
            return
        self.view = replace(view, mapped=mapped, whole=mapped, version=view.version + 1)
        self._seen_job.cancel()
        self._seen_is_new = len(view.seen) > 0

    def _add_seen(self) -> None:
        if self._seen_is_new and not self._seen_job.running:
            self._seen_job.start(self._worker, self.view.mapped.with_seen, planar(self.view.seen))
            self._seen_is_new = False
        try:
            if whole := self._seen_job.take():
                self.view = replace(self.view, whole=whole)
        except (DecompLqrError, BrokenExecutor) as error:
            self._events.warn(f"Routes do not heed what the lidars have seen: {error}")

    def _journal(self, time: float) -> None:
        """Put the walls into the journal. A map that keeps changing goes in ever more rarely."""
        view = self.view
        if view.reading or view.version == self._journalled or time <= _LATER * self._journalled_at:
            return
        walls = view.mapped.walls
        self._journalled = view.version
        if len(walls.points) or len(walls.fence):
            self._journalled_at = time
            points = walls.some(_DRAWN).round(2).tolist()
            self._events.record(
                "world", "The walls are known", points=points, fence=walls.fence.tolist()
            )
