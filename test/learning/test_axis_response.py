"""The fit of one axis, on robots whose rate limits act on some changes only."""

import numpy as np
import pytest

from decomp_lqr_ros.learning.axis_fit import fit_axes
from decomp_lqr_ros.learning.axis_record import Record
from decomp_lqr_ros.learning.axis_response import ramped

PERIOD, FINE, DELAY, ROBOTS = 0.05, 0.001, 0.03, 4
STAIRS = np.array([0.17, -0.11, 0.06, -0.03])  # of the top speed
# By pattern, the m/s² of speeding up and of slowing down: forwards, and then backwards.
LIMITS = {
    1: (1, np.inf, 1, np.inf),
    2: (1, np.inf, np.inf, 1),
    3: (1, np.inf, np.inf, np.inf),
}


def calibration(top, holonomic, reach=0.08):
    """Pulses out and back, then small steps that show a dead band, and a rest: ``(K, axes)``."""
    level = np.clip(reach / 0.35, 0.25 * top, (0.9 if holonomic else 0.585) * top)
    pulses = [[1, 0], [-1, 0], [0, 1], [0, -1]] if holonomic else [[1], [-1], [-1], [1]]
    pulses = level * np.repeat(pulses, round(min(reach / level, 0.35) / PERIOD), axis=0)
    stairs = np.outer(np.repeat([*STAIRS, 0], 3), top * np.eye(pulses.shape[1])[0])
    return np.vstack([pulses, stairs])


def driven(commands, limits, lag):
    """One axis's position at the start of each period, from steps of a millisecond."""
    each, late = round(PERIOD / FINE), round(DELAY / FINE)
    target, speed, positions = 0.0, 0.0, [0.0] * (late + 1)
    for command in np.repeat(commands, each).tolist():
        backwards = target < 0 or (target == 0 and command < 0)
        slowing = (command - target) * target < 0
        goal = 0 if command * target < 0 else command
        most = limits[2 * backwards + slowing] * FINE
        target = goal if abs(goal - target) <= most else target + most * np.sign(goal - target)
        speed += (target - speed) * FINE / (lag + FINE)
        positions.append(positions[-1] + speed * FINE)
    return positions[::each][: len(commands)]


def fitted(limits, top, lag, noise, holonomic=False, reach=0.08):
    """The fit of some equal robots, and their scales."""
    commands = calibration(top, holonomic, reach)
    path = np.zeros((len(commands), 3))
    path[:, : commands.shape[1]] = np.transpose([driven(each, limits, lag) for each in commands.T])
    positions = path + np.random.default_rng(0).normal(0, [noise, noise, 0], (ROBOTS, *path.shape))
    times = np.tile(PERIOD * np.arange(len(commands)), (ROBOTS, 1))
    record = Record(
        PERIOD, np.tile(commands, (ROBOTS, 1, 1)), times, positions, np.ones_like(times), False
    )
    levels = np.tile([commands.max(), *np.abs(top * STAIRS)], (ROBOTS, 1))
    fit = fit_axes(record, np.zeros(ROBOTS), levels)
    return fit, np.diagonal(fit.input_gain, axis1=1, axis2=2) / fit.damping[:, None]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        (0, [1.5, 2.5, 2.5, -1.5, -2.5, -2.5]),
        (1, [1.5, 1, -0.5, -1.5, -1, 0.5]),
        (2, [1.5, 1, -2, -2, -2.5, -2.5]),
        (3, [1.5, 1, -2, -2, -1, 0.5]),
    ],
)
def test_a_pattern_limits_its_own_changes_only(pattern, expected):
    r, command = np.array([[1.0, 3, 3, -1, -3, -3], [2, 1, -2, -2, -1, 2]])
    np.testing.assert_allclose(ramped(r, command, 0.5, pattern)[1], expected)
    mixed = ramped(np.tile(r, (2, 1)), command, 0.5, np.array([[0.0], [pattern]]))[1]
    np.testing.assert_allclose(mixed, [ramped(r, command, 0.5)[1], expected])


@pytest.mark.parametrize("lag", [0, 0.2])
@pytest.mark.parametrize(("top", "noise"), [(0.22, 0), (0.22, 0.001), (0.5, 0.002)])
@pytest.mark.parametrize("pattern", [1, 2, 3])
def test_a_one_sided_limit_is_found_with_its_rate_and_the_true_scale(pattern, top, noise, lag):
    fit, scale = fitted(LIMITS[pattern], top, lag, noise)
    np.testing.assert_array_equal(fit.pattern, pattern)
    np.testing.assert_allclose(scale, 1, rtol=0.055)
    np.testing.assert_allclose(fit.rate, 1, rtol=0.2)


# Pulses that only go out and back leave pattern 1's scale open once there is noise.
@pytest.mark.parametrize(("pattern", "noise"), [(1, 0), (2, 0.002), (3, 0.002)])
def test_both_axes_of_a_holonomic_robot_share_a_pattern(pattern, noise):
    fit, scale = fitted(LIMITS[pattern], 0.5, 0.1, noise, holonomic=True)
    np.testing.assert_array_equal(fit.pattern, pattern)
    np.testing.assert_allclose(scale, 1, rtol=0.05)
    np.testing.assert_allclose(fit.rate, 1, rtol=0.2)


@pytest.mark.parametrize("lag", [0, 0.2])
@pytest.mark.parametrize("braking", [2, 3])
def test_a_robot_that_brakes_harder_gets_its_scale_and_is_not_taken_to_stop_at_once(braking, lag):
    fit, scale = fitted((1, braking, 1, braking), 0.5, lag, 0)
    np.testing.assert_array_equal(fit.pattern, 0)
    np.testing.assert_allclose(scale, 1, rtol=0.1)
    np.testing.assert_allclose(fit.rate, 1, rtol=0.25)


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("limit", [1, np.inf])
def test_a_symmetric_robot_gets_no_other_pattern(limit, noise):
    fit, _ = fitted([limit] * 4, 0.5, 0.1, noise)
    np.testing.assert_array_equal(fit.pattern, 0)
