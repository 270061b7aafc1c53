"""Changes of shape, with each robot on the slot that it was given."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.swaps import KINDS, changed
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.shapes import Shape
from flights import Flight, Late, formed, holding

WHEELS = "rate:=20  robots.command:=twist  robots.drive:=differential  control.max_speed:=0.5"
ROOMS = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,0.4]]}, {points: [[2,1.3],[2,2]]}]"


def standing(starts):
    each = ", ".join(f"agent_{k}: {{start: {start}}}" for k, start in enumerate(starts))
    return f"agents:={len(starts)}  robots.each:={{{each}}}"


def shape_file(folder, slots):
    np.savetxt(folder / "slots.csv", slots, delimiter=",")
    return f"shape:={folder}/slots.csv"


def references(flight, seconds, until=holding):
    seen = []
    flight.run(0.5).run(
        seconds, lambda f: seen.append(f.status.guided.reference.states[:, :2]) or until(f)
    )
    return np.array(seen)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_swaps_and_permutes_in_the_open_and_among_pillars(kind):
    for outcome in changed(kind, 6, with_peer=False):
        assert outcome.ours.seconds < 2 * outcome.straight
        assert outcome.ours.closest_share > 0.9


def test_a_file_that_is_set_during_the_run_says_who_goes_where():
    flight = formed("agents:=4", WHEELS)
    slots = -flight.status.slots
    task = flight.commands.set_shape(Shape("slots.csv", slots))
    flight.run(10, lambda _: task.state is State.DONE)
    np.testing.assert_allclose(flight.positions, slots, atol=0.06)
    assert flight.closest > 0.35


@pytest.mark.long
def test_a_files_slots_are_kept_through_a_door(tmp_path):
    slots = np.array([[x, y] for x in (-0.6, 0, 0.6) for y in (-0.3, 0.3)])
    flight = Flight("agents:=6", WHEELS, ROOMS, shape_file(tmp_path, slots)).run(40, holding)
    flight.commands.go_to(np.array([4.0, 0, 0, 0]))
    np.testing.assert_allclose(flight.run(1).run(40, holding).positions - [4, 0], slots, atol=0.06)
    assert flight.closest > 0.27


def test_with_no_way_the_fleet_holds_and_names_those_that_block_each_other(tmp_path):
    starts = [[-2, 0], [0, 0], [1, 0]]
    swapped = shape_file(tmp_path, np.array(starts)[[0, 2, 1]])
    flight = Flight("rate:=20  arena:=[-3,3,-0.28,0.28]", standing(starts), swapped).run(12)
    assert flight.status.phase == "forming"
    assert "agent_1 and agent_2 get past each other" in flight.status.detail
    np.testing.assert_allclose(flight.positions, starts, atol=0.15)


def test_the_reference_goes_round_a_lost_robot():
    flight = formed("agents:=3  shape:=line  rate:=20")
    first = flight.positions[:, 0].argmax()
    flight.silent[first], spot = True, flight.positions[first].copy()
    flight.run(1).commands.go_to(np.array([5.0, 0, 0, 0]))
    seen = np.delete(references(flight, 12, lambda _: False), first, axis=1)
    assert np.linalg.norm(seen - spot, axis=2).min() > 0.35
    assert np.delete(flight.errors, first).max() < 0.02
    assert np.delete(flight.positions, first, axis=0)[:, 0].min() > 3.9


def test_followers_change_places_round_their_leader():
    flight = formed("agents:=2  leader:=boss  spacing:=1.6", WHEELS)
    slots = -flight.status.slots
    flight.commands.set_shape(Shape("slots.csv", slots))
    assert np.linalg.norm(references(flight, 15), axis=2).min() > 0.4
    np.testing.assert_allclose(flight.positions, slots, atol=0.06)


def test_followers_wait_for_room_to_change_places(tmp_path):
    slots = np.array([[-1.0, 0], [-2, 0]])
    words = "leader:=boss  rate:=20  arena:=[-4,4,-0.3,0.3]", standing(slots.tolist())
    flight = Flight(*words, shape_file(tmp_path, slots)).run(20, holding)
    change = flight.commands.set_shape(Shape("other.csv", slots[::-1]))
    np.testing.assert_allclose(flight.run(24).positions, slots, atol=0.03)
    assert change.open
    assert "waits for room between the walls, for agent_0, agent_1" in flight.status.detail


def test_a_new_shape_is_led_round_a_lost_robot_too():
    flight = Flight("rate:=20  shape:=line", standing([[-1, 0], [0, 0], [1, 0]])).run(20, holding)
    flight.silent[2], spot, commands = True, flight.positions[2].copy(), flight.commands
    flight.run(1).commands.go_to(np.array([0, 6.0, 0, 0]))
    flight.run(10).commands.go_to(np.array([0, -6.0, 0, 0]))
    flight.run(0.2)
    commands.set_shape(Shape("slots.csv", flight.status.guided.shape.slots + np.array([1, 0])))
    seen = references(flight, 12, lambda _: False)[:, :2]
    assert np.linalg.norm(seen - spot, axis=2).min() > 0.35


def test_the_shape_travels_on_while_a_plan_is_being_made():
    flight, worker = Flight("agents:=4  rate:=20"), Late()
    flight.coordinator = Coordinator(flight.setup, worker, worker)
    before = flight.run(20, holding).status.slots
    worker.open = False

    def driving(flight):
        flight.commands.drive(np.array([0.5, 0, 0, 0]))

    flight.run(1, driving).commands.set_shape(Shape("slots.csv", -before))
    assert flight.run(5, driving).centre[0] > 2.7
    np.testing.assert_allclose(flight.positions - flight.centre, before, atol=0.05)
    worker.catch_up()
    worker.open = True
    flight.run(12, holding)
    np.testing.assert_allclose(flight.positions - flight.centre, -before, atol=0.06)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 0, 4, 1, 2]])
@pytest.mark.long
def test_five_drones_rise_from_a_line_to_a_pentagon_without_a_pause(tmp_path, order):
    angles = 2 * np.pi / 5 * np.array(order)
    pentagon = 0.8 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    flight = Flight(
        "dimensions:=3  altitude:=1  robots.command:=twist  rate:=20  control.max_speed:=0.5",
        standing([[0.6 * k - 1.2, 0, 0] for k in range(5)]),
        shape_file(tmp_path, pentagon),
    ).run(60, lambda f: f.events_of("learned"))
    worst, slots = [], pentagon + np.array([0, 0, 1])
    flight.run(
        30, lambda f: worst.append(np.abs(f.positions - slots).sum()) or (f.gains and holding(f))
    )
    seconds = np.array(worst[::20])
    print(f"Formed {len(worst) / 20} s after learning; metres left: {seconds.round(1)}")
    np.testing.assert_allclose(flight.positions, slots, atol=0.06)
    assert (np.diff(seconds)[seconds[:-1] > 1] < 0).all()
    assert flight.closest > 0.27
