"""Robots as labs have them are measured, learn their gain and form up, with nothing to tune."""

import numpy as np
import pytest

from decomp_lqr_ros import load_gain, solve
from decomp_lqr_ros.bench.trials import Trial, lab_fleet
from flights import Flight
from support import point_mass

BURGERS = "scenario:=turtlebot3  plant.track:=0.16  plant.state_rate:=33"
OMNIS = "agents:=4  rate:=20  robots.command:=twist  control.max_speed:=0.5"


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.long) for k in range(2, 8))]
)
def test_random_fleets_form_under_the_optimal_gain_and_then_stand_still(seed):
    trial = Trial(lab_fleet(seed)).form(20)
    assert trial.formed_at < 15
    assert {event.details["origin"] for event in trial.events_of("gain")} <= {
        "decomposed",
        "refined",
    }
    assert trial.closest > 0.27
    assert not trial.events_of("fault")
    trial.run(8)
    positions, headings = trial.positions.copy(), trial.robots.body.heading.copy()
    trial.run(4)
    np.testing.assert_allclose(trial.positions, positions, atol=1e-3)
    np.testing.assert_allclose(trial.robots.body.heading, headings, atol=1e-2)


def with_jitter(trial, seconds):
    """Make each command up to ``seconds`` later, as a busy wireless network does."""
    advance, count, step = trial.robots.advance, len(trial.positions), 0.01
    rng, sent, acting = np.random.default_rng(trial.scenario.seed), [], np.zeros((count, 3))

    def late(commands, period):
        sent[:] = [*sent[-9:], (trial.now + rng.uniform(0, seconds, count), commands)]
        for k in range(round(period / step)):
            for due, each in sent:
                np.copyto(acting, each, where=due[:, None] <= trial.now + k * step)
            advance(acting, step)

    trial.robots.advance = late
    return trial


@pytest.mark.parametrize(
    "seed", [14, *(pytest.param(k, marks=pytest.mark.long) for k in (12, 34, 38))]
)
def test_commands_that_come_unevenly_spoil_no_gain_and_get_no_robot_blamed(seed):
    trial = with_jitter(Trial(lab_fleet(seed)), 0.08).form(30)
    assert trial.formed_at < 28
    assert trial.closest > 0.27
    assert not trial.events_of("fault")


@pytest.mark.long
def test_robots_reach_their_slots_through_a_dead_band_that_has_widened():
    flight = Flight(BURGERS, "plant.dead_band:=[0,0]  cost.R0:=30").run(5)
    advance, widened = flight.robots.advance, [0.03, 0, 0.42]
    flight.robots.advance = lambda u, seconds: advance(u * (np.abs(u) >= widened), seconds)
    flight.run(20)
    assert flight.errors.max() < 0.045
    assert flight.speeds.max() < 1e-3
    assert not flight.said("fault")


def test_the_start_finds_the_figures_of_a_burger():
    profiles = Flight(BURGERS, "plant.scale:=0.85").run(3).status.tuned.profiles
    np.testing.assert_allclose(profiles.scale, 0.85, rtol=0.03)
    lags = 1 / profiles["damping"]
    np.testing.assert_allclose(lags[:, :2], 0.1, atol=0.025)  # half a period
    # A turn runs into its acceleration limit, behind which a lag looks like a delay.
    np.testing.assert_allclose((lags + profiles["delay"])[:, 2], 0.1 + 0.08, atol=0.025)
    np.testing.assert_allclose(profiles["delay"], 0.08, atol=0.025)
    np.testing.assert_allclose((profiles["rate"] * profiles.scale)[:, 2], 3.2, rtol=0.1)
    assert ((profiles.braking > 1.5) & (profiles.braking < 2.8)).all()
    assert ((profiles["dead_band"][:, 0] > 0.02) & (profiles["dead_band"][:, 0] < 0.04)).all()


def test_learners_find_the_true_lag_and_scale():
    flight = Flight(OMNIS, "plant.lag:=0.4  plant.latency:=0.25  plant.scale:=1.2").run(8)
    model, (A, B) = flight.gains[-1].gain.model.mean(), point_mass(0.4 / 1.2, 1 / 1.2)
    np.testing.assert_allclose(model.A, A, atol=0.15)
    np.testing.assert_allclose(model.B, B, atol=0.15)


@pytest.mark.long
def test_a_look_ahead_that_is_set_puts_that_point_on_the_slot():
    flight = Flight(BURGERS, "robots.look_ahead:=0.1").run(20)
    heading = flight.robots.body.heading
    points = flight.positions + 0.1 * np.column_stack([np.cos(heading), np.sin(heading)])
    assert np.linalg.norm(points - flight.status.slots, axis=1).max() < 0.045


def test_smoothing_that_is_set_is_the_lag_that_a_robot_with_none_gets():
    flight = Flight(OMNIS, "plant.lag:=0  robots.smoothing:=0.3").run(14)
    assert -1 / flight.gains[-1].gain.model.mean().A[2, 2] == pytest.approx(0.3, rel=0.1)
    assert flight.errors.max() < 0.03


@pytest.mark.parametrize(
    "words", [BURGERS, OMNIS, f"{OMNIS}  robots.command_frame:=world  dimensions:=3"]
)
@pytest.mark.long
def test_a_second_of_delay_is_flown_with(words):
    flight = Flight(words, "plant.latency:=1").run(22)
    assert flight.errors.max() < 0.05
    assert flight.closest > 0.27
    assert not flight.said("fault", "warning")


@pytest.mark.long
def test_turn_rate_spikes_spoil_nothing():
    flight = Flight(BURGERS, "plant.faults:=[{agents: [tb3_0, tb3_3], kind: spike}]").run(14)
    assert flight.errors.max() < 0.05
    assert not flight.said("fault", "warning")


@pytest.mark.parametrize("delay", ["plant.latency:=0", "plant.latency:=0.7", "plant.delay:=0.35"])
@pytest.mark.parametrize(
    ("mass", "drag", "force"),
    [(0.03, 0.01, 0.1), (0.03, 1, 0.5), (0.03, 0, 5), (200, 1, 100), (200, 50, 600)],
)
@pytest.mark.long
def test_masses_from_30_g_to_200_kg_form_with_only_their_force_set(mass, drag, force, delay):
    flight = Flight(
        f"agents:=4  plant.mass:={mass}  plant.drag:={drag}  control.max_force:={force}", delay
    )
    flight.run(
        45, lambda f: f.events_of("learned") and f.errors.max() < 0.02 and f.speeds.max() < 0.02
    )
    assert flight.errors.max() < 0.02
    assert flight.closest > 0.27
    assert "cost does not suit these robots" in flight.said("cost")
    assert not flight.events_of("fault")


@pytest.mark.parametrize(
    "words", ["plant.mass:=0.2", "plant.mass:=5", "plant.mass:=200  cost.R0:=1"]
)
def test_a_cost_that_serves_or_is_set_stays(words):
    flight = Flight("agents:=3", words).run(20, lambda f: f.gains)
    assert not flight.events_of("cost")
    assert flight.gap() < 1e-3


@pytest.mark.long
def test_a_model_that_stays_uncertain_gets_a_slower_gain_that_is_stable_on_the_true_robots():
    flight = Flight(
        "agents:=4  plant.noise:=[0.01,0.1]  learning.probing:=0.025  learning.timeout:=8"
    ).run(45)
    assert flight.events_of("gain")[0].details["origin"] == "cautious"
    assert "certified across that range" in flight.said("warning")
    assert np.isfinite(flight.gap())
    assert not flight.events_of("fault")
    assert flight.errors.max() < 0.1


def saved(tmp_path, *words):
    Flight(*words).run(20, lambda f: f.events_of("learned")).gains[-1].gain.save(
        tmp_path / "gain.npz"
    )
    return f"gain:={tmp_path}/gain.npz"


@pytest.mark.parametrize(
    "words", [BURGERS, "agents:=4  plant.mass:=200  control.max_force:=400  plant.latency:=0.4"]
)
@pytest.mark.long
def test_a_saved_gain_brings_its_measurements_and_its_cost(words, tmp_path):
    flight = Flight(words, saved(tmp_path, words)).run(10)
    assert load_gain(tmp_path / "gain.npz").drives is not None
    assert not flight.said("measuring", "learning", "warning", "fault")
    assert flight.errors.max() < 0.05


@pytest.mark.long
def test_a_gain_with_no_measurements_flies_robots_that_take_twists(tmp_path):
    words = f"{OMNIS}  plant.latency:=0  plant.dead_band:=[0,0]  plant.lag:=0.25"
    solve(Flight(words).setup.problem, *point_mass(0.25, 1.0)).save(tmp_path / "gain.npz")
    flight = Flight(words, f"gain:={tmp_path}/gain.npz").run(10)
    assert not flight.said("measuring", "learning", "warning", "fault")
    assert flight.errors.max() < 0.03


@pytest.mark.parametrize(
    ("words", "theirs", "ours"),
    [
        ("agents:=4", "plant.mass:=5", "plant.mass:=0.05  plant.drag:=0.02"),
        ("agents:=4", "plant.mass:=0.5", "plant.mass:=5"),
        ("agents:=4", "plant.latency:=0", "plant.latency:=0.7"),
        (OMNIS, "plant.lag:=0  plant.latency:=0", "plant.lag:=0.5  plant.latency:=0.6"),
        (
            BURGERS,
            "plant.lag:=0",
            "plant.lag:=0.5  plant.latency:=0.3  plant.acceleration:=[0.3,1]",
        ),
    ],
)
@pytest.mark.long
def test_a_saved_gain_on_other_robots_leads_to_learning_again(words, theirs, ours, tmp_path):
    flight = Flight(words, ours, saved(tmp_path, words, theirs)).run(35)
    assert flight.events_of("learned")
    assert flight.errors.max() < 0.05
    assert flight.speeds.max() < 0.02


@pytest.mark.long
def test_a_start_that_is_disturbed_is_repeated():
    flight = Flight(OMNIS, "plant.faults:=[{agents: agent_1, kind: gust, time: 0.3, seconds: 0.3}]")
    profiles = flight.run(9, lambda f: f.events_of("measured")).status.tuned.profiles
    np.testing.assert_allclose(profiles.scale, 1, rtol=0.05)
    np.testing.assert_allclose(profiles["delay"][:, 0], 0.08, atol=0.03)
