import numpy as np

from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.shapes import Shape

PAIR = Shape("line", np.array([[-2.0, 0.0], [2.0, 0.0]]))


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
