"""Robots that come and go, and a graph that changes, judged by the true positions and plant."""

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError, Fleet
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.messages import Part
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint, write_checkpoint
from flights import Flight, holding

FOUR = "agents:=4  quorum:=3  rate:=20"
WHEELS = "robots.command:=twist  robots.drive:=differential  control.max_speed:=0.3"
NAMES = [f"agent_{k}" for k in range(4)]


def without_the_last(*words):
    flight = Flight(FOUR, *words)
    flight.silent[3] = True
    return flight.run(40, holding)


@pytest.mark.long
@pytest.mark.parametrize("words", ["plant.spread:=0.4", WHEELS, "control.hops:=2"])
def test_three_start_a_fourth_joins_under_way_and_another_is_let_go(words):
    flight, forces = without_the_last(words), words != WHEELS
    assert flight.status.counted.tolist() == [True, True, True, False]
    assert flight.status.detail == "Without agent_3 so far"
    assert flight.gains[-1].members.tolist() == [0, 1, 2]
    assert not forces or flight.gap() < 2e-3
    flight.commands.drive(np.zeros(4))
    flight.commands.go_to(np.array([2.5, 0, 0, 0]) * (1 + 4 * forces))
    flight.run(1)
    flight.silent[3], lags, speeds = False, [], []
    while not flight.events_of("joined") and flight.now < 60:
        lags.append(flight.run(0.1).errors[:3].max())
        speeds.append(flight.speeds[:3].min())
    assert np.median(lags) < 0.08 < np.median(speeds)  # the others carried on
    flight.run(60, lambda f: holding(f) and not f.status.lead)
    assert (flight.errors.max() < 0.05, flight.gains[-1].members.tolist()) == (True, [0, 1, 2, 3])
    assert not forces or flight.gap() < 2e-3
    assert len(flight.events_of("learning")) == len(flight.events_of("measuring")) == 1

    flight.commands.set_members(NAMES[1:])
    left = flight.run(2).positions[0].copy()
    assert not flight.agents.commanded[0]
    goal = flight.status.guided.reference.pose.copy()
    goal[:2] += 2.5 * (left - flight.positions[1:].mean(0))  # through the one that stands
    flight.commands.go_to(goal)
    flight.run(1).run(60, holding)
    assert flight.errors[1:].max() < 0.05
    assert flight.positions[0] == pytest.approx(left, abs=0.01)
    assert not forces or flight.gap() < 2e-3
    flight.commands.set_members(NAMES)
    assert flight.run(1).run(60, holding).errors.max() < 0.05
    assert flight.closest > 0.29
    assert not flight.events_of("warning")


def test_a_robot_with_no_drag_that_is_let_go_at_speed_is_braked_first():
    flight = Flight("agents:=3  plant.drag:=0  rate:=20").run(20, holding)
    flight.commands.go_to(np.array([30.0, 0, 0, 0]))
    flight.run(4).commands.set_members(NAMES[:2])
    assert flight.speeds[2] > 1
    assert flight.run(6).speeds[2] < 0.03
    assert flight.agents.link.setpoint.parts[2] == Part.OUT


@pytest.mark.long
def test_a_newcomer_that_is_wired_backwards_is_named_and_the_others_keep_their_gain():
    flight = without_the_last(WHEELS, "plant.reversed:=agent_3")
    flight.silent[3], start, version = False, flight.positions[3].copy(), flight.status.version
    flight.run(20)
    assert "agent_3" in flight.said("warning")
    assert (flight.status.phase, flight.status.version) == ("holding", version)
    assert np.linalg.norm(flight.positions[3] - start) < 0.15
    assert len(flight.events_of("joining")) == 1


@pytest.mark.long
def test_below_the_quorum_nothing_moves_and_a_robot_never_heard_is_no_obstacle():
    flight = Flight(FOUR, WHEELS, "arena:=[-2, 6, -1.3, 1.3]")
    flight.silent[2:] = True
    assert flight.run(6).status.phase == "waiting"
    flight.silent[2] = False
    flight.run(40, holding).commands.go_to(np.array([4.0, 0, 0, 0]))
    assert flight.run(1).run(40, holding).errors[:3].max() < 0.05
    assert flight.positions[:3, 0].min() > 3


def test_drones_start_on_a_quorum_and_a_late_one_joins_after_all_are_calibrated_again():
    flight = Flight("scenario:=drones  robots.source:=builtin  quorum:=3")
    flight.silent[3] = True
    flight.run(60, holding).silent[3] = False
    assert flight.run(2).run(90, holding).errors.max() < 0.1
    assert "A drone cannot be let go" in flight.commands.set_members(["uav0"]).reason


@pytest.mark.parametrize("words", ["plant.spread:=0.3", "control.hops:=3"])
def test_a_scheduled_graph_gets_its_own_optimal_gain_with_no_probing(words, tmp_path):
    flight = Flight("agents:=5  rate:=20  schedule:=[{time: 8, graph: star}]", words).run(10)
    assert flight.gap() > 0.01  # on the ring
    flight.setup = flight.setup.on_graph(Named(flight.scenario).graph("star").links)
    assert flight.gap() < 2e-3
    assert len(flight.events_of("learning")) == 1
    flight.commands.set_members(NAMES)
    write_checkpoint(tmp_path, flight.coordinator.checkpoint())
    successor = Coordinator(
        flight.setup, Immediate(), Immediate(), kept := read_checkpoint(tmp_path)
    )
    assert successor.tracker.members.tolist() == [True] * 4 + [False]
    assert (kept.tuning.graph.links != flight.setup.links).nnz == 0


def test_a_script_changes_members_and_the_graph_and_hears_why_not():
    with Fleet.simulated("agents:=4", "rate:=20") as fleet:
        fleet.set_members(NAMES[:3])
        assert (fleet.members, fleet.gain.shape[0]) == (NAMES[:3], 3)
        fleet.set_graph("complete")
        for call, value, words in (
            (fleet.set_members, ["agnet_1"], "Did you mean agent_1"),
            (fleet.set_members, [], "at least one"),
            (fleet.set_graph, "rnig", "ring"),
        ):
            with pytest.raises(DecompLqrError, match=words):
                call(value)
        fleet.set_members(NAMES)
        assert fleet.gain.shape[0] == 4


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in (*range(1, 8), 72, 118))]
)
def test_loss_jitter_and_stalls_cost_neither_safety_nor_the_gain(seed):
    network = "plant.loss:=0.1  plant.delay:=0.05  plant.jitter:=0.03  plant.stalls:=[12, 2]"
    words = WHEELS if seed % 2 else "plant.spread:=0.2"
    flight = Flight(f"agents:=5  spacing:=0.6  rate:=20  seed:={seed}", network, words)
    flight.run(60, lambda f: f.events_of("learned")).commands.go_to(np.array([6.0, 2, 0, 1]))
    flight.run(120, lambda f: holding(f) and not f.status.lead)
    assert flight.errors.max() < 0.06
    assert flight.closest > 0.27
    assert len(flight.events_of("learning")) == 1
    assert flight.gains[-1].members.tolist() == [0, 1, 2, 3, 4]
    assert seed % 2 or flight.gap() < 0.01


def test_a_probing_fleet_that_has_only_a_newcomer_left_calibrates_it():
    flight = Flight("agents:=2  rate:=20")
    flight.commands.set_members(["agent_1"])
    flight.run(10, lambda f: f.events_of("learning")).commands.set_members(["agent_0"])
    assert holding(flight.run(30, holding))
    assert flight.gains[-1].members.tolist() == [0]
