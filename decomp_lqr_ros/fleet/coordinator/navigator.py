"""Leads the reference among walls: it takes in maps, has routes planned, and follows them."""

import math
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.formation.grid import Grid, spaced
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.planning import Plan, Terms, plan_route
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.route import Route
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.formation.world import ROOMY, World, placed, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_SIGHT = 5.0  # m up to which a goal is checked within the tick
_NEAR = 1.0  # m by which a goal may move, without a new plan in the place of one that is being made
_DRAWN = 4000  # points of the walls in the journal


@dataclass(frozen=True, eq=False)
class Wish:
    """Where the fleet is to be. One that is ``asked`` for is refused if it cannot be met."""

    end: Placement
    shape_name: str
    asked: bool
    assigned: bool


class Navigator:
    """Holds the ``world``. The reference stands still while a route is planned.

    Maps and searches go to ``planner``. In an empty arena there are none, and ``worker`` will do.
    ``held_by`` says why the robots have no route at all.
    """

    def __init__(
        self,
        setup: Setup,
        worker: Executor,
        planner: Executor,
        events: EventLog,
        reference: Reference,
    ) -> None:
        self._setup, self._planner, self._events = setup, planner, events
        self._worker = worker
        self._reference, self.world, self.version = reference, setup.world, 0
        self.wish: Wish | None = None
        self._map: Grid | None = setup.world.map
        self._survey: Future[World] | None = None
        self._plan: tuple[Future[Plan], Wish] | None = None
        self._outdated, self._shown, self._detour, self._looked = True, False, False, b""
        self._exploring, self._settling, self._refusal = False, False, ""
        self._name, self.held_by = setup.shape.name, ""
        self._then: Array | None = None

    @property
    def busy(self) -> bool:
        """Whether the reference waits for a route."""
        return self.in_charge and bool(self._outdated or self.wish)

    @property
    def goal(self) -> Array:
        """The pose that was last asked for."""
        asked = self.wish.end.pose if self.wish else self._reference.goal
        return asked if self._then is None else self._then

    @property
    def in_charge(self) -> bool:
        """Whether there are walls, a map is being read, or a robot stands in the way."""
        return bool(self._map or self._survey or self.world.walls or self._detour)

    @property
    def surveying(self) -> bool:
        """Whether a map is being read."""
        return self._survey is not None

    def hear(self, grid: Grid) -> None:
        """Take in a map. One that is only just begun cannot grow unless the robots leave it."""
        if not self._exploring and grid.just_begun():
            self._exploring = True
            self._events.warn(
                "The map is mostly unknown, as at the start of mapping. From now on unknown cells "
                "count as free, and only the walls that it shows are avoided"
            )
        self._map = grid.opened() if self._exploring else grid

    def head_for(self, goal: Array) -> None:
        """Take a new goal. One that has moved a little is gone on to from the end of the route."""
        self._then, self._settling = None, False
        if self.wish and self._outdated and lengths(goal - self.wish.end.pose) < _NEAR:
            self._then = goal
        elif self.in_charge and not self._sees(goal):
            self.ask(None, pose=goal)
        else:
            self._reference.go_to(goal)

    def ask(self, name: str | None, **change: Array) -> None:
        """Among walls, a change of the shape or pose takes effect only once there is a route."""
        now = Placement(self._reference.offsets, self._reference.goal)
        wish = self.wish or Wish(now, self._name, True, self._reference.assigned)
        assigned = name not in SHAPES if name else wish.assigned
        self.wish = Wish(replace(wish.end, **change), name or wish.shape_name, True, assigned)

    def look_out(self, positions: Array, active: Array) -> None:
        """Have a route made if the straight way to a new goal leads into a robot that stands."""
        reference = self._reference
        news, self._looked = self._looked, reference.goal.tobytes() + active.tobytes()
        if news == self._looked or active.all() or not active.any() or reference.path or self.busy:
            return
        ahead = reference.route.ahead if reference.route else self._sweep(reference.goal)
        room = cKDTree(positions[~active]).query(ahead[:, active])[0]
        if (
            room < np.minimum(room[[0, -1]].min(0), self.world.safe_distance + 2 * ROOMY) - ROOMY
        ).any():
            self._detour = True
            self.replan()

    def cancel(self) -> None:
        """Come to rest, and form the shape at the nearest place that it fits."""
        reference, self.wish, self._then = self._reference, None, None
        if reference.route:
            self._settling, reference.path = True, None
            self.replan()
        else:
            seconds = reference.pose_length(reference.rate) / reference.acceleration
            self._plan = None
            reference.go_to(reference.pose + reference.rate * seconds / 2)

    def take_refusal(self) -> str:
        """Why the last wish was refused, if that has not been asked yet."""
        refusal, self._refusal = self._refusal, ""
        return refusal

    def _sees(self, goal: Array) -> bool:
        """Whether the shape can go straight on to ``goal``, from its pose or its route's end."""
        reference, route = self._reference, self._reference.route
        reach = _SIGHT if not route else min(max(_NEAR, route.left / 2), _SIGHT)
        if self.busy or reference.halting or lengths(goal - reference.pose) > reach:
            return False
        if np.array_equal(goal, reference.goal):
            return True
        room = self.world.walls.clearance(self._sweep(goal))
        return bool(room.min() > self.world.keep + ROOMY)

    def _sweep(self, goal: Array) -> Array:
        """The slots on the straight way to ``goal``."""
        offsets, change = self._reference.offsets, goal - self._reference.pose
        change[3] = math.remainder(change[3], math.tau)
        metres = lengths(change[:3]) + abs(change[3]) * lengths(offsets[:, :2]).max()
        shares = np.linspace(0, 1, min(int(metres / ROOMY), _DRAWN) + 2)[:, None, None]
        return placed(np.array([offsets] * len(shares)), self._reference.pose + shares * change)

    def replan(self) -> None:
        """Have the route made anew, from where the robots are."""
        self._outdated, self._plan = True, None

    def survey(self, positions: Array) -> None:
        """Make a world of the latest map, in any phase."""
        if self._map and not self._survey:
            self._survey = self._planner.submit(self.world.with_map, self._map, positions)
            self._map = None
        if self._survey and self._survey.done():
            survey, self._survey = self._survey, None
            try:
                self._adopt(survey.result())
            except (DecompLqrError, BrokenExecutor) as error:
                self._events.warn(f"The map is ignored: {error}")
        walls = self.world.walls
        if not (self._shown or self._survey) and (len(walls.points) or len(walls.fence)):
            self._shown = True
            points, fence = walls.some(_DRAWN).round(2).tolist(), walls.fence.tolist()
            self._events.tell("world", "The walls are known", points=points, fence=fence)

    def advance(self, seconds: float, positions: Array, active: Array, name: str) -> str:
        """Move the reference on. Return the name of its shape, which was ``name``."""
        reference, self._name = self._reference, name
        if self.wish and not self._outdated:
            self.replan()
        if self._outdated and not self._plan:
            self._stop_and_plan(positions, active, name)
        if self._plan and self._plan[0].done():
            (future, wish), self._plan = self._plan, None
            name = self._set_off(future, wish) or name
        if route := reference.route:
            route.advance(seconds, reference.cruise * reference.throttle, reference.acceleration)
            if route.over and not reference.halting:
                reference.route, self._detour = None, False
        elif not self._outdated:
            reference.advance(seconds)
        return name

    def _adopt(self, world: World) -> None:
        if self.version and np.array_equal(world.walls.points, self.world.walls.points):
            return
        reference, first = self._reference, not self.world.walls
        ahead = reference.route.ahead if reference.route else self._sweep(reference.goal)
        before, after = (each.walls.clearance(ahead) for each in (self.world, world))
        self.world, self.version, self._shown = world, self.version + 1, False
        if first or reference.halting or (after < np.minimum(before, world.keep) - 0.01).any():
            self.replan()
        path = reference.path
        if path and (crossing := world.crossing(path, reference.offsets, reference.progress)):
            self._events.warn(f"{crossing}, so it is not flown")
            reference.go_to(reference.pose)
            self.replan()

    def _stop_and_plan(self, positions: Array, active: Array, name: str) -> None:
        reference = self._reference
        if not (reference.route and reference.halting):
            reference.halt()
        if not (reference.route and reference.route.over and active.any()) or self._survey:
            return
        now = Placement(reference.offsets, reference.goal)
        start = replace(now, pose=now.fitted(positions, active))
        wish = self.wish or Wish(start if self._settling else now, name, False, reference.assigned)
        terms = Terms(
            self.world.gap(reference.cruise, reference.acceleration),
            not wish.asked,
            not wish.assigned,
            wish.shape_name in SHAPES,
        )
        task = (self.world, positions.copy(), active.copy(), start, wish.end, terms)
        self._plan = (
            (self._planner if self.world.grid else self._worker).submit(plan_route, *task),
            wish,
        )

    def _set_off(self, future: Future[Plan], wish: Wish) -> str | None:
        reference, d = self._reference, self._setup.dimensions
        if wish.asked and wish is not self.wish:
            return None
        self.wish, goal = self.wish if not wish.asked else None, spelled(wish.end.pose[:d])
        try:
            plan = future.result()
        except (DecompLqrError, BrokenExecutor) as error:
            why = error.spelled(self._setup.names) if isinstance(error, BlockedError) else error
            self._refusal = f"The {wish.shape_name} at {goal} is refused, because {why}"
            self._events.warn(self._refusal)
            self._then, self.held_by = None, self._refusal * (not wish.asked)
            self._outdated = wish.asked  # with nothing to go back to, the robots stay halted
            return None
        if reason := plan.moved_because:
            there = f"{spelled(plan.end.pose[:d])}, the nearest place to {goal}"
            self._events.warn(f"The {wish.shape_name} forms at {there}, because {reason}")
        on_path = np.array_equal(plan.end.pose, reference.goal)
        reference.take(Route(plan.table), plan.end.offsets, plan.end.pose, keep_path=on_path)
        self._outdated, self._settling, self.held_by = False, False, ""
        if self._then is not None:
            self.head_for(self._then)
        line = spaced(plan.table.mean(1), 0.25)
        if (metres := 0.25 * (len(line) - 1)) > 1:
            self._events.tell(
                "route", f"The route is {metres:.0f} m long", line=line.round(2).tolist()
            )
        return wish.shape_name
