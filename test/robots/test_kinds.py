"""Each kind's model and commands, against closed forms and the simulator's separate bodies."""

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError, robots
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.robots.kinds import kinds
from flights import Flight
from parts import commanded, kind_of

OMNI = "agents:=1  robots.command:=twist"
WHEELS = f"{OMNI}  robots.drive:=differential  control.max_speed:=0.22"
DRONE = f"{OMNI}  dimensions:=3  altitude:=1"
EXACT = "plant.latency:=0  plant.dead_band:=[0,0]  plant.lag:=0.2  plant.acceleration:=[1,3]"


def lagging(words, lag=1e-4, **fields):
    return kind_of(words, input_gain=1 / lag, damping=1 / lag, **fields)


@pytest.mark.parametrize(
    ("words", "fields"),
    [
        ("agents:=1  plant.mass:=2  plant.drag:=0.6", {"input_gain": 0.5, "damping": 0.3}),
        (f"{OMNI}  {EXACT}", {"input_gain": 5, "damping": 5, "rate": [1, 1, 3]}),
        (f"{WHEELS}  {EXACT}", {"input_gain": 5, "damping": 5, "rate": [1, 1, 3]}),
        (
            f"{DRONE}  plant.latency:=0  plant.bandwidth:=[4,4]  "
            "robots.each:={agent_0: {start: [0, 0, 9]}}",
            {"input_gain": 2.5, "damping": 2.5, "tilting": 1 / 6.4},
        ),
    ],
)
def test_the_filters_model_moves_as_the_true_robot_does(words, fields):
    kind, world = kind_of(words, **fields), Flight(words).robots
    d, rng, model = kind.spec.dimensions, np.random.default_rng(0), kind.motion()
    velocity, fastest = np.zeros(d), 0
    decay, gain = np.exp(-0.02 * model.damping[0, :d]), (model.gain / model.damping)[0, :d]
    for u in np.repeat(rng.uniform(-0.15, 0.15, (8, d)), 40, axis=0):
        world.advance(commanded(kind, u, world.x, world.body.heading[0])[None], 0.02)
        velocity = decay * velocity + (1 - decay) * gain * kind.modelled[0, :d]
        np.testing.assert_allclose(velocity, world.x[0, d:], atol=0.006)
        fastest = max(fastest, np.abs(velocity).max())
    assert fastest > 0.05


@pytest.mark.parametrize(
    ("kind", "metres"),
    [
        (lambda: kind_of("agents:=1", input_gain=0.5, damping=0), 0.4**2 / (2 * 2.5)),
        (lambda: lagging(OMNI, 0.3), 0.4 * 0.3),
        (lambda: lagging(DRONE, 0.5, tilting=0.1), 0.4 * 0.5),
    ],
)
def test_the_way_to_a_stop(kind, metres):
    kind = kind()
    d = kind.spec.dimensions
    assert kind.stopping(0.4 * np.eye(1, 2 * d, d))[1][0, 0] == pytest.approx(metres)


def test_smoothing_follows_a_step_exponentially_and_a_stop_is_at_once():
    kind = lagging(f"{OMNI}  robots.smoothing:=0.1999  control.max_speed:=3")
    for step in range(1, 20):
        expected = np.array([1, -2]) * (1 - np.exp(-0.1 * step))
        np.testing.assert_allclose(commanded(kind, [1, -2], steered=False)[:2], expected, 1e-4)
        np.testing.assert_allclose(kind.applied, [[1, -2]], rtol=1e-3)
    assert not commanded(kind, [0, 0], steered=False).any()


@pytest.mark.parametrize("words", [OMNI, WHEELS])
def test_the_learners_input_owes_nothing_to_the_calibrated_scale_or_lag(words):
    for scale, lag in ((1, 0.05), (0.7, 0.3), (1.3, 0.6)):
        kind = kind_of(words, input_gain=scale / lag, damping=1 / lag)
        for speed in (0.1, -0.15, 0.05):
            commanded(kind, [speed, 0], steered=False)
            np.testing.assert_allclose(kind.applied, [[speed, 0]], atol=1e-4)


def test_a_learned_scale_counts_only_near_the_calibrated_one():
    kind = lagging(OMNI, 0.2)
    for damping, scale in ((4.0, 1.25), (0.0, 4), (50.0, 0.25)):
        kind.adopt(Response(np.full((1, 2), 5.0), np.full((1, 2), damping)))
        np.testing.assert_allclose(kind.scale[:, :2], scale)


def test_commands_stay_out_of_the_dead_band_and_meet_a_smaller_speed_on_average():
    kind = lagging(f"{OMNI}  rate:=20", dead_band=0.1)
    sent = np.array([commanded(kind, [0.03, 0])[0] for _ in range(200)])
    assert ((sent == 0) | (np.abs(sent) >= 0.1)).all()
    assert sent.mean() == pytest.approx(0.03, rel=0.1)


def test_a_differential_drive_keeps_within_its_rate_limit_and_its_wheels():
    kind, rng = lagging(WHEELS, 0.1, rate=3.0), np.random.default_rng(0)
    sent = [commanded(kind, u) for u in np.repeat(rng.uniform(-0.3, 0.3, (20, 2)), 25, axis=0)]
    speed, sideways, turn = np.abs(sent).T
    assert not sideways.any()
    assert turn.max() > 1
    assert np.abs(np.diff(sent, axis=0)).max() <= 3.0 * 0.02 + 1e-9
    assert (speed + 0.08 * turn).max() < 0.22 * 1.03


MIXED = (
    "agents:=4  rate:=20  robots.command:=twist  control.max_speed:=0.4  plant.noise:=[0.001,0.01]"
    "  schedule:=[{time: 12, goal: [2, 1, 0.5]}]"
)


@pytest.mark.long
@pytest.mark.parametrize(
    "each",
    [
        "agent_0: {drive: differential, max_speed: 0.22, command: twist_stamped}, "
        "agent_2: {drive: differential, state: pose}, agent_3: {max_speed: 0.6}",
        "agent_1: {command: wrench}, agent_2: {drive: differential}",
    ],
)
def test_a_mixed_fleet_learns_forms_and_travels_within_each_robots_limit(each):
    flight, speeds = Flight(MIXED, f"robots.each:={{{each}}}"), []
    flight.run(32, lambda f: speeds.append(f.speeds))
    np.testing.assert_allclose(flight.positions.mean(0), [2, 1], atol=0.03)
    assert flight.errors.max() < 0.05
    assert flight.closest > 0.27
    limits = [flight.scenario.max_speed(name) for name in flight.setup.names]
    assert (np.max(speeds, axis=0) < 1.05 * np.array(limits)).all()
    assert flight.events_of("learned")
    assert not flight.said("fault")


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (
            "robots.each:={agent_1: {drive: differential}}",
            "robots.each.agent_1: robots.drive differential needs robots.command twist",
        ),
        (f"{DRONE}  robots.each:={{agent_0: {{drive: differential}}}}", "cannot fly"),
        ("robots.each:={agent_1: {command: twist}}  control.hops:=1", "share no model"),
        (f"{WHEELS}  robots.command_frame:=world", "in the body frame"),
        ("robots.each:={agent_1: {drive: legs}}", "the choices are differential, holonomic"),
    ],
)
def test_a_mix_that_cannot_work_is_refused_with_the_reason(words, reason):
    with pytest.raises(DecompLqrError, match=reason):
        Flight(words)


TRACKED = '''
"""Robots on tracks, which would throw one if they drove and turned at once."""

import numpy as np

from decomp_lqr_ros.robots.differential import Differential


class Tracked(Differential):
    drive = "tracked"

    def _twists(self, u, wanted, heading, allowed):
        twists = super()._twists(u, wanted, heading, allowed)
        twists[np.abs(twists[:, 2]) > 0.5, 0] = 0
        return twists
'''


@pytest.mark.long
def test_a_further_kind_is_one_file(tmp_path, monkeypatch, request):
    (tmp_path / "tracked.py").write_text(TRACKED)
    monkeypatch.setattr(robots, "__path__", [*robots.__path__, str(tmp_path)])
    kinds.cache_clear()
    request.addfinalizer(kinds.cache_clear)
    flight, sent = Flight(MIXED, "robots.each:={agent_1: {drive: tracked}}"), []
    flight.run(12, lambda f: f.events_of("learned")).run(
        25, lambda f: sent.append(np.abs(f.output.commands[1]))
    )
    speed, _, turn = np.transpose(sent)
    assert turn.max() > 1
    assert np.median(speed[turn > 1]) == 0
    np.testing.assert_allclose(flight.positions.mean(0), [2, 1], atol=0.03)
    assert flight.errors.max() < 0.05
