"""Drones take off, learn gently, fly the formation and land."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.spatial.distance import pdist

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.bench.flights import flown
from flights import Flight

DRONES = "agents:=3  dimensions:=3  altitude:=1  rate:=20  robots.command:=twist"


class Aloft(Flight):
    def __init__(self, *words):
        super().__init__(DRONES, *words)
        self.body = self.robots.body

    def until(self, phase, seconds=60):
        self.run(0.3).run(seconds, lambda f: f.status.phase == phase)
        assert self.status.phase == phase
        return self

    def check_landed(self):
        assert not self.positions[:, 2].any()
        assert 0 < max(self.body.touchdowns) < 0.3


@pytest.mark.parametrize("seed", [1, 9, 36])
@pytest.mark.long
def test_a_random_fleet_forms_reaches_a_goal_and_lands_softly(seed):
    outcome = flown(seed)
    assert outcome.formed < 40
    assert outcome.arrived
    assert outcome.tilt < 15
    assert not outcome.early_contacts
    assert 0 < max(outcome.touchdowns) < 0.3
    assert outcome.closest > 0.27


def test_the_loops_are_measured_and_the_gain_is_stable_on_the_true_ones():
    flight = Aloft("plant.bandwidth:=[1.5,4]  plant.latency:=0.1").run(
        30, lambda f: f.events_of("learned")
    )
    profiles, rates = flight.status.tuned.profiles, np.array([1.5, 1.5, 4])
    np.testing.assert_allclose(1 / profiles["damping"][:, :3], [1.6 / rates] * 3, rtol=0.1)
    np.testing.assert_allclose(profiles["tilting"][:, 0], 1 / (1.6 * 1.5), rtol=0.2)
    # Position, velocity and acceleration, with the input held for a tick and a tick late.
    A = np.kron([[0, 1, 0], [0, 0, 1], [0, 0, 0]], np.eye(3))
    A[6:, 3:] = np.hstack([np.diag(-(rates**2)), np.diag(-1.6 * rates)])
    B, K = np.vstack([np.zeros((6, 3)), np.diag(rates**2)]), flight.gains[-1].gain.matrix()
    held = expm(0.05 * np.block([[block_diag(A, A, A), block_diag(B, B, B)], [np.zeros((9, 36))]]))
    held[27:] = np.hstack([-K @ np.kron(np.eye(3), np.eye(6, 9)), np.zeros((9, 9))])
    assert np.abs(np.linalg.eigvals(held)).max() < 0.995


def test_drones_learn_at_their_height():
    flight, heights = Aloft("altitude:=2").until("learning"), []
    flight.run(20, lambda f: heights.append(f.positions[:, 2].copy()) or f.events_of("learned"))
    np.testing.assert_allclose(heights, 2, atol=0.35)


def test_land_takeoff_stop_and_a_level_goal():
    flight = Aloft("schedule:=[{time: 1, goal: [0, 0, 0.5]}]").until("holding")
    flight.commands.go_to(np.array([1.0, 0, 0, 0]), level=True)
    flight.run(1.5).commands.stop()
    way = []
    hovering = flight.run(6, lambda f: way.append(f.centre[0])).positions.copy()
    assert max(way) - way[-1] < 0.1  # they do not fly back to where the stop found them
    np.testing.assert_allclose(flight.run(2).positions, hovering, atol=0.02)
    assert flight.commands.land().open
    flight.until("landed").check_landed()
    assert flight.commands.stop().reason == "The drones have landed"
    assert flight.commands.takeoff().open
    np.testing.assert_allclose(flight.until("holding").positions.mean(0), [1, 0, 1.5], atol=0.05)
    assert (len(flight.events_of("learning")), flight.said("fault", "warning")) == (1, "")


@pytest.mark.parametrize(
    "words", ["duration:=2", "duration:=6", "duration:=12", "plant.reversed:=agent_1  duration:=40"]
)
@pytest.mark.long
def test_the_end_of_the_run_and_a_failure_are_landings(words):
    flight = Aloft(words).until("landed")
    flight.check_landed()
    assert flight.coordinator.lifecycle.finished == ("reversed" not in words)
    assert ("agent_1 is wired backwards" in flight.status.detail) == ("reversed" in words)


def test_a_drone_that_is_not_armed_is_named_and_waited_for():
    flight = Aloft("plant.faults:=[{agents: agent_1, kind: unpowered, seconds: 10}]").run(9)
    assert "agent_1 does not rise from 0.0 m" in flight.status.detail
    np.testing.assert_allclose(flight.positions[:, 2], [1, 0, 1], atol=0.05)
    assert flight.until("learning").fastest < 0.8
    flight.until("holding")


@pytest.mark.long
def test_drones_that_are_flying_already_hold_their_height():
    each = ", ".join(f"agent_{k}: {{start: [{k}, 0, 1.6]}}" for k in range(3))
    flight = Aloft(f"robots.each:={{{each}}}").until("learning")
    np.testing.assert_allclose(flight.positions[:, 2], 1.6, atol=0.05)


@pytest.mark.long
def test_without_the_coordinator_drones_hover_and_then_land_and_it_does_not_lift_them():
    flight = Aloft("plant.push:=[0.1,0]").until("holding")
    before, agents = flight.positions.copy(), flight.agents
    for tick in range(280):
        flight.robots.advance(
            agents.step(flight.now, flight.robots.sense(flight.now), []).commands, 0.05
        )
        flight.now += 0.05
        if tick == 90:
            np.testing.assert_allclose(flight.positions, before, atol=0.1)
    flight.check_landed()
    flight.until("landed").run(2).check_landed()


@pytest.mark.parametrize(("kind", "time"), [("frozen", 1.5), ("zeros", 13), ("silent", 13)])
@pytest.mark.long
def test_a_drone_whose_pose_fails_never_climbs_away_and_comes_down_gently(kind, time):
    flight, heights = Aloft(f"plant.faults:=[{{agents: agent_1, kind: {kind}, time: {time}}}]"), []
    flight.run(22, lambda f: heights.append(f.positions[1, 2]))
    assert max(heights) < 2.1
    flight.coordinator.lifecycle.end()
    flight.run(40, lambda f: f.coordinator.lifecycle.finished).check_landed()


@pytest.mark.long
def test_a_tower_keeps_out_of_the_downwash_and_lands_apart(tmp_path):
    np.savetxt(tmp_path / "tower.csv", [[0, 0, 0], [0, 0, 0.9], [0, 0, 1.8]], delimiter=",")
    flight, apart = Aloft(f"shape:={tmp_path}/tower.csv"), []

    def watch(phase):
        return lambda f: (
            apart.append(pdist(f.positions / [1, 1, 2.5]).min()) or f.status.phase == phase
        )

    assert flight.run(60, watch("holding")).errors.max() < 0.06
    flight.commands.land()
    flight.run(40, watch("landed")).check_landed()
    assert min(apart) > 0.27
    assert pdist(flight.positions).min() > 0.3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dimensions:=2", "altitude needs dimensions 3"),
        ("robots.command:=wrench", "robots.command twist"),
        ("arena:=[-2,2,-2,2,0,1.1]", "0.3 m below zmax"),
    ],
)
def test_settings_that_cannot_fly_are_refused(words, message):
    with pytest.raises(DecompLqrError, match=message):
        Aloft(words)


def test_a_goal_under_the_floor_is_refused():
    flight = Aloft("schedule:=[{time: 1, goal: [0, 0, -0.9]}]").until("holding")
    assert "is too low" in flight.said("warning")
    np.testing.assert_allclose(flight.positions[:, 2], 1, atol=0.06)


@pytest.mark.long
def test_a_drone_that_rejoins_from_the_floor_takes_off_again():
    flight = Aloft("plant.faults:=[{agents: agent_1, kind: silent, time: 0.5, seconds: 8}]")
    assert flight.run(10).status.phase == "rising"
    assert flight.until("holding").errors.max() < 0.06


@pytest.mark.long
def test_a_drone_beside_a_wall_moves_off_it_before_it_is_measured():
    flight, reach = Aloft("arena:=[-2,2,-2,2]  robots.each:={agent_0: {start: [1.8, 0, 0]}}"), []
    flight.run(12, lambda f: reach.append(f.positions[0, 0]) or f.events_of("learned"))
    assert max(reach) < 1.85


@pytest.mark.long
def test_a_saved_gain_flies_only_the_drones_that_it_was_learned_on(tmp_path):
    Aloft().run(20, lambda f: f.events_of("learned")).gains[-1].gain.save(tmp_path / "gain.npz")
    same = Aloft(f"gain:={tmp_path}/gain.npz").run(30, lambda f: f.events_of("gain")).run(3)
    assert same.status.phase == "forming"
    assert not same.events_of("learning")
    slower = Aloft(f"gain:={tmp_path}/gain.npz  plant.bandwidth:=[1,1]  plant.latency:=0.15")
    assert slower.run(60, lambda f: f.events_of("learned")).events_of("learned")
    assert "not for these drones" in slower.events_of("learning")[0].text
    assert not slower.body.touchdowns
