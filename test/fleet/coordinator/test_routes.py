"""The formation stays in the room, and finds its way past walls."""

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.bench.worlds import cross
from decomp_lqr_ros.formation.grid import Grid
from flights import Flight, holding

WHEELS = "agents:=4  spacing:=0.8  rate:=20  robots.command:=twist  robots.drive:=differential"
WHEELS += "  control.max_speed:=0.6"
FORCES = "agents:=4  spacing:=0.8  rate:=20"
ROOMS = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,0.4]]}, {points: [[2,1.3],[2,2]]}]"


class Walled(Flight):
    """Keeps the least distance of any robot from any wall."""

    nearest = np.inf

    def step(self):
        status = self.coordinator.status
        walls = (status.world.whole if status else self.setup.world).walls
        self.nearest = min(self.nearest, walls.clearance(self.positions).min())
        return super().step()

    def settle(self, seconds=60):
        return self.run(0.3).run(seconds, holding)

    def send(self, *goal):
        self.commands.go_to(np.array([*goal, 0, 0][:4], float))
        return self


def hall(*boxes):
    """A map from (−2, −2) to (6, 2), with boxes (x0, x1, y0, y1) in it."""
    x, y = np.meshgrid(np.arange(-1.975, 6, 0.05), np.arange(-1.975, 2, 0.05))
    blocked = sum(((x > a) & (x < b) & (y > c) & (y < d) for a, b, c, d in boxes), 0 * x)
    return Grid.of_map(100 * blocked, 0.05, np.array([-2.0, -2, 0]))


def test_a_differential_drive_that_grazes_a_jamb_drives_on_and_the_shipped_doorway_is_passed():
    flight = Walled("scenario:=doorway").run(12).run(26, holding)
    assert flight.status.phase == "holding"
    np.testing.assert_allclose(flight.positions.mean(0), [6.3, 0], atol=0.05)
    assert flight.nearest > 0.17


@pytest.mark.parametrize("words", [WHEELS, FORCES, f"{FORCES}  dimensions:=3  control.hops:=1"])
def test_the_fleet_passes_a_door_and_forms_again(words):
    flight = Walled(words, ROOMS).settle().send(4, -0.5, 0, 1).settle()
    np.testing.assert_allclose(flight.centre[:2], [4, -0.5], atol=0.05)
    assert flight.errors.max() < 0.06
    assert flight.nearest > 0.15
    assert flight.closest > 0.27
    assert not flight.said("warning", "fault")


@pytest.mark.long
def test_the_shape_holds_on_the_way_round_an_obstacle_that_leaves_room():
    flight, sides = Walled(FORCES, "obstacles:=[{centre: [3, 0], radius: 1}]").settle(), []
    flight.send(6.5, 0).run(0.3)
    while flight.run(0.2).status.phase != "holding" and flight.now < 60:
        sides.append(np.sort(np.linalg.norm(flight.positions - flight.centre, axis=1)))
    np.testing.assert_allclose(sides, 0.8 / np.sqrt(2), atol=0.06)
    np.testing.assert_allclose(flight.centre, [6.5, 0], atol=0.05)


@pytest.mark.long
def test_a_random_fleet_crosses_a_random_world():
    run = cross(3)
    assert run.seconds_alone < run.seconds < 3 * run.seconds_alone
    assert run.clearance > 0.15
    assert run.closest > 0.27


def test_goals_and_shapes_that_cannot_be_met_are_refused_and_the_fleet_holds():
    flight = Walled(FORCES, "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,2]]}]").settle()
    held = flight.positions.copy()
    for goal, reason in (
        ((4, 0), "no way there is 0.39 m wide"),
        ((0, 1.4), "is too close to a wall"),
        ((20, 0), "is inside a wall or off the map"),
        ((2.25, 0, 0, np.pi / 4), "would part the shape's slot|too close"),
    ):
        before = len(flight.events)
        flight.send(*goal).run(1)
        said = " ".join(event.text for event in flight.events[before:])
        assert "is refused" in said
        assert any(each in said for each in reason.split("|")), said
    np.testing.assert_allclose(flight.positions, held, atol=0.05)


@pytest.mark.parametrize("world", ["arena:=[1,5,-2,2]", "obstacles:=[{centre: [0,0], radius: 1}]"])
@pytest.mark.long
def test_a_first_shape_that_does_not_fit_at_the_origin_forms_nearby(world):
    flight = Walled(FORCES, world).settle()
    assert "the nearest place to (0.00, 0.00)" in flight.said("warning")
    assert 1.5 < np.hypot(*flight.centre) < 2
    assert flight.errors.max() < 0.05
    assert flight.nearest > 0.15


@pytest.mark.parametrize("words", [WHEELS, FORCES])
def test_probing_keeps_off_the_walls_and_a_robot_that_starts_too_close_gets_out(words):
    starts = [[0.9, 0, 1.5], [0, 0.79, 1.5], [-0.79, 0, 3], [0, -0.79, -1.5]]
    each = ", ".join(f"agent_{k}: {{start: {start}}}" for k, start in enumerate(starts))
    flight, reach = Flight(words, "arena:=[-1,1,-1,1]", f"robots.each:={{{each}}}"), []
    flight.run(
        25, lambda f: reach.append(np.abs(f.positions).max(1)) or f.status.phase == "holding"
    )
    assert flight.status.phase == "holding"
    assert np.max(reach, axis=0)[1:].max() < 0.85
    assert np.max(reach) < 0.94


@pytest.mark.long
def test_robots_that_the_mapping_drew_get_out():
    flight = Walled(WHEELS, "robots.each:={agent_0: {start: [1.2, 1.7, 0]}}")
    spots = [(x - 0.1, x + 0.1, y - 0.1, y + 0.1) for x, y in flight.positions]
    flight.coordinator.hear(hall(*spots, (1.15, 1.25, 1.7, 2)))  # one spot joins the wall
    assert flight.settle().errors.max() < 0.05
    np.testing.assert_allclose(flight.centre, 0, atol=0.05)


@pytest.mark.long
def test_a_map_that_comes_or_changes_on_the_way_gives_a_new_route():
    flight = Walled(WHEELS).settle().send(4.5, 0).run(0.5)
    flight.coordinator.hear(hall((2.5, 2.6, -2, 0.5)))
    flight.run(2).coordinator.hear(hall((2.5, 2.6, -2, 0.5)))
    assert len(flight.run(0.5).events_of("route")) == 1
    flight.coordinator.hear(hall((2.5, 2.6, -0.8, 2)))
    np.testing.assert_allclose(flight.settle().centre, [4.5, 0], atol=0.05)
    assert flight.nearest > 0.15


@pytest.mark.long
def test_a_stop_and_a_lost_robot_on_the_way_leave_nobody_behind():
    flight = (
        Walled(FORCES, ROOMS).settle().send(4, 0).run(30, lambda f: f.positions[:, 0].max() > 2.5)
    )
    flight.commands.stop()
    last = flight.run(3).positions[:, 0].argmin()
    flight.silent[last] = True
    flight.run(1).commands.start()
    assert np.delete(flight.settle().positions[:, 0], last).min() > 3
    flight.silent[last] = False
    np.testing.assert_allclose(flight.settle().centre, [4, 0], atol=0.05)
    assert flight.nearest > 0.15


def test_a_path_that_a_wall_closes_is_refused_before_anything_moves(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n10,4,0\n")
    flight = Flight(FORCES, f"path:={tmp_path}/path.csv")
    flight.coordinator.hear(hall((2, 2.1, -2, 2)))
    flight.run(5, lambda f: f.events_of("warning"))
    assert "at (4.00, 0.00) is refused, because no way there" in flight.said("warning")
    assert abs(flight.run(15).centre[0]) < 0.05


@pytest.mark.long
def test_a_clear_path_is_flown_among_walls(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n4,2,1\n8,4,0\n")
    flight = Walled(FORCES, "arena:=[-2,6,-2,2]", f"path:={tmp_path}/path.csv").run(20)
    np.testing.assert_allclose(flight.centre, [4, 0], atol=0.05)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("arena:=[-2,-2,2,2]", r"The order is \[xmin, xmax"),
        ("arena:=[0,1,0,1,0,1]", "dimensions is 2"),
        ("obstacles:=[{centre: [0,0]}]", "needs centre and radius"),
        ("map:=lab.pgm", "not its image"),
        ("map:=missing.yaml", "Cannot read"),
    ],
)
def test_a_wrong_world_is_refused(word, message):
    with pytest.raises(DecompLqrError, match=message):
        Flight(word)


def test_a_map_that_leaves_the_robots_off_it_does_not_move_them():
    flight = Flight(FORCES).run(9)
    flight.coordinator.hear(Grid.of_map(np.zeros((60, 60)), 0.05, np.array([5.0, -2, 0])))
    assert flight.run(4).speeds.max() < 0.01
    assert "The new map leaves no room for agent_0" in flight.said("warning")


@pytest.mark.long
def test_robots_that_a_wall_parts_wait_and_form_once_it_is_gone():
    each = ", ".join(f"agent_{k}: {{start: [{x}, {k % 2}]}}" for k, x in enumerate([0, 1, 4, 5]))
    flight = Walled(FORCES, f"robots.each:={{{each}}}")
    flight.coordinator.hear(hall((2.4, 2.5, -2, 2)))
    assert "hold short of their slots" in flight.run(7).said("warning")
    flight.coordinator.hear(hall())
    radii = np.hypot(*(flight.settle().positions - [2.5, 0.5]).T)
    np.testing.assert_allclose(radii, 0.8 / np.sqrt(2), atol=0.06)


@pytest.mark.long
def test_a_stream_of_goals_in_plain_sight_is_followed_without_stops():
    flight = Walled(FORCES, "arena:=[-9,9,-9,9]").settle()
    for k in range(25):
        flight.send(0.06 * k, 0).run(0.2)
    assert flight.centre[0] > 1.2
