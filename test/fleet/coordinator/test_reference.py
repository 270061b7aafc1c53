"""The reference itself: rigid, smooth, and within the robots' pace."""

import numpy as np

from flights import formed, pose

PAIR = "agents:=2  shape:=line  spacing:=4  control.max_speed:=1"


def played(flight, seconds):
    states = []
    flight.run(seconds, lambda f: states.append(f.status.guided.reference.states))
    return np.array(states)


def check_smooth(states, speed, corner=slice(0)):
    """Where one plan joins another, the velocity rounds a ``corner`` that the position takes."""
    positions, velocities = states[..., :2], states[..., 2:]
    assert np.linalg.norm(velocities, axis=2).max() <= 1.02 * speed
    assert np.abs(np.diff(velocities, axis=0)).max() / 0.02 < 3
    mismatch = np.diff(positions, axis=0) / 0.02 - (velocities[1:] + velocities[:-1]) / 2
    assert np.abs(np.delete(mismatch, corner, 0)).max() < 0.02
    assert np.abs(0.02 * mismatch.cumsum(0)).max() < 0.05


def test_a_goal_is_reached_rigidly_and_smoothly_even_if_it_changes_on_the_way():
    flight = formed(PAIR)
    flight.commands.go_to(pose(-5, 0, -1))
    first = played(flight, 2)
    flight.commands.go_to(pose(3, 1, np.pi / 2))
    states = np.concatenate([first, played(flight, 12)])
    check_smooth(states, 1.0, corner=slice(120, 175))
    np.testing.assert_allclose(np.linalg.norm(states[:, 0, :2] - states[:, 1, :2], axis=1), 4, 1e-4)
    np.testing.assert_allclose(
        sorted(states[-1].tolist(), key=lambda row: row[1]),
        [[3, -1, 0, 0], [3, 3, 0, 0]],
        atol=1e-6,
    )


def test_a_path_that_is_too_fast_is_slowed_and_keeps_its_course_and_its_pause():
    flight = formed(PAIR)
    flight.commands.follow(
        np.array([pose(0), pose(4), pose(4), pose(4, 4)]), np.array([5.0, 7, 8, 10])
    )
    states = played(flight, 20)
    check_smooth(states, 1.0)
    centre = states[..., :2].mean(1)
    assert (np.abs(centre - [4, 0]).max(1) < 1e-6).sum() * 0.02 > 0.9
    np.testing.assert_allclose(centre[-1], [4, 4], atol=1e-3)
