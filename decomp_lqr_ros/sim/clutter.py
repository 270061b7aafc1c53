"""What truly stands and walks on a simulated floor. Points are complex numbers."""

import numpy as np

from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario

WALKER = 0.2
"""A person's radius, in metres."""
_WALKING, _CARE, _PATIENCE = 0.7, 0.35, 3.0  # m/s; m kept from a robot; s until a person turns back
_FEW = 200  # segments
_MOVED = 0.5  # m


class Clutter:
    """``segments (k, 2)`` and circles: the known walls, ``plant.obstacles`` and ``plant.walkers``.

    A walker goes to and fro along its points. It waits for a robot in its way, and then turns back.
    """

    def __init__(self, scenario: Scenario, world: World) -> None:
        entries = (*scenario.obstacles, *scenario.plant.obstacles)
        lines = [np.array(e["points"] + e["points"][:1]) for e in entries if "points" in e]
        lines += [world.walls.fence, *(world.map.boxes()[:, [0, 1, 2, 3, 0]] if world.map else ())]
        ends = [np.column_stack([line[:-1] @ [1, 1j], line[1:] @ [1, 1j]]) for line in lines]
        self.segments = np.concatenate(ends)
        self._near = self.segments
        self._asked = np.zeros(0, complex)
        round_ones = [each for each in entries if "centre" in each]
        self._centres = np.array([complex(*each["centre"]) for each in round_ones], complex)
        self._radii = np.array([each["radius"] for each in round_ones])
        walkers = scenario.plant.walkers
        self._lines = [np.array(each["points"]) @ [1, 1j] for each in walkers]
        self._speeds = np.array([each.get("speed", _WALKING) for each in walkers])
        self._starts = np.array([each.get("time", 0.0) for each in walkers])
        self._walked, self._waited = np.zeros((2, len(walkers)))
        self.walkers = self._places(self._walked)

    @property
    def circles(self) -> tuple[Array, Array]:
        """Their centres and radii."""
        radii = np.append(self._radii, np.full(len(self.walkers), WALKER))
        return np.append(self._centres, self.walkers), radii

    def advance(self, time: float, seconds: float, robots: Array) -> None:
        """Let the people walk."""
        if not len(self.walkers):
            return
        walked = self._walked + self._speeds * seconds * (time >= self._starts)
        now, then = (np.abs(p[:, None] - robots) for p in (self.walkers, self._places(walked)))
        held = ((then < now) & (then < WALKER + _CARE)).any(1)
        self._walked, self._waited = (
            np.where(held, self._walked, walked),
            held * (self._waited + seconds),
        )
        self._speeds[self._waited > _PATIENCE] *= -1
        self._waited[self._waited > _PATIENCE] = 0
        self.walkers = self._places(self._walked)

    def clearance(self, points: Array) -> Array:
        """Each point's distance from the nearest outline."""
        centres, radii = self.circles
        to_circles = np.abs(points[:, None] - centres) - radii
        to_segments = _distances(points, self._segments_near(points))
        return np.hstack([to_circles, to_segments]).min(1, initial=np.inf)

    def _segments_near(self, points: Array) -> Array:
        """At least each point's nearest segment. A map has many, so they are kept for a while."""
        if len(self.segments) < _FEW:
            return self.segments
        if len(points) != len(self._asked) or np.abs(points - self._asked).max() > _MOVED:
            distances = _distances(points, self.segments)
            self._near = self.segments[(distances <= distances.min(1)[:, None] + 2 * _MOVED).any(0)]
            self._asked = points
        return self._near

    def _places(self, walked: Array) -> Array:
        places = np.zeros(len(walked), complex)
        for k, line in enumerate(self._lines):
            there_and_back = np.append(line, line[-2::-1])
            along = np.append(0, np.cumsum(np.abs(np.diff(there_and_back))))
            places[k] = np.interp(walked[k] % max(along[-1], 1e-9), along, there_and_back)
        return places


def _distances(points: Array, segments: Array) -> Array:
    """From each point to each segment."""
    start, end = segments.T
    offsets = points[:, None] - start
    along = end - start
    shares = (offsets * along.conj()).real / np.maximum(np.abs(along) ** 2, 1e-12)
    return np.abs(offsets - shares.clip(0, 1) * along)
