"""One robot's lidar on made-up drives, with the ray caster that shares no code with the package."""

import cmath
import math

import numpy as np
import pytest

from decomp_lqr_ros.estimation.scan import Scan, View
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.perception.known import Known, Teammates
from decomp_lqr_ros.perception.lidar import Fault, Lidar
from decomp_lqr_ros.perception.mount_check import Trust
from ray_caster import DRIVERS, Floor, box

OPEN = np.tile([-np.inf, np.inf], (2, 1))
ROOM = [*box(5, 4, 0.7 + 0.4j), *box(0.5, 0.4, 1.6 - 0.9j, 0.3)]


class Drive:
    """The robot is the first on a ``floor``. What the fleet knows of it is true."""

    def __init__(self, floor, radius=0.15, mapped=()):
        self.floor = floor
        self.lidar = Lidar(radius)
        self.cells = np.zeros(0, complex)
        self.time = 0.0
        self.spoil = lambda ranges: ranges
        self._rng = np.random.default_rng(1)
        lines = [np.array([[a.real, a.imag], [b.real, b.imag]]) for a, b in mapped]
        self._walls = World(OPEN, lines, None, np.array([radius])).walls

    def go(self, scans, step=0.0, turn=0.0):
        """Make so many scans at 5 Hz, each after a ``step`` ahead and a ``turn``."""
        for _ in range(scans):
            position, heading = self.floor.robots[0]
            self.floor.robots[0] = (position + cmath.rect(step, heading), heading + turn)
            self.time += 0.2
            self._scan()
        return self

    def _scan(self):
        angles, ranges, limits = self.floor.scan(0, self._rng)
        scan = Scan.of(0, self.time, angles, self.spoil(ranges), limits, 0.0, IDENTITY)
        places = np.array([place for place, _ in self.floor.robots[1:]], complex)
        zeros = np.zeros(len(places))
        teammates = Teammates(np.arange(len(places)) + 1, places, zeros + 0.15, zeros, zeros == 0)
        known = Known(teammates, self._walls, self.cells, shift=0j, turn=0, error=0, located=True)
        self.lidar.note_arrival(self.time, timely=True)
        view = self.lidar.screen(View(scan, self.time, *self.floor.robots[0]))
        if seen := self.lidar.see(view, known):
            self.cells = np.union1d(np.setdiff1d(self.cells, seen.gone), seen.found)

    def bend(self):
        return self.go(10, 0.05, 0.1).go(10, 0.05, -0.1)

    @property
    def nearest(self):
        """The distance to the nearest point that the robot keeps clear of."""
        away = np.abs(self.lidar.near_field.points - self.floor.robots[0][0])
        return np.fmin.reduce(away, initial=np.inf)

    @property
    def depths(self):
        view = self.lidar.view_at(self.time)
        return self.lidar.free_space.depths(view, self.time, self.floor.robots[0][0])


def floor(**more):
    return Floor([(0j, 0.0)], **({"walls": ROOM} | more))


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_sound_lidar_earns_trust_by_motion_and_not_before(driver):
    drive = Drive(floor(driver=driver)).go(15)
    assert (drive.lidar.check.trust, len(drive.cells)) == (Trust.UNPROVEN, 0)
    assert drive.bend().lidar.check.believed
    assert not (drive.lidar.fault or drive.lidar.sectors.dead.any())


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    "upside_down, degrees", [(True, 0), (True, 180), (True, 70), (False, 180), (False, -40)]
)
def test_a_wrong_mount_is_set_aside_with_the_evidence(upside_down, degrees, later):
    drive = Drive(floor())
    known = drive.bend().go(10).cells if later else drive.cells
    drive.floor.upside_down = upside_down
    drive.floor.mount = (0j, math.radians(degrees))
    assert drive.bend().go(20, -0.05).lidar.fault is Fault.SET_ASIDE
    assert ("mirrored" in drive.lidar.check.evidence) == upside_down
    assert len(np.setdiff1d(drive.cells, known)) == 0
    assert not drive.depths.any()


def test_the_map_shows_a_wrong_mount_before_the_robot_moves():
    drive = Drive(floor(mount=(0j, math.pi / 2)), mapped=ROOM).go(20)
    assert "turned about 90° to the left" in drive.lidar.check.evidence
    assert not Drive(floor(), mapped=ROOM).go(20).lidar.fault
    assert not Drive(floor(), mapped=box(1, 1, 1j)).go(20).lidar.fault  # a zone that is only chalk


def test_another_robots_scan_is_set_aside_and_a_retry_tests_it_anew():
    drive = Drive(floor())
    elsewhere = Floor([(1 + 1j, 2.0)], ROOM)
    rng = np.random.default_rng(0)
    drive.spoil = lambda _: elsewhere.scan(0, rng)[1]
    assert "does not stand still" in drive.bend().lidar.check.evidence
    drive.spoil = lambda ranges: ranges
    drive.lidar.retry()
    assert drive.go(4, 0, 0.4).bend().lidar.check.believed


@pytest.mark.parametrize("nothing", [0.0, np.inf, np.nan])
def test_an_empty_scan_shows_nothing_where_something_must_show(nothing):
    alone = Drive(Floor([(0j, 0.0)]))
    accompanied = Drive(Floor([(0j, 0.0), (1j, 0.0)]))
    mapped = Drive(floor(), mapped=ROOM)
    failing = Drive(floor()).go(3)
    for drive in (alone, accompanied, mapped, failing):
        drive.spoil = lambda ranges: np.full_like(ranges, nothing)
        assert drive.go(20).depths.any() == (drive is alone and not np.isnan(nothing))


def test_a_sector_that_has_gone_dead_shows_nothing_until_it_has_a_return():
    drive = Drive(floor()).go(5)
    drive.spoil = lambda ranges: np.where(np.abs(np.arange(360) - 270) < 30, 0, ranges)
    assert drive.go(20).depths[[0, 24]].tolist() == [pytest.approx(3.325), 0]
    drive.spoil = lambda ranges: ranges
    assert drive.go(1).depths.min() > 3
    drive.spoil = lambda ranges: np.where(np.abs(np.arange(360) - 270) < 30, 0, ranges)
    assert drive.go(5).go(8, 0, -0.1).lidar.sectors.confirmed


def test_what_is_known_in_a_masked_sector_is_not_forgotten_and_elsewhere_it_is():
    drive = Drive(floor(posts=[(1.8 + 0.4j, 0.1), (1 + 1.5j, 0.1)])).bend()
    drive.floor.posts = []
    drive.spoil = lambda ranges: np.where(np.abs(np.arange(360) - 180) > 140, np.nan, ranges)
    cells = drive.go(10).cells
    assert np.abs(cells - (1.8 + 0.4j)).min() < 0.15 < 0.3 < np.abs(cells - (1 + 1.5j)).min()


def test_stray_returns_and_a_person_who_walks_by_make_no_obstacle():
    drive = Drive(floor()).bend()
    known = drive.go(10).cells
    rng = np.random.default_rng(0)

    def with_strays(ranges):
        ranges[rng.integers(360, size=10)] = rng.uniform(0.12, 3.5, 10)
        return ranges

    drive.spoil = with_strays
    startled = sum(drive.go(1).nearest < 0.5 for _ in range(100))
    for y in np.arange(-0.3, 2, 0.1):
        drive.floor.posts = [(complex(-0.5, y), 0.2)]
        drive.go(1)
    assert startled < 8
    new = np.setdiff1d(drive.cells, known)
    assert all(np.abs(known - cell).min() < 0.15 for cell in new)


def test_a_thin_leg_is_no_stray():
    assert Drive(floor(posts=[(0.6, 0.006)])).go(2).nearest == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_the_body_is_what_stays_fixed_and_a_leg_within_the_radius_is_not(from_the_start):
    drive = Drive(floor(), radius=0.5).go(0 if from_the_start else 5)
    posts = np.isin(np.arange(360) % 90, range(43, 48))
    drive.spoil = lambda ranges: np.where(posts, 0.2, ranges)
    assert drive.go(1 if from_the_start else 10, 0, 0.2).nearest > 0.8
    position, heading = drive.go(4).floor.robots[0]
    drive.floor.posts = [(position + cmath.rect(0.32, heading), 0.02)]
    assert drive.go(20).nearest == pytest.approx(0.3, abs=0.03)
    assert drive.depths.min() > 2


def test_a_leg_that_stood_close_from_the_start_shows_within_centimetres():
    drive = Drive(floor(posts=[(0.32, 0.02)]), radius=0.5).go(5)
    assert drive.go(3, 0.02).nearest == pytest.approx(0.24, abs=0.03)


def test_a_post_that_passes_inside_the_least_range_is_kept_clear_of():
    drive = Drive(Floor([(0j, 0.0), (1j, 0.0)], posts=[(0.6, 0.02)]))
    drive.floor.scan = lambda k, rng, scan=drive.floor.scan: (*scan(k, rng)[:2], (0.3, 3.5))
    drive.spoil = lambda ranges: np.where(ranges < 0.3, 0, ranges)
    assert drive.go(8, 0.05).go(30).nearest == pytest.approx(0.18, abs=0.03)


def as_ld19(ranges):
    return np.where(np.isinf(ranges), np.nan, ranges)


def test_nan_is_free_space_on_an_open_floor_and_where_a_sector_has_had_returns():
    on_open_floor = Drive(Floor([(0j, 0.0), (1j, 0.0)]))
    in_corridor = Drive(floor(walls=box(60, 2)))
    for drive in (on_open_floor, in_corridor):
        drive.spoil = as_ld19
    assert on_open_floor.go(3).depths.min() > 3
    assert in_corridor.go(3).depths[0] == 0
    assert in_corridor.go(6, 0, 0.1).go(6, 0, -0.1).depths.min() > 3


@pytest.mark.parametrize("later", [False, True])
def test_nan_shows_nothing_where_the_scan_is_cropped(later):
    drive = Drive(floor(walls=[(1.5 - 9j, 1.5 - 0.5j), (1.5 + 0.5j, 1.5 + 9j), (-3 - 9j, -3 + 9j)]))
    drive.spoil = as_ld19
    drive.go(5 if later else 0)
    drive.spoil = lambda ranges: np.where(
        np.abs(np.arange(360) - 180) < 90, np.nan, as_ld19(ranges)
    )
    assert drive.go(20).depths[16] == 0


def test_one_stuck_return_does_not_make_an_empty_scan_valid():
    drive = Drive(Floor([(0j, 0.0), (1j, 0.0)], posts=[(0.6, 0.15)])).go(5)
    drive.spoil = lambda ranges: np.where(np.arange(360) == 180, 2 + 1e-3 * drive.time, np.inf)
    assert not drive.go(20).depths.any()


def test_the_body_outlasts_a_lidar_that_spins_up_or_drops_out():
    drive = Drive(floor())
    posts = np.isin(np.arange(360) % 90, range(43, 48))
    for _ in range(2):
        drive.spoil = np.zeros_like
        drive.go(5).spoil = lambda ranges: np.where(posts, 0.2, ranges)
        assert drive.go(4).nearest > 0.8


def test_a_teammate_behind_a_post_does_not_blind_the_robot():
    drive = Drive(Floor([(0j, 0.0), (cmath.rect(1.2, math.pi / 4), 0.0)], body=0.035))
    rng = np.random.default_rng(0)
    post = np.abs(np.arange(360) - 45) < 3
    drive.spoil = lambda ranges: np.where(post, rng.normal(0.2, 0.005), ranges)
    assert drive.go(20).depths.min() > 3


def test_a_door_that_opens_is_not_blamed_on_the_lidar():
    beside = [(1.5 - 3j, 1.5 - 0.45j), (1.5 + 0.45j, 1.5 + 3j)]
    drive = Drive(floor(walls=[*beside, (1.5 - 0.45j, 1.5 + 0.45j)])).go(5)
    drive.floor.walls = beside
    assert not drive.go(10).lidar.sectors.confirmed
    assert not drive.go(8, 0, 0.1).lidar.sectors.confirmed
    assert drive.depths.min() > 3
