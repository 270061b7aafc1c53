"""Where the formation is to go: shapes, goals, the path and the schedule."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.navigator import Navigator, Wish
from decomp_lqr_ros.formation.planning import Placement
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.shapes import SHAPES, Shape, assignment
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_STALL_SECONDS = 3.0  # without progress, which a sidestep takes less than
_PROGRESS = 0.8  # of the worst error so far
_NOTABLY = 1.01  # times a path's timetable, which shows in two decimals
_MOST_ACCELERATION = 2.0  # m/s², however strong the robots are


class Mission:
    """Steers the ``reference``, whose ``acceleration`` the agents feed forward."""

    def __init__(self, setup: Setup, workers: tuple[Executor, Executor], events: EventLog) -> None:
        self._setup, self._events = setup, events
        self.reference = Reference(setup.shape.slots, setup.path)
        self.navigator = Navigator(setup, *workers, events, self.reference)
        self.acceleration = np.zeros_like(setup.shape.slots)
        self.shape_name, self.cues_done = setup.shape.name, 0
        # A shape file says who goes where at first; a built-in shape leaves that open.
        self.assigned = setup.shape.name not in SHAPES
        self._moving, self._stalled, self._best = False, 0.0, np.inf

    def restore(self, resume: Checkpoint) -> None:
        """Carry on where an earlier coordinator was."""
        reference = self.reference
        self.shape_name, self.assigned = resume.shape_name, resume.assigned
        reference.offsets = resume.offsets
        reference.goal = resume.goal
        self.cues_done = resume.cues_done
        reference.progress = resume.progress or 0.0
        reference.path = None if resume.progress is None else reference.path

    def set_shape(self, shape: Shape) -> None:
        """Change the shape. Slots are assigned when the robots set off."""
        path, world = self.reference.path, self.navigator.world
        if not self.navigator.in_charge:
            self.reference.reshape(shape.slots)
            self.shape_name = shape.name
        elif path and (crossing := world.crossing(path, shape.slots, self.reference.progress)):
            self._events.warn(f"The {shape.name} is refused. {crossing}")
            return
        else:
            self._wish(shape.name, offsets=shape.slots)
        self.assigned = False
        self._events.tell("mission", f"The shape is now {shape.name}")

    def set_goal(self, goal: Array, level: bool = False) -> None:
        """Head for the pose ``(x, y, z, heading)``. A ``level`` one keeps drones' height."""
        if level and self._setup.takes_off:
            wish = self.navigator.wish
            goal = np.array(
                [*goal[:2], (wish.end.pose if wish else self.reference.goal)[2], goal[3]]
            )
        goal = goal * [1, 1, self._setup.dimensions == 3, 1]
        if self.navigator.in_charge and not self.navigator.sees(goal):
            self._wish(None, pose=goal)
        else:
            self.reference.go_to(goal)
        where = spelled(goal[: self._setup.dimensions])
        self._events.tell("mission", f"The goal is now {where}, heading {goal[3]:.2f} rad")

    def _wish(self, name: str | None, **change: Array) -> None:
        """Among walls, a change takes effect only once there is a route."""
        now = Placement(self.reference.offsets, self.reference.goal)
        wish = self.navigator.wish or Wish(now, self.shape_name, asked=True)
        self.navigator.wish = Wish(replace(wish.end, **change), name or wish.shape_name, asked=True)

    def rejoin(self, positions: Array, robots: Array) -> None:
        """Lead ``robots`` back from where they are."""
        self.reference.start_from(positions, robots)
        self.navigator.replan()

    def hold(self, positions: Array, anew: bool) -> None:
        """Stand still at ``positions``, unless already standing and not to begin ``anew``."""
        if self._moving or anew:
            self.reference.start_from(positions)
        self.acceleration, self._moving = 0 * self.acceleration, False

    def advance(self, seconds: float, positions: Array, active: Array, pace: Array) -> None:
        """Move the reference on, within every active robot's speed and acceleration in ``pace``."""
        reference, setup, d = self.reference, self._setup, self._setup.dimensions
        speed, acceleration = pace[active | ~active.any()].min(0).clip(1e-3)
        reference.speed, reference.acceleration = speed, min(acceleration, _MOST_ACCELERATION)
        if not self._moving:
            self._moving = True
            reference.start_from(positions)
            self.navigator.replan()
            if reference.path and reference.slowdown > _NOTABLY:
                self._events.warn(
                    f"Within the limits, the path takes {reference.slowdown:.2f} times as long"
                )
        self._follow_schedule()
        if not self.assigned:
            self._assign(positions, setup.everyone)
        before = reference.states()
        self._free_the_stalled(seconds, positions, before[:, :d], active)
        if self.navigator.in_charge:
            self.shape_name = self.navigator.advance(seconds, positions, active, self.shape_name)
        else:
            reference.advance(seconds)
        self.acceleration = (reference.states()[:, d:] - before[:, d:]) / seconds

    def _follow_schedule(self) -> None:
        for cue in self._setup.schedule[self.cues_done :]:
            if cue.time > self._events.time:
                break
            self.cues_done += 1
            if cue.shape:
                self.set_shape(cue.shape)
            if cue.goal is not None:
                self.set_goal(cue.goal)

    def _assign(self, positions: Array, robots: Array, power: int = 2) -> bool:
        """Share the slots of ``robots`` among them anew; return whether any changed hands."""
        wish = self.navigator.wish
        offsets = (wish.end if wish else self.reference).offsets.copy()
        order = assignment(self.reference.local(positions)[robots], offsets[robots], power)
        offsets[robots] = offsets[robots][order]
        if wish:
            self._wish(None, offsets=offsets)
        else:
            self.reference.reshape(offsets)
        self.assigned = True
        return bool((order != np.arange(len(order))).any())

    def _free_the_stalled(
        self, seconds: float, positions: Array, wanted: Array, active: Array
    ) -> None:
        """Swap slots when a robot is walled off from its own by others that have arrived."""
        worst = np.sqrt((((positions - wanted) ** 2).sum(1) * active).max())
        self._stalled += seconds
        near = worst < self._setup.control.safe_distance / 2
        if near or worst < _PROGRESS * self._best or not self.reference.arrived:
            self._stalled, self._best = 0.0, np.inf if near else worst
        elif self._stalled > _STALL_SECONDS and self._setup.control.safe_distance:
            self._stalled, robots = 0.0, np.flatnonzero(active)
            if self._assign(positions, robots, power=6):
                self.reference.start_from(positions, robots)
                self._events.tell("mission", "Robots were in each other's way, and swap slots")
            self.navigator.replan()
