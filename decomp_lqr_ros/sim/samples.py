"""What simulated robots' sensors measure, and its form as the numbers of a report."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.reports import TWIST
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array

# The columns of a report. Each vector has x, y and z, and the quaternion then has w.
POSITION_X = 0
QUATERNION_X = 3
QUATERNION_Z = 5
QUATERNION_W = 6
VELOCITY_X = 7
TURN_RATE = 10


@dataclass(eq=False)
class SensorSample:
    """One measurement of R robots, each in its own frame of reference.

    Attributes:
        stamps: The stamps ``(R,)``, in s.
        position, velocity: Shape ``(R, dimensions)``.
        heading, turn_rate: Shape ``(R,)``.
        sent: The mask of the robots that publish this sample.
    """

    stamps: Array
    position: Array
    heading: Array
    velocity: Array
    turn_rate: Array
    sent: Array

    def numbers(self, in_body: Array | bool) -> Array:
        """Return the pose and twist columns of the reports, with some twists ``in_body`` frames."""
        count, d = self.position.shape
        numbers = np.zeros((count, TWIST.stop))
        numbers[:, POSITION_X : POSITION_X + d] = self.position
        numbers[:, QUATERNION_Z] = np.sin(self.heading / 2)
        numbers[:, QUATERNION_W] = np.cos(self.heading / 2)
        velocity = turned(self.velocity, np.where(in_body, -self.heading, 0))
        numbers[:, VELOCITY_X : VELOCITY_X + d] = velocity
        numbers[:, TURN_RATE] = self.turn_rate
        return numbers
