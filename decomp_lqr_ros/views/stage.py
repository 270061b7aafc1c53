"""The space that a scenario plays in, and a camera that shows all of it."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, pose_from
from decomp_lqr_ros.sim.starts import start_positions

_MARGIN = 0.5  # m around the slots and the starts, in which robots probe
_LEAST = 3.0  # m across, or two robots would fill the picture
_DISTANCE = 1.6  # times the extent, which fits it and the text above it into 45° of view
_WIDE = 1.25  # times as much fits across the picture as up it
_PLANAR_PITCH = 1.15  # rad down from level
_SPATIAL_PITCH = 0.6  # rad, which is flatter, to show heights
_YAW = 1.5 * np.pi  # rad, at which the camera looks along y
_TURNED = 0.35  # rad to the side, so that upright lines do not hide each other
_POSES = 200  # of a path, which are enough for its outline


def in_space(points: Array) -> Array:
    """The ``points (..., 2 or 3)`` as ``(..., 3)``, with a z of zero if they have none."""
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], axis=-1)


@dataclass(frozen=True, eq=False)
class Stage:
    """The box from ``low`` to ``high``. In a ``spatial`` one, heights matter."""

    low: Array
    high: Array
    spatial: bool

    @classmethod
    def around(cls, points: Array, spatial: bool) -> "Stage":
        """The stage that holds ``points (k, 3)`` and the floor below them."""
        margin = np.array([_MARGIN, _MARGIN, 0])
        low = np.minimum(points.min(0) - margin, [np.inf, np.inf, 0])
        return cls(low, points.max(0) + margin, spatial)

    @classmethod
    def of(cls, scenario: Scenario, setup: Setup) -> "Stage":
        """The stage that holds every shape at every goal, the path, the starts and the walls."""
        path = setup.path.poses if setup.path else np.zeros((1, 4))
        goals = [entry.goal for entry in setup.schedule if entry.goal is not None]
        poses = np.vstack([path[:: len(path) // _POSES + 1], *goals])
        shapes = [setup.shape, *(entry.shape for entry in setup.schedule if entry.shape)]
        slots = np.vstack([shape.slots for shape in shapes])
        starts = [robot["start"] for robot in setup.robots.each.values() if "start" in robot]
        walls = setup.world.walls

        parts = [placed(slots, pose) for pose in poses]
        parts += [pose_from(start, setup.dimensions)[None, :3] for start in starts]
        parts += [walls.points, walls.fence]
        if scenario.robots.source != "external":
            parts.append(start_positions(scenario, setup))
        points = np.vstack([in_space(part) for part in parts])
        return cls.around(points, spatial=setup.dimensions == 3)

    @property
    def middle(self) -> Array:
        """Where the camera looks."""
        return (self.low + self.high) / 2

    @property
    def extent(self) -> float:
        """The metres that must fit into the picture's height."""
        width, depth, height = self.high - self.low
        return float(max(width / _WIDE, depth, 1.5 * height, _LEAST))

    @property
    def orbit(self) -> tuple[float, float, float]:
        """The camera's distance from the middle, its pitch and its yaw."""
        distance = _DISTANCE * self.extent
        if self.spatial:
            return distance, _SPATIAL_PITCH, _YAW + _TURNED
        return distance, _PLANAR_PITCH, _YAW

    @property
    def camera(self) -> Array:
        """The camera's position."""
        distance, pitch, yaw = self.orbit
        level = np.cos(pitch) * np.array([np.cos(yaw), np.sin(yaw)])
        return self.middle + distance * np.append(level, np.sin(pitch))
