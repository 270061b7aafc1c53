"""What the robots' models imply for guidance, and for a user's control law."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True, eq=False)
class LinearAgents:
    """The robots as a gain sees them, after each kind's own conversion of the input.

    Attributes:
        response: Each robot's input gain and damping.
        limits: The largest length ``(N,)`` of each robot's input.
        coast: The mask of the robots whose input is a force, and not a velocity.
        motion_limits: Each robot's values ``(N, 4)`` for the fields of ``MotionLimits``.
    """

    response: Response
    limits: Array
    coast: Array
    motion_limits: Array

    @classmethod
    def of(cls, setup: Setup, profiles: Profiles, response: Response) -> "LinearAgents":
        """The agents with these calibrated ``profiles`` and this learned ``response``."""
        kinds = setup.kinds(profiles=profiles)
        for kind in kinds:
            kind.adopt(response.part(kind.spec.members))

        def by_robot(values: Callable[[Kind], Array]) -> Array:
            return setup.by_robot({kind: values(kind) for kind in kinds})

        return cls(
            response=Response(
                input_gain=by_robot(lambda kind: kind.response.input_gain),
                damping=by_robot(lambda kind: kind.response.damping),
            ),
            limits=by_robot(lambda kind: kind.limit),
            coast=by_robot(lambda kind: np.full(len(kind.limit), kind.coasts)).astype(bool),
            motion_limits=by_robot(
                lambda kind: np.column_stack([*kind.motion_limits(), kind.steering()])
            ),
        )
