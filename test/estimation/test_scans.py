"""Scans against closed forms, and the cooperative filter against its own claims."""

import math

import numpy as np
import pytest

from decomp_lqr_ros.estimation.association import SIGHTING, Association
from decomp_lqr_ros.estimation.cooperative import Measurement, OdometryFilter, into_world
from decomp_lqr_ros.estimation.odometry_history import OdometryHistory
from scans import disc, scan_of, view_of


def test_a_ray_shows_an_obstacle_free_space_or_nothing():
    raw = [0.0, np.nan, np.inf, -np.inf, 0.05, 9.0, 1.0, -1.0]
    meant = [np.inf, np.nan, np.inf, 0.12, np.nan, np.inf, 1, np.inf]
    np.testing.assert_array_equal(scan_of(raw).ranges, meant)
    assert scan_of([0.0, 1.0], limits=(0, 100)).ranges.tolist() == [np.inf, 1]
    assert not any([scan_of([1.0]), scan_of([1, 1], first=np.nan), scan_of([1, 1], limits=(0, 0))])
    empty = view_of(scan_of([0.0] * 360))
    assert (len(empty.blobs.centre), empty.depths.min()) == (0, 3.5)


def test_a_wide_invalid_sector_shows_nothing_and_a_narrow_one_is_watched():
    ranges = np.full(360, 2.0)
    ranges[[*range(-30, 30), *range(90, 96), 200]] = np.nan
    view = view_of(scan_of(ranges))
    points = np.exp(1j * np.radians([0, 25, 93, 200, 270]))
    assert view.covers(points).tolist() == [False, False, True, True, True]
    assert view.sees_through(points, 0.01).tolist() == [False, False, False, True, True]


def test_a_wall_that_passes_inside_the_least_range_is_still_there():
    angles = math.tau * np.arange(360) / 360
    ranges = np.where(np.cos(angles) > 0.1, 0.25 / np.cos(angles), 0)
    scan = scan_of(np.where(ranges < 0.3, 0, ranges), limits=(0.3, 8))
    assert scan.ranges[[0, 20, -20, 180]] == pytest.approx(
        [*ranges[[0, 20, -20]], np.inf], abs=0.005
    )


@pytest.mark.parametrize("count, upside_down", [(360, False), (227, True), (1440, False)])
def test_a_disc_is_found_at_its_centre_from_any_mount_and_across_the_seam(count, upside_down):
    angles, turn = math.tau * np.arange(count) / count, 2.0
    c, s = math.cos(turn / 2), math.sin(turn / 2)
    mount = np.array([0.1, -0.05, 0.2, *((c, s, 0, 0) if upside_down else (0, 0, s, c))])
    seen = 1.2 + 0.02j  # in the sensor's frame, where the scan begins and ends
    view = view_of(scan_of(disc(seen, 0.1, angles), mount=mount), 3 + 1j, 0.5)
    on_robot = 0.1 - 0.05j + np.exp(1j * turn) * (seen.conjugate() if upside_down else seen)
    assert view.blobs.centre == pytest.approx([3 + 1j + np.exp(0.5j) * on_robot], abs=0.02)
    assert view.blobs.width == pytest.approx([0.2], abs=0.05)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("now, begin", [(10.25, 10.0), (10.02, 9.8)])
@pytest.mark.parametrize("centre", [2j, -2j, 1.9 + 0.6j, -2])
def test_a_sweep_under_a_turn_is_within_its_blur_in_either_order(centre, now, begin, order):
    times = begin + 0.2 * np.linspace(0, 1, 360)[::order]
    ranges = disc(centre, 0.1, math.tau * np.arange(360) / 360 + (times - 10))
    view = view_of(scan_of(ranges, interval=0.2 / 360), turning=1, now=now)
    assert abs(np.angle(view.blobs.centre / centre)) < 0.1 < view.blur


def started(places, headings=None):
    count = len(places)
    odometry, everyone = OdometryFilter(count), np.ones(count, bool)
    odometry.expect_sightings()
    odometry.odometry_only[:] = True
    odometry.begin(everyone, np.zeros((count, 3)), places, np.zeros(count) + (headings or 0))
    return odometry


def sighting(observer, target, point, origin, place, sigma=0.02):
    return Measurement(
        *(np.array([v]) for v in (observer, target, point, place, origin, sigma, sigma, 0j, 0.0))
    )


def test_sightings_never_say_where_the_fleet_is_as_a_whole():
    places = np.array([0, 1, 1j]) + 5e6  # as in UTM
    odometry = started(places)
    for _ in range(300):
        odometry.correct(
            [sighting(i, j, places[j], places[i], places[j]) for i, j in [(0, 1), (1, 2), (2, 0)]]
        )
    # The mean of three independent errors of 8 cm stays, however often they see each other.
    assert odometry.deviations[0].min() > 0.08 / math.sqrt(3)
    assert odometry.gates(sighting(0, 1, places[1], places[0], places[1]))[1] < 0.0205


def wander(seed):
    """Three robots drive at random on odometry that miscounts. Return the errors and their σ."""
    rng, everyone = np.random.default_rng(seed), np.ones(3, bool)
    counted, counted_heading = np.array([0, 1.5, 1.5j]), np.zeros(3)
    true, heading = counted + rng.normal(0, 0.08, (3, 2)) @ [1, 1j], rng.normal(0, 0.1, 3)
    odometry, miscounts = started(counted), rng.normal(0, 1, (3, 3)) * [0.2, 0.15, 0.03]
    for k in range(120):
        way, turn = np.full(3, 0.03), 0.15 * np.sin(k / 9 + np.arange(3) * 2)
        counted = counted + way * np.exp(1j * (counted_heading + turn / 2))
        counted_heading = counted_heading + turn
        turned = (1 + miscounts[:, 1]) * turn + miscounts[:, 2] * way
        turned += rng.normal(0, np.sqrt(0.015**2 * way + 0.02**2 * abs(turn)))
        true = true + (1 + miscounts[:, 0]) * way * np.exp(1j * (heading + turned / 2))
        true, heading = true + rng.normal(0, 0.015 * 0.03**0.5, (3, 2)) @ [1, 1j], heading + turned
        odometry.predict(everyone, counted, counted_heading, 0.2)
        i, j = k % 3, (k + 1 + k // 3 % 2) % 3
        arm = (true[j] - true[i] + rng.normal(0, 0.02, 2) @ [1, 1j]) * np.exp(-1j * heading[i])
        point = counted[i] + arm * np.exp(1j * counted_heading[i])
        odometry.correct([sighting(i, j, point, counted[i], counted[j])])
    off, (position, shares, _) = into_world(counted, odometry.frames) - true, odometry.deviations
    return np.abs(off) / position, (odometry.miscounts - miscounts) / shares, shares


def test_the_filters_errors_are_as_large_as_it_says_and_it_finds_the_miscounts():
    positions, miscounts, deviations = map(np.array, zip(*map(wander, range(20)), strict=True))
    assert 0.6 < np.mean(positions**2) < 2.5  # of two axes, by the larger one's σ
    assert 0.4 < np.mean(miscounts**2) < 1.6
    assert np.median(deviations[..., :2]) < 0.02


def blobs(robot, origin, points, stamp=0.0):
    return np.array([(robot, stamp, origin, p, 0.02, 0.02, 0) for p in points], SIGHTING)


def standing_at(*places):
    history = OdometryHistory(len(places))
    history.add(0.0, np.array(places, complex), np.zeros(len(places)))
    return history


def test_a_chairs_leg_is_not_taken_for_a_teammate_that_looks_back_from_elsewhere():
    places, leg, there = np.array([0, 1 + 0j]), 0.95 + 0.05j, 1.15 - 0.1j
    association, one, zero = Association(started(places), 0.175), np.array([1]), np.array([0])
    for stamp in (0.0, 0.2):  # the teammate is hidden, and the leg stands where it is expected
        assert association.teammates(blobs(0, 0, [leg], stamp), one, standing_at(*places)) == []
    assert association.teammates(blobs(1, 1, [1 - there], 0.3), zero, standing_at(*places)) == []
    (taken,) = association.teammates(blobs(0, 0, [leg, there], 0.4), one, standing_at(*places))
    assert taken.point == there


def test_a_teammate_with_no_lidar_is_known_by_its_motion():
    association, one = Association(started(np.array([0, 1 + 0j])), 0.175), np.array([1])
    legs, taken = [1.05 - 0.1j, 1.05 + 0.2j], []
    for k, place in enumerate(1 + 0.1j * np.arange(5)):
        taken += association.teammates(blobs(0, 0, legs, 0.5 * k), one, standing_at(0, place))
    assert taken == []
    for k, place in enumerate(1 - 0.1j * np.arange(5), 20):
        seen = blobs(0, 0, [place - 0.15, 1.2 - 0.2j], 0.5 * k)
        taken += association.teammates(seen, one, standing_at(0, place))
    assert [each.point[0] for each in taken] == pytest.approx([0.85 - 0.3j, 0.85 - 0.4j])
