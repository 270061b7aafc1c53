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
    """The rows that the reference is ``committed`` to while the plan is made.

    ``onward`` is the rest of its route past walls, if that still holds. It has this ``shape``,
    whose slots are ``assigned`` to the robots or are still to be given out. Under a velocity or
    behind a leader, the rows are in the moving frame that has the pose ``frame``.
    """

    committed: Keyframes
    onward: Keyframes | None
    shape: Shape
    assigned: bool
    frame: Array | None


@dataclass(frozen=True, eq=False)
class Request:
    """Lead the ``active`` robots from ``start`` to the ``goal``, in any ``new_shape``.

    The others stand at their ``positions``, or are nowhere if those are NaN. Robots that are not
    ``heard`` may have been taken away, and ``members`` may rejoin. Until the fleet has ``formed``
    for the first time, it may stand near the place that it was to hold. A ``step`` reference goes
    to the slots at once. ``names`` and ``radii`` end with those of any leader. Robots that are
    ``blind`` are led, but cannot go. A ``rigid`` shape never gives way. The safety filter keeps
    each robot farther from everything by up to ``doubt`` metres, for its localiser's error.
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
    doubt: float = 0.0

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
        return self.world.spare(self.limits.cruise, self.limits.acceleration) + 2 * self.doubt


@dataclass(frozen=True, eq=False)
class Plan:
    """``legs`` to play in turn, which end in ``shape``. The first begins with the committed rows.

    ``remark`` says what could not be quite as it was asked. A plan with a ``lookout`` does not
    reach the goal: it leads to within sight of that place, where a remembered obstacle stands.
    """

    legs: tuple[FormationTrajectory, ...]
    shape: Shape
    remark: str = ""
    lookout: Array | None = None

    @property
    def end_pose(self) -> Array:
        """The shape's pose at the end."""
        return self.legs[-1].frames.poses[-1]


@dataclass(frozen=True)
class Refusal:
    """There is no plan, ``because`` of this. A ``lasting`` cause does not go away by waiting."""

    because: str
    lasting: bool
