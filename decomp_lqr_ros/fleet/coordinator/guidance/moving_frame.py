"""The frame that a velocity or a leader carries, and how the robots give way to walls in it."""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.following import LOOK_AHEAD, LeaderFrame
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Drive, Goal
from decomp_lqr_ros.fleet.coordinator.guidance.outline import Outline
from decomp_lqr_ros.fleet.coordinator.guidance.stepping_aside import FrameMotion, SteppingAside
from decomp_lqr_ros.fleet.coordinator.guidance.velocity import DrivenFrame
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.trail import File
from decomp_lqr_ros.formation.trajectory import MotionLimits, radius_of
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class FrameInput:
    """What a moving frame needs for one tick.

    Attributes:
        goal: The active goal, which holds any commanded velocity.
        snapshot: The robots and any leader.
        world: The world of the active robots only.
        limits: The limits of the reference's motion.
        offsets: All references' positions in the frame, ``(N, dimensions)``.
    """

    goal: Goal
    snapshot: Snapshot
    world: World
    limits: MotionLimits
    offsets: Array


class MovingFrame:
    """A frame that follows its ``carrier``. ``aside`` holds the robots' sidesteps in it."""

    def __init__(self, carrier: DrivenFrame | LeaderFrame, slots: Array) -> None:
        self._carrier = carrier
        self.aside = SteppingAside(slots)

    @property
    def pose(self) -> Array:
        """The frame's (x, y, z, heading) in the world."""
        return self._carrier.pose

    @property
    def rate(self) -> Array:
        """The pose's derivative by time."""
        return self._carrier.rate

    @property
    def detail(self) -> str:
        """A status message on why the frame waits or the shape gives way, or empty."""
        return self._carrier.detail

    @property
    def follows_leader(self) -> bool:
        """Whether a leader carries the frame."""
        return isinstance(self._carrier, LeaderFrame)

    @property
    def is_driving(self) -> bool:
        """Whether a velocity carries the frame, and it has not come to rest."""
        return isinstance(self._carrier, DrivenFrame) and not self._carrier.at_rest

    @property
    def file(self) -> File | None:
        """The single file behind the leader, while the shape does not fit between the walls."""
        return self._carrier.file if isinstance(self._carrier, LeaderFrame) else None

    def intended_rate(self, goal: Goal) -> Array:
        """How the pose would change if nothing held it back."""
        if isinstance(self._carrier, LeaderFrame):
            return self._carrier.intended_rate
        return self._carrier.rate_for(_twist_of(goal))

    def giving_way(self, states: Array) -> Array:
        """The references' world ``states`` with their sidesteps, or else those of the file."""
        if self.file:
            return self.file.states
        return states + np.hstack([self.aside.displacements, self.aside.velocities])

    def watch_leader(self, snapshot: Snapshot, slots: Array) -> None:
        """Take in the state of any leader, for a shape with these ``slots``."""
        if isinstance(self._carrier, LeaderFrame):
            self._carrier.watch(snapshot, radius_of(slots))

    def advance_rigidly(self, tick: FrameInput, throttle: float) -> None:
        """Advance a shape that cannot give way, and so stops short of the walls."""
        seconds = tick.snapshot.seconds
        outline = Outline.of_hull(tick.world, tick.offsets[tick.snapshot.active])
        limits = _throttled(tick.limits, throttle)
        if isinstance(self._carrier, DrivenFrame):
            self._carrier.advance(seconds, _twist_of(tick.goal), limits, outline)
        else:
            self._carrier.advance_rigidly(seconds, limits, outline)

    def advance(self, tick: FrameInput, throttle: float, slots: Array, states: Array) -> None:
        """Advance a shape with these ``slots``, whose robots may step aside or form a file.

        Any file starts from the references' present ``states``. A leader ignores the ``throttle``.
        """
        if isinstance(self._carrier, DrivenFrame):
            self._drive(self._carrier, tick, throttle)
        else:
            self._follow(self._carrier, tick, slots, states)
        self.aside.advance(tick.snapshot.seconds, self._motion(tick, self.rate))

    def _drive(self, carrier: DrivenFrame, tick: FrameInput, throttle: float) -> None:
        active = tick.snapshot.active
        aside = self.aside
        aside.look_ahead(self._motion(tick, self.intended_rate(tick.goal)))
        displaced = tick.offsets + turned(aside.displacements, -self.pose[3])
        outline = Outline.of_robots(
            tick.world, displaced[active], aside.passing[active], aside.metres_left
        )
        limits = _throttled(tick.limits, throttle)
        carrier.advance(tick.snapshot.seconds, _twist_of(tick.goal), limits, outline)

    def _follow(self, carrier: LeaderFrame, tick: FrameInput, slots: Array, states: Array) -> None:
        snapshot = tick.snapshot
        active = snapshot.active
        was_in_file = carrier.file is not None
        if not was_in_file:
            self.aside.look_ahead(self._motion(tick, self.rate))
        passing = self.aside.passing[active] & (self.aside.metres_left > LOOK_AHEAD)
        carrier.choose_form(states, snapshot.positions[active], slots[active], passing, tick.world)
        carrier.advance(snapshot.seconds, tick.limits, radius_of(slots))
        if carrier.file and not was_in_file:
            self.aside = SteppingAside(slots)

    def _motion(self, tick: FrameInput, rate: Array) -> FrameMotion:
        return FrameMotion(
            pose=self.pose,
            rate=rate,
            offsets=tick.offsets,
            active=tick.snapshot.active,
            limits=tick.limits,
            world=tick.world,
        )


def _throttled(limits: MotionLimits, throttle: float) -> MotionLimits:
    return replace(limits, speed=throttle * limits.speed)


def _twist_of(goal: Goal) -> Array:
    """The commanded (x, y, z, turn) velocity, which is zero once it has timed out."""
    if isinstance(goal, Drive) and goal.seconds > 0:
        return goal.twist
    return np.zeros(4)
