"""The sources of the filter, each against a closed form."""

import numpy as np
import pytest

from decomp_lqr_ros.estimation.frames import PLACE, SHIFT
from decomp_lqr_ros.estimation.localiser import Localiser
from decomp_lqr_ros.estimation.reports import FRAME, SOURCE, VARIANCE, Source, padded_reports
from decomp_lqr_ros.fleet.robot_tracker import RobotTracker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.local_level import LocalLevel
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario


def pose(x, y, heading):
    return [x, y, 0, 0, 0, np.sin(heading / 2), np.cos(heading / 2)]


class Robot:
    def __init__(self, odometry=True):
        self.problems = set()
        state = "odometry" if odometry else "pose"
        setup = resolve(load_scenario(["agents:=[ada]", f"robots.state:={state}"]))
        self.tracker = RobotTracker(setup, setup.everyone, setup.kinds()[0].motion(), self.problems)
        self.sources = self.tracker.sources

    def report(self, now, place, stamp=None, frame=(0, 0, 0), source=Source.STATE, variance=0):
        numbers = padded_reports(np.array([pose(*place)], float))
        numbers[:, FRAME], numbers[:, SOURCE], numbers[:, VARIANCE] = pose(*frame), source, variance
        reports = Readings(np.zeros(1, int), np.array([now if stamp is None else stamp]), numbers)
        self.tracker.advance(now, np.zeros((1, 3)), 1, 0.0)
        return self.tracker.observe(reports, np.zeros(1, bool), None).poses


def test_a_jump_of_the_frame_moves_the_pose_and_is_summed_apart():
    robot = Robot()
    robot.report(1.0, (2, 0, 0))
    (values,) = robot.report(1.1, (2.05, 0, 0), frame=(0, 1, np.pi / 2)).values
    np.testing.assert_allclose(values[PLACE], [0, 3.05, 0, np.pi / 2], atol=1e-12)
    np.testing.assert_allclose(values[PLACE] - values[SHIFT], [2.05, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize(("variance", "error"), [(0.04, 0.2), (0, 0), (-1, 0), (1e6, 0)])
def test_a_covariance_counts_unless_it_stands_for_unknown(variance, error):
    robot = Robot()
    robot.report(1.0, (0, 0, 0), variance=variance)
    assert robot.sources.stated[0] == pytest.approx(error)


def test_a_latched_pose_of_long_ago_places_the_odometry():
    robot = Robot(odometry=False)
    robot.report(100.0, (3, 4, np.pi / 2), stamp=7.0)
    for k in range(1, 21):
        poses = robot.report(100 + k / 20, (1 + max(k - 10, 0) / 100, 0, 0), source=Source.ODOMETRY)
    np.testing.assert_allclose(poses.values[0, PLACE], [3, 4.1, 0, np.pi / 2], atol=1e-12)
    assert not robot.problems


def test_fast_poses_are_never_replaced_by_odometry():
    robot = Robot(odometry=False)
    for now in np.arange(1, 3, 0.02):
        robot.report(now, (1, 1, 0))
        assert not len(robot.report(now, (0, 0, 0), source=Source.ODOMETRY).agents)


@pytest.mark.parametrize(("interval", "silence"), [(0.02, 0.5), (1.0, 2.5)])
def test_a_sensor_is_lost_by_its_own_rate(interval, silence):
    robot = Robot()
    for now in interval * np.arange(1, 6):
        robot.report(now, (0, 0, 0))
    assert robot.sources.intake.is_reporting(now + 0.95 * silence)[0]
    assert not robot.sources.intake.is_reporting(now + 1.05 * silence)[0]


@pytest.mark.parametrize("early", [-1, 1])
def test_stamps_and_a_clock_that_go_back_a_tick_apart_are_no_step(early):
    robot = Robot()
    for tick in range(400, 420):
        now, stamp = (0.05 * (tick - 400 * (tick >= at)) for at in (410, 410 + early))
        if tick == 410:
            robot.sources.follow_clock(-0.05 * 400)
        poses = robot.report(now, (0, 0, 0), stamp)
    assert poses.stamps == pytest.approx([now])
    assert not robot.problems


@pytest.mark.parametrize(("noise", "drift", "within"), [(0.05, 0.0, 0.025), (0.0, 0.1, 0.012)])
def test_noisy_poses_are_averaged_and_exact_ones_are_followed(noise, drift, within):
    localiser, rng, shift, errors = Localiser(), np.random.default_rng(0), np.zeros(4), []
    for time in np.arange(0.2, 60, 0.2):
        true = np.array([0.2 * time, 0, 0, 0])
        localiser.add_pose(time, true + noise * rng.normal(size=4) * [1, 1, 0, 0])
        shift += localiser.correction(np.array([time]), (1 + drift) * true[None], shift)
        errors.append(((1 + drift) * true + shift - true)[:2])
    assert np.sqrt(np.mean(np.square(errors[100:]))) < within
    assert localiser.error == pytest.approx(noise, abs=0.025)


def test_a_random_walk_with_noise_and_a_jump_is_measured_and_whitened():
    rng = np.random.default_rng(0)
    errors = 0.006 * rng.normal(size=(900, 2)).cumsum(0) + 0.01 * rng.normal(size=(900, 2))
    errors[300:] += 0.2
    level = LocalLevel.of(errors)
    assert np.sqrt([level.walk, level.white]) == pytest.approx([0.006, 0.01], rel=0.2)
    assert np.flatnonzero(level.breaks).tolist() == [300]
    white = np.delete(level.whitening() @ errors, [0, 300], axis=0)[:, 0]
    assert abs(np.corrcoef(white[1:], white[:-1])[0, 1]) < 0.1
