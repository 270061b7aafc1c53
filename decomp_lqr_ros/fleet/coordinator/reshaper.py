"""Leads the robots to their slots where there is no route: has it planned, and sets them off."""

from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.tasks import State, Tasks
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.route import Route
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.transition import plan_transition
from decomp_lqr_ros.formation.world import World, placed
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_GRAZE = 0.01  # m


class Reshaper:
    """The shape travels on while a plan is made. ``held_by`` says why none is followed."""

    def __init__(
        self, setup: Setup, planner: Executor, events: EventLog, tasks: Tasks, reference: Reference
    ) -> None:
        self._planner, self._events, self._reference = planner, events, reference
        no_arena = np.tile([-np.inf, np.inf], (setup.dimensions, 1))
        self._world = replace(setup.world, arena=no_arena, polygons=[], map=None)
        self._names = (*setup.names, "the leader")
        self._leader = np.zeros((int(bool(setup.leader)), setup.dimensions))
        self._plan: Future[tuple[Array, Array]] | None = None
        self._planned_for: Route | None = None
        self._tasks, self.held_by = tasks, ""

    def advance(self, positions: Array, active: Array, world: World) -> None:
        """Have a plan made from where the reference comes to rest, and begin it there."""
        reference, braking = self._reference, self._reference.transition
        if not (braking and reference.unplanned):
            return
        if braking is not self._planned_for:
            if self._plan:
                self._plan.cancel()
            starts = np.where(active[:, None], braking.table[-1], reference.local(positions))
            task = starts, reference.offsets, reference.assigned, active.copy(), self._leader
            gap = self._world.gap(reference.cruise, reference.acceleration)
            self._plan = self._planner.submit(plan_transition, self._world, gap, *task)
            self._planned_for, self.held_by = braking, ""
        if self._plan and self._plan.done() and braking.over:
            try:
                self._set_off(*self._plan.result(), world)
            except (BlockedError, BrokenExecutor) as error:
                reason = error.spelled(self._names) if isinstance(error, BlockedError) else error
                self._plan = None
                self.held_by = f"The robots hold short of their slots, because {reason}"
                self._events.warn(self.held_by)
                self._tasks.shape.end(State.REFUSED, self.held_by)

    def _set_off(self, table: Array, slots: Array, world: World) -> None:
        """Behind a leader there may be walls. A plan that meets one waits for a wider place."""
        room = world.walls.clearance(placed(table, self._reference.pose))
        cramped = (room < np.minimum(room[[0, -1]].min(0), world.keep) - _GRAZE).any(0)
        names = ", ".join(np.array(self._names[:-1])[cramped])
        self.held_by = names and f"The fleet waits for room between the walls, for {names} to pass"
        if not names:
            self._plan = None
            self._reference.transit(Route(table), slots)
