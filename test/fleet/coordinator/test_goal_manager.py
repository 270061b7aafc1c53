"""What comes of goals and shapes that meet each other, a stop, a restart or a new map."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.formation.shapes import Shape, builtin_shape
from decomp_lqr_ros.jobs import Immediate
from flights import Flight, Late, formed, pose

ROOMS = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,0.4]]}, {points: [[2,1.3],[2,2]]}]"
LINE = builtin_shape("line", 3, 2, 0.5)


def three(*words):
    return formed("agents:=3  rate:=20", *words)


def until_ended(flight, task):
    return flight.until_ended(task, 30)


@pytest.mark.long
@pytest.mark.parametrize("then", ["a stop", "a shape", "a refused goal", "a restart"])
@pytest.mark.parametrize("world", [ROOMS, "seed:=0"])
def test_a_cancelled_journey_is_not_flown(world, then):
    flight = three(world)
    commands = flight.commands
    commands.go_to(pose(4.5))
    flight.run(0.7)
    if then == "a stop":
        flight.commands.stop()
        flight.run(0.5)
    if then == "a restart":
        commands = flight.restart().commands
        flight.run(0.3)
    commands.cancel()
    flight.run(0.1).commands.start()
    if then == "a shape":
        commands.set_shape(LINE)
    if then == "a refused goal":
        commands.go_to(pose(40 if world == ROOMS else np.nan))
    assert flight.run(6).positions[:, 0].mean() < 2
    assert flight.status.phase == "holding"


def test_a_stop_at_speed_is_no_change_of_the_robots():
    flight = three(ROOMS)
    journey = flight.commands.go_to(pose(4.5))
    flight.run(1.5).commands.stop()
    flight.run(1.5).commands.start()
    assert len(until_ended(flight, journey).events_of("learning")) == 1


def test_a_refused_shape_leaves_the_journey_as_it_is():
    flight = three(ROOMS)
    journey = flight.commands.follow(np.array([pose(4.5), pose(4.5, -1)]))
    shape = flight.run(1).commands.set_shape(builtin_shape("line", 3, 2, 5))
    np.testing.assert_allclose(until_ended(flight, journey).positions.mean(0), [4.5, -1], atol=0.05)
    assert (journey.state, shape.state) == (State.DONE, State.REFUSED)
    assert "The shape is now" not in flight.said("shape")


def test_a_shape_outlasts_the_velocity_that_ends_a_journey():
    flight = three("arena:=[-3,3,-3,3]")
    shape = flight.commands.set_shape(LINE)
    flight.commands.drive(pose(0.1))
    assert np.ptp(until_ended(flight, shape).positions[:, 1]) < 0.1
    assert shape.state is State.DONE


def test_a_files_slots_outlast_a_restart_and_a_door():
    flight, slots = three(ROOMS), np.array([[-0.5, 0], [0.5, 0], [0, 0]])
    until_ended(flight, flight.commands.set_shape(Shape("slots.csv", slots)))
    until_ended(flight, flight.restart().commands.go_to(pose(4.5)))
    np.testing.assert_allclose(flight.positions - [4.5, 0], slots, atol=0.06)


@pytest.mark.parametrize("poses", [[pose(4)], [pose(4), pose(4, 1)]])
def test_a_journey_that_a_new_map_closes_is_given_up(poses):
    flight, cells, corner = three(), np.zeros((80, 160)), np.array([-2.0, -2, 0])
    flight.coordinator.hear(Grid.of_map(cells, 0.05, corner))
    task = flight.run(1).commands.follow(np.array(poses))
    cells[:, 90:92] = 100
    flight.run(0.5).coordinator.hear(Grid.of_map(cells, 0.05, corner))
    assert until_ended(flight, task).run(0.1).status.lead == ""
    assert (task.state, "no way there" in task.reason) == (State.GIVEN_UP, True)


@pytest.mark.parametrize(
    ("cells", "size"),
    [(np.pad(np.zeros((10, 10)), 40, constant_values=-1), 0.05), (np.zeros((400, 400)), 1.0)],
)
def test_a_map_that_takes_time_to_read_and_gives_no_walls_holds_nobody_up(cells, size):
    flight, planner = Flight("agents:=3  rate:=20"), Late()
    flight.coordinator = Coordinator(flight.setup, Immediate(), planner)
    flight.run(30, lambda f: f.status.phase == "holding")
    planner.open = False
    flight.coordinator.hear(Grid.of_map(cells, size, np.array([-2.25, -2.25, 0])))
    flight.run(0.2)
    planner.catch_up()
    planner.open = True
    until_ended(flight, flight.run(0.5).commands.go_to(pose(2)))
    np.testing.assert_allclose(flight.positions.mean(0), [2, 0], atol=0.05)
