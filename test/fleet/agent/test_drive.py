"""The stages next to the robot: velocities from poses, and commands from inputs."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.agent.drive import TwistDrive
from decomp_lqr_ros.fleet.agent.velocities import PoseDifferentiator
from decomp_lqr_ros.scenario.profiles import Profiles
from flights import Flight


def drive(words, lag=1e-4, rate=1e6, least=0.0):
    setup = Flight("agents:=1  robots.command:=twist", words).setup
    return TwistDrive(setup, Profiles(np.tile([1 / lag, 1 / lag, rate, least, 0, 0, 0], (1, 3, 1))))


def test_a_smoothed_drive_follows_a_step_exponentially_and_stops_at_once():
    smoothed = drive("robots.smoothing:=0.1999  control.max_speed:=3")
    u = np.array([[1.0, -2]])
    heading = np.zeros(1)
    for step in range(1, 20):
        np.testing.assert_allclose(
            smoothed.command(u, heading, None, None)[:, :2],
            u * (1 - np.exp(-0.1 * step)),
            rtol=1e-4,
        )
        np.testing.assert_allclose(smoothed.applied, u, rtol=1e-3)
    assert not smoothed.command(0 * u, heading, None, None).any()


def test_commands_stay_out_of_the_dead_band_and_meet_a_smaller_speed_on_average():
    sticky = drive("rate:=20", least=0.1)
    sent = np.array(
        [
            sticky.command(np.array([[0.03, 0]]), np.zeros(1), None, np.zeros(1))[0, 0]
            for _ in range(200)
        ]
    )
    assert ((sent == 0) | (np.abs(sent) >= 0.1)).all()
    assert sent.mean() == pytest.approx(0.03, rel=0.1)


def test_a_differential_drive_keeps_within_its_rate_limit_and_its_wheels():
    wheels = drive("robots.drive:=differential  control.max_speed:=0.22", 0.1, 3.0)
    rng = np.random.default_rng(0)
    sent = []
    for u in np.repeat(rng.uniform(-0.3, 0.3, (20, 1, 2)), 25, axis=0):
        sent.append(wheels.command(u, np.zeros(1), None, np.zeros(1))[0])
    speed, sideways, turn = np.abs(sent).T
    assert not sideways.any()
    assert turn.max() > 1
    assert np.abs(np.diff(sent, axis=0)).max() <= 3.0 * 0.02 + 1e-9
    assert (speed + 0.08 * turn).max() < 0.22 * 1.03


def test_a_velocity_from_poses_is_true_at_its_stamp():
    differentiator = PoseDifferentiator()
    for t in np.arange(30) / 100:
        found = differentiator.add(1e9 + t, np.array([t**2, 3 * t]))
    stamp, state = found
    assert state[2:] == pytest.approx([2 * (stamp - 1e9), 3], abs=1e-4)
