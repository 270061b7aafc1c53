"""Leads the reference among walls: it takes in maps, has routes planned, and follows them."""

import math
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.tasks import State, Tasks
from decomp_lqr_ros.formation.grid import Grid, spaced
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.planning import ObstructedError, Plan, Terms, plan_route
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.route import Route
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.world import ROOMY, World, placed, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

_SIGHT = 5.0  # m up to which a goal is checked within the tick
_NEAR = 1.0  # m by which a goal may move, without a new plan in the place of one that is being made
_DRAWN = 4000  # points of the walls in the journal
_LATER = 1.1  # times the run's length, after which a map that keeps changing is journalled again


@dataclass(frozen=True, eq=False)
class Wish:
    """Where the fleet is to be. What ``moves`` or ``reshapes`` it is refused if it cannot be met.

    One that does neither is the last one again, and may be met nearby.
    """

    shape: Shape
    pose: Array
    moves: bool = False
    reshapes: bool = False

    @property
    def asked(self) -> bool:
        """Whether it is anything new."""
        return self.moves or self.reshapes


class Navigator:
    """Holds the ``known`` world, and the ``world`` with what lidars have seen as well.

    The reference stands still while a route is planned.

    Maps and searches go to ``planner``. In an empty arena there are none, and ``worker`` will do.
    ``held_by`` says why the robots have no route at all.
    """

    def __init__(
        self,
        setup: Setup,
        worker: Executor,
        planner: Executor,
        events: EventLog,
        tasks: Tasks,
        reference: Reference,
    ) -> None:
        self._setup, self._planner, self._events = setup, planner, events
        self._worker, self._tasks, self._active = worker, tasks, np.ones(setup.problem.N, bool)
        self._reference, self.world, self.version = reference, setup.world, 0
        self.known, self._seen, self._unsurveyed = setup.world, np.zeros((0, 2)), False
        self._sighting: Future[World] | None = None
        self._obstructed: tuple[World, Wish | None] | None = None
        self.wish: Wish | None = None
        self._map: Grid | None = setup.world.map
        self._survey: Future[World] | None = None
        self._plan: tuple[Future[Plan], Wish] | None = None
        self._outdated, self._shown, self._exploring = True, False, False
        self._looked, self.held_by, self._shown_at = b"", "", -math.inf
        self._then: Array | None = None

    @property
    def busy(self) -> bool:
        """Whether the reference waits for a route."""
        return self.in_charge and bool(self._outdated or self.wish)

    @property
    def goal(self) -> Array:
        """The pose that was last asked for."""
        asked = self.wish.pose if self.wish else self._reference.goal
        return asked if self._then is None else self._then

    @property
    def in_charge(self) -> bool:
        """Whether there are walls, a map is being read, or a route is begun or wished for."""
        begun = self._reference.route or self.wish
        return bool(self._map or self._survey or self.world.walls or begun)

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

    def see(self, points: Array) -> None:
        """Take in all the points at which lidars have seen something."""
        self._seen, self._unsurveyed = points, True

    def head_for(self, goal: Array) -> None:
        """Take a new goal. One that has moved a little is gone on to from the end of the route."""
        self._then = None
        planning = self._outdated and not self._obstructed
        if self.wish and planning and lengths(goal - self.wish.pose) < _NEAR:
            self._then = goal
        elif self.in_charge and not self._sees(goal):
            self.wish = replace(self.wish or self._as_it_is(), pose=goal, moves=True)
        else:
            self._reference.go_to(goal)

    def reshape(self, shape: Shape) -> None:
        """Take a new shape, which has its effect once there is a route."""
        self.wish = replace(self.wish or self._as_it_is(), shape=shape, reshapes=True)

    def _as_it_is(self) -> Wish:
        return Wish(Shape(self._reference.name, self._reference.offsets), self._reference.goal)

    def look_out(self, positions: Array, active: Array) -> None:
        """Have a route made if the straight way to a new goal leads into a robot that stands."""
        reference = self._reference
        known = b"".join(each.tobytes() for each in (reference.goal, reference.offsets, active))
        news, self._looked, self._active = self._looked, known, active
        standing = ~active & np.isfinite(positions[:, 0])
        if (
            news == self._looked
            or not (standing.any() and active.any())
            or reference.path
            or self.busy
        ):
            return
        ahead = reference.route.ahead if reference.route else self._sweep(reference.goal)
        room = cKDTree(positions[standing]).query(ahead[:, active])[0]
        if (
            room < np.minimum(room[[0, -1]].min(0), self.world.safe_distance + 2 * ROOMY) - ROOMY
        ).any():
            reference.halt()
            self.replan()

    def cancel(self) -> None:
        """Come to rest, and form the shape at the nearest place that it fits."""
        reference, wish, self._then = self._reference, self.wish, None
        if reference.in_shape:
            seconds = reference.pose_length(reference.rate) / reference.acceleration
            self._plan = None
            reference.go_to(reference.pose + reference.rate * seconds / 2)
        else:
            ends = Route.braking(reference.states(), 2 * reference.acceleration).table[-1]
            shape, active = Placement(reference.offsets, reference.pose), self._active
            if self.in_charge and not self._as_it_is().shape.assigned:
                # The slots were given out for the route's end.
                shape = shape.reassigned(ends)
                reference.offsets = shape.offsets
            pose = shape.fitted(ends, active | ~active.any(), turn=self.in_charge)
            if self._setup.takes_off and not reference.route:  # they may be on the floor
                pose[2] = reference.pose[2]
            reference.recentre(pose)
            self.replan()
        self.wish = (
            Wish(wish.shape, reference.goal, reshapes=True) if wish and wish.reshapes else None
        )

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
        self._outdated, self._plan, self._obstructed = True, None, None

    def survey(self, positions: Array) -> None:
        """Make a world of the latest map, in any phase."""
        if self._map and not self._survey:
            self._survey = self._planner.submit(self.known.with_map, self._map, positions)
            self._map = None
        if self._survey and self._survey.done():
            survey, self._survey = self._survey, None
            try:
                self._adopt(survey.result())
            except (DecompLqrError, BrokenExecutor) as error:
                self._events.warn(f"The map is ignored: {error}")
        self._survey_what_was_seen()
        walls = self.known.walls
        due = self._events.time > _LATER * self._shown_at
        if due and not (self._shown or self._survey) and (len(walls.points) or len(walls.fence)):
            self._shown, self._shown_at = True, self._events.time
            points, fence = walls.some(_DRAWN).round(2).tolist(), walls.fence.tolist()
            self._events.tell("world", "The walls are known", points=points, fence=fence)

    def advance(self, seconds: float, positions: Array, active: Array) -> None:
        """Move the reference on."""
        reference = self._reference
        if self.wish and not self._outdated:
            self.replan()
        if self._outdated and not self._plan:
            self._stop_and_plan(positions, active)
        if self._plan and self._plan[0].done():
            (future, wish), self._plan = self._plan, None
            self._set_off(future, wish)
        if route := reference.route:
            route.advance(seconds, reference.cruise * reference.throttle, reference.acceleration)
            if route.over and not reference.halting:
                reference.route = None
        elif not self._outdated:
            reference.advance(seconds)

    def _survey_what_was_seen(self) -> None:
        """A plan that is being made is left to finish, or a busy room would allow none.

        A shape that stands is not moved for someone who comes near, and a path is not given up.
        """
        if self._unsurveyed and not self._sighting:
            self._sighting = self._planner.submit(self.known.with_seen, self._seen)
            self._unsurveyed = False
        if not (self._sighting and self._sighting.done()) or self._plan:
            return
        sighting, self._sighting, reference = self._sighting, None, self._reference
        try:
            world = sighting.result()
        except (DecompLqrError, BrokenExecutor) as error:
            return self._events.warn(f"Routes do not heed what the lidars have seen: {error}")
        if self.held_by or (not reference.arrived and self._in_the_way(world)):
            self.replan()
        self.world = world

    def _in_the_way(self, world: World) -> bool:
        reference = self._reference
        ahead = reference.route.ahead if reference.route else self._sweep(reference.goal)
        before, after = (each.walls.clearance(ahead) for each in (self.world, world))
        return bool((after < np.minimum(before, world.keep + ROOMY / 2) - 0.01).any())

    def _adopt(self, world: World) -> None:
        if self.version and np.array_equal(world.walls.points, self.known.walls.points):
            return
        reference = self._reference
        if not self.known.walls or reference.halting or self._in_the_way(world):
            self.replan()
        self.known = self.world = world
        self.version, self._shown = self.version + 1, False
        self._sighting, self._unsurveyed = None, bool(len(self._seen))
        path = reference.path
        if path and (crossing := world.crossing(path, reference.offsets, reference.progress)):
            self._events.warn(f"{crossing}, so it is not followed")
            reference.go_to(reference.pose)
            self.replan()

    def _stop_and_plan(self, positions: Array, active: Array) -> None:
        reference = self._reference
        if not (reference.route and reference.halting):
            reference.halt()
        if not (reference.route and reference.route.over and active.any()) or self._survey:
            return
        if self._obstructed == (self.world, self.wish):
            return
        now, wish = Placement(reference.offsets, reference.goal), self.wish or self._as_it_is()
        start = replace(now, pose=now.fitted(positions, active))
        terms = Terms(
            gap=self.world.gap(reference.cruise, reference.acceleration),
            nearby=not wish.asked,
            to_assign=not (wish.shape.assigned if wish.reshapes else reference.assigned),
            to_exchange=not wish.shape.assigned,
        )
        task = (positions.copy(), active.copy(), start, Placement(wish.shape.slots, wish.pose))
        planner = self._planner if self.world.grid else self._worker
        self._plan = planner.submit(plan_route, self.world, *task, terms), wish

    def _refuse(self, wish: Wish, reason: str) -> None:
        """End the tasks that a ``wish`` was to meet, unless a newer wish may meet them."""
        self._events.warn(reason)
        for task, own in ((self._tasks.journey, wish.moves), (self._tasks.shape, wish.reshapes)):
            if own or not (wish.asked or self.wish):
                task.end(State.REFUSED, reason)

    def _set_off(self, future: Future[Plan], wish: Wish) -> None:
        reference, d, name = self._reference, self._setup.dimensions, wish.shape.name
        if wish.asked and wish is not self.wish:
            return
        self.wish, goal = self.wish if not wish.asked else None, spelled(wish.pose[:d])
        try:
            plan = future.result()
        except ObstructedError as error:
            self.wish = wish if wish.asked else self.wish
            self._obstructed = (self.world, self.wish)
            self.held_by = f"The fleet waits on its way to {goal}, since {error}"
            return self._events.warn(self.held_by)
        except (DecompLqrError, BrokenExecutor) as error:
            if self._then is not None:  # the goal has moved on, and may fit there
                self.wish, self._then = replace(wish, pose=self._then, moves=True), None
                return
            why = error.spelled(self._setup.names) if isinstance(error, BlockedError) else error
            reason = f"The {name} at {goal} is refused, because {why}"
            self._refuse(wish, reason)
            self.held_by = reason * (not wish.asked)
            self._outdated = wish.asked  # with nothing to go back to, the robots stay halted
            return
        if plan.moved_because:
            there = f"{spelled(plan.end.pose[:d])}, the nearest place to {goal}"
            self._refuse(wish, f"The {name} forms at {there}, because {plan.moved_because}")
        if wish.reshapes:
            self._events.tell("mission", f"The shape is now {name}")
        reference.take(Route(plan.table), Shape(name, plan.end.offsets), plan.end.pose)
        self._outdated, self.held_by = False, ""
        if self._then is not None:
            self.head_for(self._then)
        line = spaced(plan.table.mean(1), 0.25)
        if (metres := 0.25 * (len(line) - 1)) > 1:
            self._events.tell(
                "route", f"The route is {metres:.0f} m long", line=line.round(2).tolist()
            )
