from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from decomp_lqr_ros.nodes.messages import codec
from flights import Flight


@pytest.mark.parametrize("words", ["plant.spread:=0", "plant.spread:=0.3", "control.hops:=2"])
def test_a_gain_arrives_as_it_was_sent(words):
    flight = Flight("agents:=5", words).run(10, lambda f: f.told("learned"))
    sent = flight.gains[-1]
    received = codec.read_broadcast(codec.write_broadcast(sent), flight.setup)
    assert received.version == sent.version
    np.testing.assert_array_equal(received.gain.matrix(), sent.gain.matrix())
    with pytest.raises(codec.OtherScenarioError):
        codec.read_broadcast(codec.write_broadcast(replace(sent, scenario=1)), flight.setup)


def test_damaged_messages_are_refused_or_stay_finite():
    flight, rng, refused = Flight("agents:=3").run(6), np.random.default_rng(0), 0
    for _ in range(200):
        for write, read, value, numbers in (
            (
                codec.write_briefing,
                codec.read_briefing,
                flight.agents.link.setpoint,
                lambda m: m.profiles.table,
            ),
            (
                codec.write_broadcast,
                codec.read_broadcast,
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
            with suppress(*codec.MALFORMED):
                assert np.isfinite(numbers(read(message, flight.setup))).all()
                refused -= 1
    assert refused > 200
