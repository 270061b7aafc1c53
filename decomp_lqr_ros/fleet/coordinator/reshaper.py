"""Leads the robots to their slots where there is no route: has it planned, and sets them off."""

from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.route import Route
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.transition import plan_transition
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup


class Reshaper:
    """The shape travels on while a plan is made. ``refusal`` says why there is none."""

    def __init__(
        self, setup: Setup, planner: Executor, events: EventLog, reference: Reference
    ) -> None:
        self._planner, self._events, self._reference = planner, events, reference
        no_arena = np.tile([-np.inf, np.inf], (setup.dimensions, 1))
        self._world = replace(setup.world, arena=no_arena, polygons=[], map=None)
        self._names = (*setup.names, "the leader")
        self._leader = np.zeros((int(bool(setup.leader)), setup.dimensions))
        self._plan: Future[tuple[Array, Array]] | None = None
        self._planned_for: Route | None = None
        self.refusal = ""

    def advance(self, positions: Array, active: Array) -> None:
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
            self._planned_for, self.refusal = braking, ""
        if self._plan and self._plan.done() and braking.over:
            plan, self._plan = self._plan, None
            try:
                table, slots = plan.result()
                reference.transit(Route(table), slots)
            except (BlockedError, BrokenExecutor) as error:
                reason = error.spelled(self._names) if isinstance(error, BlockedError) else error
                self.refusal = f"The robots hold short of their slots, because {reason}"
                self._events.warn(self.refusal)
