"""Sidesteps under a velocity or behind a leader, where no route is known in advance.

The frame is taken to go on as it moves now. Robots step sideways round whatever their slots would
pass within a few metres. A wall or a door is left to the frame, which stops or makes a file.
"""

from dataclasses import dataclass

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
_MOST_DEVIATION = 0.08  # m between the slots' planned and present tracks, for a plan to hold
_INTERVAL = 0.2  # s between two plans, at least
_RESPONSE = 0.1  # s over which the velocity is smoothed where one plan follows another
_RETURNING = 0.3  # of the speed, at which a robot returns to a slot that stands
_OFF_SLOT = 0.005  # m
_AT_REST = 1e-3  # m/s


@dataclass(frozen=True, eq=False)
class FrameMotion:
    """A moving frame with its robots, at one tick.

    Attributes:
        pose: The frame's (x, y, z, heading).
        rate: The pose's derivative by time.
        offsets: All robots' slots in the frame, ``(N, dimensions)``.
        active: The mask of the robots that drive with the fleet.
        limits: The limits of the reference's motion.
        world: The world of the active robots only.
    """

    pose: Array
    rate: Array
    offsets: Array
    active: Array
    limits: MotionLimits
    world: World

    @property
    def speed(self) -> float:
        """A bound on the m/s of the fastest slot."""
        return travel_of(self.rate, radius_of(self.offsets))


class SteppingAside:
    """Plans and plays the robots' sidesteps in a moving frame.

    Attributes:
        displacements: From each robot's slot to its reference, in the world, ``(N, dimensions)``.
        velocities: The displacements' derivatives by time.
        passing: The mask of the robots that are stepping round something.
        metres_left: How far the frame may go before the planned sidesteps end.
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

    def look_ahead(self, frame: FrameMotion) -> None:
        """Plan sidesteps for a ``frame`` that keeps its rate, unless the last plan still holds."""
        world = frame.world
        active = frame.active
        has_obstacles = len(world.walls.points) > 0 or self.passing.any()
        if self._age < _INTERVAL or not has_obstacles or frame.speed < _AT_REST:
            return
        tracks = _tracks(
            frame.pose, frame.rate * (stage_length(world) / frame.speed), frame.offsets
        )
        if self._plan_holds(tracks, world.walls):
            return
        self._walls = world.walls
        self._tracks = tracks
        self._stage = 0.0
        self._age = 0.0

        spare = world.spare(frame.limits.cruise, frame.limits.acceleration)
        space = FreeSpace(world, world.walls.clearance, spare, margin=ROOMY)
        found = _passable(space, tracks[:, active], self.displacements[active])
        self._planned = np.zeros((len(found), *frame.offsets.shape))
        self._planned[:, active] = found
        self.passing = lengths(self._planned).max(0) > _OFF_SLOT
        self.metres_left = stage_length(world) * (len(found) - 1)

    def advance(self, seconds: float, frame: FrameMotion) -> None:
        """Advance the sidesteps by as far as the ``frame`` moves in so many ``seconds``."""
        speed = frame.speed
        self._age += seconds
        self._stage += speed * seconds / stage_length(frame.world)
        self.metres_left -= speed * seconds
        if not (self.passing.any() or self.displacements.any() or self.velocities.any()):
            return
        previous = self.displacements
        if speed > _AT_REST:
            self.displacements = _at_stage(self._planned, self._stage)
        else:
            slots = placed(frame.offsets, frame.pose)
            self._return(
                slots, frame.active, _RETURNING * frame.limits.speed * seconds, frame.world
            )
        change = (self.displacements - previous) / seconds - self.velocities
        self.velocities = self.velocities + min(seconds / _RESPONSE, 1) * change
        self.velocities[np.abs(self.velocities) < _AT_REST / 10] = 0

    def forget(self, robots: Array) -> None:
        """Drop the sidesteps of the marked ``robots``, whose references are being reset."""
        self.displacements = np.where(robots[:, None], 0, self.displacements)
        self._hold()

    def _plan_holds(self, tracks: Array, walls: Walls) -> bool:
        """Whether the last plan is recent, and was made for these walls and slots' ``tracks``."""
        if walls is not self._walls or self._stage >= _OUTDATED:
            return False
        expected = _at_stage(self._tracks, _OUTDATED + self._stage)
        return bool(lengths(tracks[_OUTDATED] - expected).max() < _MOST_DEVIATION)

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


def _at_stage(rows: Array, stage: float) -> Array:
    """The ``rows``, interpolated at a ``stage`` that need not be whole. The last one holds on."""
    row, share = divmod(stage, 1)
    neighbours = np.minimum([int(row), int(row) + 1], len(rows) - 1)
    return np.tensordot([1 - share, share], rows[neighbours], 1)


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

    endless = blocked.copy()  # an obstacle that lasts to the last stage may be a wall
    endless[:-1] = False
    end = stages_before(endless)
    tangents = np.gradient(tracks[..., :2], axis=0)
    across = turned(tangents, np.pi / 2) / lengths(tangents).clip(1e-9)[..., None]
    while end > 1:
        found = sidesteps(space, tracks[:end], first, ends_on_slots=False, across=across[:end])
        if not found.failed.any():
            return found.displacements
        end = stages_before(np.pad(found.failed, ((0, len(tracks) - end), (0, 0))))
    return first[None]
