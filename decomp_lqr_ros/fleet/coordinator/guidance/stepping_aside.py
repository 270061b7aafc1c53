"""Sidesteps under a velocity or behind a leader, where no route is known in advance.

The frame is taken to go on as it moves now. Robots step sideways round whatever their slots would
pass within a few metres. A wall or a door is left to the frame, which stops or makes a file.
"""

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.sidesteps import FreeSpace, sidesteps, stage_length
from decomp_lqr_ros.formation.trajectory import MotionLimits, radius_of, travel_of
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_STAGES = 32  # that are looked ahead, which is some 4.5 m
_BEFORE = 2  # stages short of what cannot be passed, at which a plan ends
_OUTDATED = 6  # stages, after which a plan is made anew
_STRAYED = 0.08  # m between where slots were to be that much later, and where they are to be now
_INTERVAL = 0.2  # s between two plans, at least
_RESPONSE = 0.1  # s over which the velocity is smoothed where one plan follows another
_RETURNING = 0.3  # of the speed, at which a robot returns to a slot that stands
_OFF_SLOT = 0.005  # m
_AT_REST = 1e-3  # m/s


class SteppingAside:
    """The robots' ``displacements`` from their slots in the world, and their ``velocities``.

    Those that are ``passing`` something keep clear of it for the next ``metres_left``. Calls take
    the world of the ``active`` robots.
    """

    def __init__(self, slots: Array) -> None:
        self.displacements = np.zeros_like(slots)
        self.velocities = np.zeros_like(slots)
        self.passing = np.zeros(len(slots), bool)
        self.metres_left = np.inf
        self._planned = self.displacements[None]
        self._tracks = np.full((_STAGES, *slots.shape), np.inf)
        self._walls: Walls | None = None
        self._stage = 0.0
        self._age = np.inf

    @property
    def in_shape(self) -> bool:
        """Whether every robot is on its slot."""
        return bool(np.abs(self.displacements).max() < _OFF_SLOT)

    def look_ahead(
        self,
        pose: Array,
        rate: Array,
        offsets: Array,
        active: Array,
        limits: MotionLimits,
        world: World,
    ) -> None:
        """Plan for a frame at ``pose`` that is to move at ``rate``, unless the last plan holds."""
        speed = travel_of(rate, radius_of(offsets))
        if (
            self._age < _INTERVAL
            or speed < _AT_REST
            or not (len(world.walls.points) or self.passing.any())
        ):
            return
        tracks = _tracks(pose, rate * (stage_length(world) / speed), offsets)
        if world.walls is self._walls and self._stage < _OUTDATED:
            row, share = divmod(_OUTDATED + self._stage, 1)
            planned = np.tensordot([1 - share, share], self._tracks[int(row) : int(row) + 2], 1)
            if lengths(tracks[_OUTDATED] - planned).max() < _STRAYED:
                return
        self._walls = world.walls
        self._tracks = tracks
        self._stage = 0.0
        self._age = 0.0
        spare = world.spare(limits.cruise, limits.acceleration)
        space = FreeSpace(world, world.walls.clearance, spare, ROOMY)
        found = _passable(space, tracks[:, active], self.displacements[active])
        self._planned = np.zeros((len(found), *offsets.shape))
        self._planned[:, active] = found
        self.passing = lengths(self._planned).max(0) > _OFF_SLOT
        self.metres_left = stage_length(world) * (len(found) - 1)

    def advance(
        self,
        seconds: float,
        pose: Array,
        rate: Array,
        offsets: Array,
        active: Array,
        limits: MotionLimits,
        world: World,
    ) -> None:
        """Move on with a frame that is at ``pose``, and moves at ``rate``."""
        self._age += seconds
        speed = travel_of(rate, radius_of(offsets))
        self._stage += speed * seconds / stage_length(world)
        self.metres_left -= speed * seconds
        if not (self.passing.any() or self.displacements.any() or self.velocities.any()):
            return
        before = self.displacements
        if speed > _AT_REST:
            row, share = divmod(self._stage, 1)
            rows = np.minimum([int(row), int(row) + 1], len(self._planned) - 1)
            self.displacements = np.tensordot([1 - share, share], self._planned[rows], 1)
        else:
            self._return(placed(offsets, pose), active, _RETURNING * limits.speed * seconds, world)
        change = (self.displacements - before) / seconds - self.velocities
        self.velocities = self.velocities + min(seconds / _RESPONSE, 1) * change
        self.velocities[np.abs(self.velocities) < _AT_REST / 10] = 0

    def forget(self, robots: Array) -> None:
        """These robots' references begin anew, from where the robots are."""
        self.displacements = np.where(robots[:, None], 0, self.displacements)
        self._hold()

    def _return(self, slots: Array, active: Array, metres: float, world: World) -> None:
        """While the frame stands, a robot goes back to its slot if that has become free."""
        shares = np.linspace(0, 1, 8)[:, None, None]
        room = world.walls.clearance(slots + shares * self.displacements).min(0)
        free = lengths(self.displacements) > 0
        free[active] &= room[active] > world.keep + ROOMY
        if free.any():
            steps = np.where(free[:, None], limited(self.displacements, metres), 0)
            self.displacements = self.displacements - steps
            self._hold()

    def _hold(self) -> None:
        """Keep the displacements as they are, until there is a new plan."""
        self._planned = self.displacements[None]
        self._walls = None


def _tracks(pose: Array, step: Array, offsets: Array) -> Array:
    """The slots at each stage, for a frame that keeps the twist which makes its first ``step``."""
    turns = step[3] * np.arange(_STAGES)
    steps = turned(np.tile(step, (_STAGES, 1)), turns + step[3] / 2)
    poses = pose + np.cumsum(steps, axis=0) - steps
    return placed(np.broadcast_to(offsets, (_STAGES, *offsets.shape)), poses[:, None])


def _passable(space: FreeSpace, tracks: Array, first: Array) -> Array:
    """The displacements from ``first`` on, up to whatever some robot cannot step round."""
    room = space.clearance(tracks)
    begins = space.clearance(tracks[0] + first)
    blocked = room < np.minimum(space.world.keep + ROOMY, begins - _OFF_SLOT)
    along_tracks = np.array([[0, 1, 0]] * 3)
    obstacles = ndimage.label(blocked, along_tracks)[0]

    def stages_before(trouble: Array) -> int:
        """The stages before the first obstacle with which some robot has ``trouble``."""
        whole = trouble | np.isin(obstacles, obstacles[trouble & blocked])
        return int(np.flatnonzero(whole.any(1)).min(initial=len(tracks) + _BEFORE)) - _BEFORE

    endless = blocked.copy()
    endless[:-1] = False
    end = stages_before(endless)
    tangents = np.gradient(tracks[..., :2], axis=0)
    across = turned(tangents, np.pi / 2) / lengths(tangents).clip(1e-9)[..., None]
    while end > 1:
        found = sidesteps(space, tracks[:end], first, False, across[:end])
        if not found.failed.any():
            return found.displacements
        end = stages_before(np.pad(found.failed, ((0, len(tracks) - end), (0, 0))))
    return first[None]
