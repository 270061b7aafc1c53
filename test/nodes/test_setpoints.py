"""A tick's compact messages, against the setpoint that they stand for."""

from contextlib import suppress

import numpy as np
import pytest
from rclpy.serialization import deserialize_message

from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.fleet.framing import read_compact, write_compact
from decomp_lqr_ros.fleet.messages import FAR, Briefing, Telemetry, track_type
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.fleet.wire import SetpointWriter, read_setpoint
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.messages.codec import BYTES
from flights import Flight

NOBODY = np.zeros(0, int)


def sent(flight, members, heard=NOBODY, reach=1.5):
    setpoint = flight.outbox.setpoint
    raw = SetpointWriter(setpoint, flight.setup).message(np.array(members), heard, reach)
    message = codec.write(Briefing(setpoint.scenario, setpoint.profiles, setpoint.response))
    return raw, codec.read(Briefing, message, flight.setup)


def test_a_process_gets_its_references_the_errors_and_the_robots_near_it_even_in_utm():
    each = ", ".join(f"agent_{k}: {{start: [{5e6 + k}, 0]}}" for k in range(8))
    flight = Flight("agents:=8  shape:=line  rate:=20", f"robots.each:={{{each}}}").run(2.5)
    setpoint, (raw, briefing) = flight.outbox.setpoint, sent(flight, [3])
    assert bytes(deserialize_message(raw, BYTES).data) == raw[16:]
    got = read_setpoint(raw, flight.setup, briefing)
    assert (got.mode, got.stamp, got.active.nonzero()[0].tolist()) == (
        setpoint.mode,
        setpoint.stamp,
        [3],
    )
    assert got.reference[3] == pytest.approx(setpoint.reference[3], rel=0, abs=1e-6)
    assert got.errors == pytest.approx(setpoint.errors, rel=1e-3, abs=1e-7)
    near = got.traffic["doubt"] != FAR
    assert near.nonzero()[0].tolist() == [2, 3, 4]
    for name in ("x", "stop", "doubt", "fit", "stamp"):
        assert got.traffic[name][near] == pytest.approx(
            setpoint.traffic[name][near], rel=0, abs=1e-3
        )
    assert (got.profiles.table == setpoint.profiles.table).all()


def test_with_hops_a_setpoint_is_as_long_in_a_fleet_of_ten_as_of_a_hundred():
    flights = (
        Flight(f"agents:={n}  control.hops:=1  rate:=10  shape:=line").run(0.5) for n in (10, 100)
    )
    small, large = (len(sent(flight, [4], np.array([3, 5]), reach=0.5)[0]) for flight in flights)
    assert small == large < 300


def test_tracks_and_detections_arrive_as_sent_and_damage_is_refused_or_stays_finite():
    flight, rng, refused = (
        Flight("agents:=3  plant.lidar:=true  rate:=10"),
        np.random.default_rng(0),
        0,
    )
    telemetry = flight.run(3).run(1, lambda f: f.output.telemetry.detections).output.telemetry
    got = read_compact(Telemetry, raw := write_compact(telemetry), flight.setup)
    assert (got.tracks == telemetry.tracks).all()
    assert (got.samples.values == telemetry.samples.values).all()
    assert (got.detections[-1].sightings == telemetry.detections[-1].sightings).all()
    compact, briefing = sent(flight, [0, 1, 2])
    for whole, read in (
        (raw, lambda m: read_compact(Telemetry, m, flight.setup).tracks["x"]),
        (compact, lambda m: read_setpoint(m, flight.setup, briefing).traffic["x"]),
    ):
        for at in rng.integers(len(whole), size=200):
            damaged, refused = whole[:at] + b"\xff" * 8 + whole[at + 8 :] * (at % 2), refused + 1
            with suppress(*MALFORMED), np.errstate(all="ignore"):
                assert np.isfinite(read(damaged)).all()
                refused -= 1
    assert refused > 200


def test_a_silent_robot_that_was_out_of_reach_is_known_again_when_it_is_near():
    flight = Flight("agents:=2  rate:=20").run(1)
    tracks, now = Tracks(2, 2), flight.now
    for reach, age, known in ((5, 0, True), (0, 0, False), (5, 0.01, True)):
        raw, briefing = sent(flight, [0], reach=reach)
        traffic = read_setpoint(raw, flight.setup, briefing).traffic
        traffic["stamp"] -= age
        tracks.hear(traffic, now)
        assert tracks.known[1] == known


def test_a_track_begins_with_the_released_columns():
    released = ("robot", "stamp", "fit", "heading", "doubt", "delay", "x", "ahead", "stop", "u")
    assert track_type(2).names[:10] == released
