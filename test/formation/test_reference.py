import numpy as np
import pytest

from decomp_lqr_ros.fleet.agent.drive import Drive, PoseDifferentiator, SmoothedDrive
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.reference import Reference

PAIR = np.array([[-2.0, 0.0], [2.0, 0.0]])


def played(reference, seconds):
    states = [reference.states()]
    for _ in range(round(seconds / 0.02)):
        reference.advance(0.02)
        states.append(reference.states())
    return np.array(states)


def check_smooth(states, speed):
    positions, velocities = states[..., :2], states[..., 2:]
    assert np.linalg.norm(velocities, axis=2).max() <= 1.02 * speed
    assert np.abs(np.diff(velocities, axis=0)).max() / 0.02 < 3
    np.testing.assert_allclose(
        np.diff(positions, axis=0) / 0.02, (velocities[1:] + velocities[:-1]) / 2, atol=0.02
    )


def test_a_goal_is_reached_rigidly_and_smoothly_even_if_it_changes_on_the_way():
    reference = Reference(PAIR, None)
    reference.go_to(np.array([-5.0, 0, 0, -1]))
    first = played(reference, 2)
    reference.go_to(np.array([3.0, 1, 0, np.pi / 2]))
    states = np.concatenate([first[:-1], played(reference, 20)])
    check_smooth(states, 1.0)
    np.testing.assert_allclose(np.linalg.norm(states[:, 0, :2] - states[:, 1, :2], axis=1), 4)
    np.testing.assert_allclose(states[-1], [[3, -1, 0, 0], [3, 3, 0, 0]], atol=1e-6)


def test_a_path_that_is_too_fast_is_slowed_and_keeps_its_course_and_its_pause():
    poses = np.array([[0.0, 0, 0, 0], [4, 0, 0, 0], [4, 0, 0, 0], [4, 4, 0, 0]])
    reference = Reference(PAIR, Path(np.array([5.0, 7, 8, 10]), poses))
    assert reference.slowdown > 2
    states = played(reference, 30)
    check_smooth(states, 1.0)
    centre = states[..., :2].mean(1)
    assert (np.abs(centre - [4, 0]).max(1) < 1e-9).sum() * 0.02 > 2
    np.testing.assert_allclose(centre[-1], [4, 4], atol=1e-3)


def test_a_smoothed_drive_follows_a_step_exponentially_and_stops_at_once():
    drive, u, heading = SmoothedDrive(Drive(0, 1), 0.2, 0.02), np.array([[1.0, -2]]), np.zeros(1)
    for step in range(1, 20):
        body, _, applied = drive.command(u, heading)
        np.testing.assert_allclose(body, u * (1 - np.exp(-0.1 * step)))
        np.testing.assert_allclose(applied, u)
    assert not np.hstack(drive.command(0 * u, heading)[::2]).any()


def test_a_differential_drive_gives_its_steered_point_the_velocity_asked_for():
    drive, heading, u = Drive(0.05, 2.84), np.array([0.7]), np.array([[0.1, 0.02]])
    body, turn_rate, applied = drive.command(u, heading)
    axle = np.array([[0, 0, body[0, 0] * np.cos(0.7), body[0, 0] * np.sin(0.7)]])
    np.testing.assert_allclose(drive.steered_point(axle, heading, turn_rate)[:, 2:], u)
    np.testing.assert_allclose(applied, u)
    _, turn_rate, applied = drive.command(np.array([[0.0, 1.0]]), np.zeros(1))
    np.testing.assert_allclose([*turn_rate, *applied[0]], [2.84, 0, 0.142])


def test_a_velocity_from_poses_is_true_at_its_stamp():
    differentiator = PoseDifferentiator()
    for t in np.arange(30) / 100:
        found = differentiator.add(1e9 + t, np.array([t**2, 3 * t]))
    stamp, state = found
    assert state[2:] == pytest.approx([2 * (stamp - 1e9), 3], abs=1e-4)
