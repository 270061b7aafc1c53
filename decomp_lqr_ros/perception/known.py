"""What is known of a robot's surroundings when a scan is taken. Points are complex numbers."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.scan import View, distances_to, planar
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array

PERSON = 0.7
"""Metres of width, up to which a blob may be somebody who walks. A wider one is a surface."""
VACANT = 0.25
"""Metres around a teammate in which a scan shows nothing, if that teammate is missing."""

_SLIMMEST = 0.07  # m: a lidar's housing, which may be all that is seen of a robot
_SURE_RAYS = 2  # that must meet a thing, for a scan to be sure to show it
_SURE_RANGE = 2.5  # m, within which dark or slanting surfaces still return
_SURE_REACH = 0.7  # of the sensor's largest range, likewise
_CLEAR_OF_NEAREST = 0.1  # m beyond the sensor's least range, from which a thing is sure to show
_LEAST_RADIUS = 0.1  # m, where the safe distance is less than any real robot


@dataclass(frozen=True, eq=False)
class Teammates:
    """The K other robots, at the time of a scan.

    Attributes:
        robots: ``(K,)`` indices in the fleet.
        places: ``(K,)`` positions in the world, in m.
        radii: ``(K,)`` radii, in m.
        margins: ``(K,)`` uncertainties of the positions, in m.
        healthy: ``(K,)`` mask of the robots whose poses are valid. The others may be anywhere.
    """

    robots: Array
    places: Array
    radii: Array
    margins: Array
    healthy: Array

    @property
    def sizes(self) -> Array:
        """The radii within which a return may be of each robot."""
        return np.maximum(self.radii, _LEAST_RADIUS)

    def explain(self, points: Array, times: float = 1.0) -> Array:
        """Return the mask of the ``points`` that lie on a teammate, enlarged so many ``times``."""
        reach = times * self.sizes + np.minimum(self.margins, self.sizes)
        return (np.abs(points[..., None] - self.places) <= reach).any(-1)

    def unseen_in(self, view: View) -> Array:
        """Return the mask ``(K,)`` of teammates that must show, yet whose places rays pass."""
        near = np.abs(self.places - view.origin) * view.scan.step * _SURE_RAYS < _SLIMMEST
        passed = view.sees_through(self.places, _LEAST_RADIUS)
        return self.healthy & near & passed & in_plain_view(view, self.places)

    def missing_from(self, view: View) -> Array:
        """Return the indices of the robots whose places are in plain view, and vacant."""
        vacant = distances_to(self.places, view.points) > VACANT + self.sizes
        return self.robots[vacant & self.unseen_in(view)]


@dataclass(frozen=True, eq=False)
class Known:
    """What a scan can be compared with.

    Attributes:
        teammates: The other robots.
        walls: The map's walls.
        cells: The centres of the cells that the fleet's lidars have found occupied.
        shift: The sum of the corrections of the robot's own position, which are no motion, in m.
        turn: The same for its heading, in rad.
        error: The standard deviation of its localiser, in m.
        located: Whether its pose is valid, and the teammates' places are up to date.
    """

    teammates: Teammates
    walls: Walls
    cells: Array
    shift: complex
    turn: float
    error: float
    located: bool

    def has_wall_in(self, view: View) -> bool:
        """Whether a wall of the map is in plain view. An arena's sides may be only chalk."""
        if not len(self.walls.points):
            return False
        normals, distances = self.walls.planes(planar(np.array([view.origin])))
        nearest = planar(np.array(view.origin)) - normals[0] * distances[0, :, None]
        nearest = nearest[np.abs(self.walls.inside_arena(nearest)) > _CLEAR_OF_NEAREST]
        return bool(in_plain_view(view, nearest @ [1, 1j]).any())


def in_plain_view(view: View, points: Array, within: float = _SURE_RANGE) -> Array:
    """Return the mask of ``points`` in a watched direction, in range and ``within`` so many m."""
    scan = view.scan
    distances = np.abs(points - view.origin)
    farthest = min(within, _SURE_REACH * scan.reach)
    in_range = (distances > scan.nearest + _CLEAR_OF_NEAREST) & (distances < farthest)
    return in_range & view.covers(points)
