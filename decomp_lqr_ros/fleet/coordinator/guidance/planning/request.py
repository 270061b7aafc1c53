"""What the planner is given, and what it gives."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.goals import Goal
from decomp_lqr_ros.formation.keyframes import Keyframes
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.trajectory import FormationTrajectory, MotionLimits
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class Start:
    """The state of the reference from which a plan must begin.

    Attributes:
        committed: The rows that the reference goes on with while the plan is made.
        onward: The rest of its route past walls, if that still holds.
        shape: The present shape.
        assigned: Whether the shape's slots are in the order of the robots.
        frame: The pose of the moving frame that the rows are in, or None for the world's.
    """

    committed: Keyframes
    onward: Keyframes | None
    shape: Shape
    assigned: bool
    frame: Array | None


@dataclass(frozen=True, eq=False)
class Request:
    """All that the planner knows. Masks and positions have a row for each robot.

    Attributes:
        start: Where the plan must begin.
        goal: Where it is to lead.
        new_shape: The shape to change to, if any.
        world: The walls and obstacles.
        positions: Where the robots are, or NaN. Those that are not active are obstacles there.
        active: The robots to plan for.
        heard: The robots that report. Any other may have been taken away.
        members: The robots that take part, and so may rejoin.
        blind: Active robots that cannot move, since their lidars do not show what is ahead.
        limits: The limits of the reference's motion.
        names: The robots' names, and then any leader's.
        radii: The robots' radii in metres, and then any leader's.
        formed: Whether the fleet has formed before. If not, it may form near the goal.
        step: Whether the reference jumps to the slots at once.
        rigid: Whether the shape must never give way.
        pose_margin: The metres that the safety filter adds for a typical robot's pose error.
    """

    start: Start
    goal: Goal
    new_shape: Shape | None
    world: World
    positions: Array
    active: Array
    heard: Array
    members: Array
    blind: Array
    limits: MotionLimits
    names: tuple[str, ...]
    radii: Array
    formed: bool = True
    step: bool = False
    rigid: bool = False
    pose_margin: float = 0.0

    @property
    def standing(self) -> Array:
        """The robots that are not led, and are in the way."""
        return ~self.active & np.isfinite(self.positions[:, 0])

    @property
    def keeps_slots(self) -> bool:
        """Whether each robot keeps the slot that it has. A blind one must get the nearest."""
        return self.start.assigned and not self.blind.any()

    @property
    def spare(self) -> float:
        """The metres that references keep between two robots where they can."""
        return self.world.spare(self.limits.cruise, self.limits.acceleration) + 2 * self.pose_margin


@dataclass(frozen=True, eq=False)
class Plan:
    """The planner's result.

    Attributes:
        legs: The trajectories to play in turn. The first begins with the committed rows.
        shape: The shape at the end, with its slots in the order of the robots.
        remark: What could not be quite as it was asked, or empty.
        to_inspect: The position of a remembered obstacle that blocks the route, if any. The plan
            then ends where the lidars can see whether it is still there, and not at the goal.
    """

    legs: tuple[FormationTrajectory, ...]
    shape: Shape
    remark: str = ""
    to_inspect: Array | None = None

    @property
    def end_pose(self) -> Array:
        """The shape's pose at the end."""
        return self.legs[-1].frames.poses[-1]


@dataclass(frozen=True)
class Refusal:
    """The ``reason`` why there is no plan. A ``permanent`` one does not go away by waiting."""

    reason: str
    permanent: bool
