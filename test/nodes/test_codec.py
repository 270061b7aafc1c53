from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
import pytest

from decomp_lqr_ros.fleet.forms import MALFORMED, Numbers, OtherScenarioError
from decomp_lqr_ros.fleet.messages import Briefing, Broadcast, Report
from decomp_lqr_ros.lqr.gain import as_gain
from decomp_lqr_ros.nodes.arrays import unpack
from decomp_lqr_ros.nodes.messages import codec
from flights import Flight


@pytest.mark.parametrize("words", ["plant.spread:=0", "plant.spread:=0.3", "control.hops:=2"])
def test_a_gain_arrives_as_it_was_sent(words):
    flight = Flight("agents:=5", words).run(10, lambda f: f.events_of("learned"))
    sent = flight.gains[-1]
    received = codec.read(Broadcast, codec.write(sent), flight.setup)
    assert received.version == sent.version
    np.testing.assert_array_equal(received.gain.matrix(), sent.gain.matrix())
    with pytest.raises(OtherScenarioError):
        codec.read(Broadcast, codec.write(replace(sent, scenario=1)), flight.setup)


def test_damaged_messages_are_refused_or_stay_finite():
    flight, rng, refused = Flight("agents:=3").run(6), np.random.default_rng(0), 0
    setpoint = flight.agents.link.setpoint
    briefing = Briefing(setpoint.scenario, setpoint.profiles, setpoint.response)
    for _ in range(200):
        for write, read, value, numbers in (
            (
                codec.write,
                partial(codec.read, Briefing),
                briefing,
                lambda m: m.profiles.table,
            ),
            (
                codec.write,
                partial(codec.read, Broadcast),
                flight.gains[0],
                lambda m: m.gain.matrix(),
            ),
        ):
            message, refused = write(value), refused + 1
            if rng.random() < 0.5:
                message.data[rng.integers(len(message.data))] = rng.choice([np.nan, np.inf, -7.0])
            else:
                message.layout.dim[rng.integers(len(message.layout.dim))].size = int(
                    rng.integers(9)
                )
            with suppress(*MALFORMED):
                assert np.isfinite(numbers(read(message, flight.setup))).all()
                refused -= 1
    assert refused > 200


@pytest.fixture(scope="module")
def setup():
    return Flight("agents:=3").setup


def test_a_dense_gain_is_split_by_agents_and_refused_for_other_members(setup):
    sent = Broadcast(setup.fingerprint, 7, setup.everyone, as_gain(np.ones((6, 12)), 3, 4, 2))
    message = codec.write(sent)
    assert message.data[0] == 7
    assert codec.read(Broadcast, message, setup).gain.shape == (3, 2, 4)
    with pytest.raises(MALFORMED):
        codec.read(Broadcast, codec.write(replace(sent, members=np.arange(2))), setup)


def test_one_annotated_line_makes_a_field_that_is_written_read_and_checked(setup):
    @dataclass
    class Batteries:
        scenario: int
        volts: Annotated[np.ndarray | None, Numbers("N")]

    def received(volts):
        return codec.read(Batteries, codec.write(Batteries(setup.fingerprint, volts)), setup).volts

    assert list(unpack(codec.write(Batteries(1, np.ones(3))))) == ["scenario", "volts"]
    assert received(np.array([11.0, 12, 13])).tolist() == [11, 12, 13]
    assert received(None) is None
    for wrong in ([11, 12], [11, 12, np.nan]):
        with pytest.raises(MALFORMED):
            received(np.array(wrong))


@pytest.mark.parametrize(
    "wrong",
    [{"members": (3,)}, {"heard": (0.5,)}, {"delay": -1}, {"flight": 9}, {"profiles": [[1.0]]}],
)
def test_a_report_arrives_as_it_was_sent_unless_a_field_is_wrong(wrong, setup):
    report = Report(setup.fingerprint, "agents", problems=("slow",), members=(0, 2), reach=1.5)
    assert codec.read_report(codec.write_report(report), setup) == report
    with pytest.raises(MALFORMED):
        codec.read_report(codec.write_report(replace(report, **wrong)), setup)
