import numpy as np
import pytest

from decomp_lqr_ros.estimation.velocities import PoseDifferentiator


def test_a_velocity_from_poses_is_true_at_its_stamp():
    differentiator = PoseDifferentiator()
    for t in np.arange(30) / 100:
        found = differentiator.add(1e9 + t, np.array([t**2, 3 * t]))
    stamp, state = found
    assert state[2:] == pytest.approx([2 * (stamp - 1e9), 3], abs=1e-4)
