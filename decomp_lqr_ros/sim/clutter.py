"""The true obstacles and people on a simulated floor. Points are complex numbers, x + iy."""

import numpy as np

from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario

WALKER = 0.2
"""A person's radius, in metres."""

_WALKING_SPEED = 0.7  # m/s
_WALKER_MARGIN = 0.35  # m that a person keeps from a robot's centre
_LONGEST_WAIT = 3.0  # s until a person who is blocked turns back
_FEW_SEGMENTS = 200  # which are searched in full each time
_CACHE_DISTANCE = 0.5  # m that points may move before their nearby segments are found again


class Clutter:
    """The known walls, ``plant.obstacles`` and ``plant.walkers``.

    A walker goes to and fro along its points. It waits for a robot in its way, and then turns back.

    Attributes:
        segments: The two ends of each straight wall, ``(k, 2)``.
        walkers: Each person's position.
    """

    def __init__(self, scenario: Scenario, world: World) -> None:
        entries = (*scenario.obstacles, *scenario.plant.obstacles)
        polygons = [each["points"] for each in entries if "points" in each]
        outlines = [np.array(points + points[:1]) for points in polygons]
        outlines.append(world.walls.fence)
        if world.map:
            outlines.extend(world.map.boxes()[:, [0, 1, 2, 3, 0]])  # closed, like the polygons
        corners = [outline @ [1, 1j] for outline in outlines]
        ends = [np.column_stack([each[:-1], each[1:]]) for each in corners]
        self.segments = np.concatenate(ends)
        self._cached_segments = self.segments
        self._cached_points = np.zeros(0, complex)
        circles = [each for each in entries if "centre" in each]
        self._centres = np.array([complex(*each["centre"]) for each in circles], complex)
        self._radii = np.array([each["radius"] for each in circles])
        walkers = scenario.plant.walkers
        self._routes = [np.array(each["points"]) @ [1, 1j] for each in walkers]
        self._speeds = np.array([each.get("speed", _WALKING_SPEED) for each in walkers])
        self._start_times = np.array([each.get("time", 0.0) for each in walkers])
        self._walked = np.zeros(len(walkers))  # m along each route
        self._waited = np.zeros(len(walkers))  # s
        self.walkers = self._places(self._walked)

    @property
    def circles(self) -> tuple[Array, Array]:
        """The centres and the radii of the round obstacles, and then of the people."""
        radii = np.append(self._radii, np.full(len(self.walkers), WALKER))
        return np.append(self._centres, self.walkers), radii

    def advance(self, time: float, seconds: float, robots: Array) -> None:
        """Let the people walk for ``seconds``, among robots at the points ``robots``."""
        if not len(self.walkers):
            return
        walked = self._walked + np.where(time >= self._start_times, self._speeds * seconds, 0)
        before = np.abs(self.walkers[:, None] - robots)
        after = np.abs(self._places(walked)[:, None] - robots)
        blocked = ((after < before) & (after < WALKER + _WALKER_MARGIN)).any(1)
        self._walked = np.where(blocked, self._walked, walked)
        self._waited = np.where(blocked, self._waited + seconds, 0)
        turning_back = self._waited > _LONGEST_WAIT
        self._speeds[turning_back] *= -1
        self._waited[turning_back] = 0
        self.walkers = self._places(self._walked)

    def clearance(self, points: Array) -> Array:
        """Return each point's distance from the nearest outline, in m."""
        centres, radii = self.circles
        to_circles = np.abs(points[:, None] - centres) - radii
        to_segments = _distances(points, self._segments_near(points))
        return np.hstack([to_circles, to_segments]).min(1, initial=np.inf)

    def _segments_near(self, points: Array) -> Array:
        """Return segments that include each point's nearest. A map has many, so they are cached."""
        if len(self.segments) < _FEW_SEGMENTS:
            return self.segments
        cached = self._cached_points
        if len(points) != len(cached) or np.abs(points - cached).max() > _CACHE_DISTANCE:
            distances = _distances(points, self.segments)
            near = distances <= distances.min(1)[:, None] + 2 * _CACHE_DISTANCE
            self._cached_segments = self.segments[near.any(0)]
            self._cached_points = points
        return self._cached_segments

    def _places(self, walked: Array) -> Array:
        """Return where the people are after walking so many metres."""
        places = np.zeros(len(walked), complex)
        for k, line in enumerate(self._routes):
            there_and_back = np.append(line, line[-2::-1])
            along = np.append(0, np.cumsum(np.abs(np.diff(there_and_back))))
            places[k] = np.interp(walked[k] % max(along[-1], 1e-9), along, there_and_back)
        return places


def _distances(points: Array, segments: Array) -> Array:
    """Return the distance from each point to each segment, ``(points, segments)``."""
    start, end = segments.T
    offsets = points[:, None] - start
    along = end - start
    shares = (offsets * along.conj()).real / np.maximum(np.abs(along) ** 2, 1e-12)
    return np.abs(offsets - shares.clip(0, 1) * along)
