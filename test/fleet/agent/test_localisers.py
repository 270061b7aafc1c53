"""Fleets on the localisers that labs have, judged by where the robots truly are."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.localisation import with_an_event
from flights import Flight

STARTS = (
    "{agent_0: {start: [1,0,1]}, agent_1: {start: [-0.5,0.9,2]}, agent_2: {start: [-0.5,-0.9,-1]}}"
)
FLEET = f"agents:=3  rate:=10  robots.source:=external  robots.each:={STARTS}"
OMNIS = f"{FLEET}  robots.command:=twist  control.max_speed:=0.3"
BURGERS = f"{OMNIS}  robots.drive:=differential  control.max_speed:=0.22"
POSES = "robots.state:=pose"
WANDERING = f"{POSES}  plant.noise:=[0.01,0]  plant.wander:=[0.02,2]"
AMCL = "plant.corrections:=0.2  plant.drift:=0.04"


def travelled(*words, seconds=25):
    flight = Flight(*words).run(120, lambda f: f.events_of("learned") or f.events_of("failure"))
    flight.commands.go_to(np.array([1.5, 0, 0, 0]))
    return flight.run(seconds)


def learned_scale(flight):
    response = flight.status.tuned.response
    return np.mean(response.input_gain / response.damping)


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "within"),
    [
        (f"{BURGERS}  plant.corrections:=0.1", 0.12),
        (f"{BURGERS}  {POSES}  plant.state_rate:=3", 0.05),
        (f"{BURGERS}  {AMCL}  plant.localiser:=frame", 0.2),
        (f"{OMNIS}  {POSES}  {AMCL}  plant.localiser:=separate", 0.2),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                (f"{BURGERS}  {WANDERING}", 0.15),
                (f"{OMNIS}  {WANDERING}", 0.15),
                (f"{OMNIS}  {POSES}  plant.corrections:=0.25", 0.25),
                (f"{BURGERS}  {POSES}  plant.state_rate:=1", 0.05),
                (f"{OMNIS}  plant.state_rate:=1", 0.05),
            ]
        ),
    ],
)
def test_a_fleet_learns_its_true_speed_and_arrives_with_no_alarm(words, within):
    flight = travelled(words)
    assert not flight.said("fault", "lost", "failure")
    assert learned_scale(flight) == pytest.approx(1, abs=0.25)
    assert flight.errors.max() < within
    assert flight.closest > 0.3
    off = np.linalg.norm(flight.positions - flight.status.positions, axis=1)
    assert off.max() < flight.status.uncertainty + 0.03


@pytest.mark.long
def test_rare_poses_take_longer_and_say_so_unless_odometry_carries_the_motion():
    slow = f"{BURGERS}  {POSES}  plant.state_rate:=2"
    alone, carried = (
        travelled(slow, seconds=1),
        travelled(slow, "plant.localiser:=separate", seconds=1),
    )
    assert "agent_0's poses come at 2 Hz" in alone.said("warning")
    assert not carried.said("warning")
    assert carried.now < alone.now


@pytest.mark.long
@pytest.mark.parametrize("localiser", ["merged", "frame"])
def test_a_correction_reaches_the_log_and_not_the_learners(localiser):
    words = f"rate:=20  plant.corrections:=0.25  plant.localiser:={localiser}"
    flight, given, logged = travelled(BURGERS, words, seconds=0.1), [], []
    tracker = flight.coordinator.tracker

    def update(*arguments, update=tracker.update, **options):
        snapshot = update(*arguments, **options)
        given.extend([snapshot.samples.motion.x] if snapshot.samples else [])
        return snapshot

    tracker.update = update
    logged = [log.x for _ in range(200) if (log := flight.step().log)]
    steps = (np.nanmax(np.abs(np.diff(np.vstack(x)[..., :2], axis=0))) for x in (given, logged))
    assert next(steps) < 0.05 < 0.1 < next(steps)


def test_a_stated_covariance_slows_the_fleet_gives_it_room_and_is_told():
    sure, unsure = (travelled(OMNIS, f"plant.stated:={sigma}", seconds=4) for sigma in (0, 0.15))
    assert unsure.speeds.max() < 0.8 * sure.speeds.max()
    assert unsure.status.uncertainty == pytest.approx(0.3)
    margins = (
        each.agents.link.tracks.traffic(each.now, each.setup.radii).margin
        for each in (sure, unsure)
    )
    assert next(margins).max() + 0.14 < next(margins).min()


def test_the_others_keep_clear_of_both_places_after_a_correction():
    jump = "plant.faults:=[{agents: agent_1, kind: jump, time: 12, size: 0.25}]"
    flight = Flight(OMNIS, jump).run(12.6)
    traffic = flight.agents.link.tracks.traffic(flight.now, flight.setup.radii)
    places = traffic.x[traffic.robots == 1, :2]
    assert np.linalg.norm(np.diff(places, axis=0)) == pytest.approx(0.25, abs=0.03)
    assert not flight.run(5).said("fault")


UNSEEN_STOP = pytest.mark.xfail(reason="A robot that dies between rare poses is shown as moving on")


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [0, 1, 3, 5, 6, 9, pytest.param(18, marks=UNSEEN_STOP), 21, 76, 749]
)
def test_a_random_event_on_a_random_localiser_harms_nobody(seed):
    outcome = with_an_event(seed)
    assert outcome.least > 2 / 3
    assert (outcome.false_alarms, outcome.false_formed) == (0, 0)
