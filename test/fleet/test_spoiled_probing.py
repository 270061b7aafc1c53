"""Commands that are lost for a while during probing, though the poses keep coming."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.messages import Part
from flights import Flight

FLEET = "agents:=4  rate:=20  spacing:=2  plant.noise:=[0.001, 0.005]"
long = pytest.mark.long


def lose_commands(flight, robots, seconds):
    """These robots keep the command that they have."""
    advance, held = flight.robots.advance, flight.output.commands[robots].copy()

    def holding_on(commands, period):
        commands = commands.copy()
        commands[robots] = held
        advance(commands, period)

    flight.robots.advance = holding_on
    flight.run(seconds).robots.advance = advance


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=long) for k in (1, 2))])
@pytest.mark.parametrize(
    "words", ["plant.spread:=0.4", "learning.refine:=false", "control.hops:=2"]
)
def test_a_burst_costs_time_and_not_the_gain(words, seed):
    rng, flight = np.random.default_rng(seed), Flight(FLEET, f"seed:={seed}", words)
    flight.run(20, lambda f: f.events_of("learning")).run(rng.uniform(0.5, 1.5))
    lose_commands(flight, slice(None), rng.uniform(1, 2))
    if flight.run(1).status.troubles:  # stopped for not following, until the operator says so
        flight.commands.start()
    flight.run(flight.setup.learning.timeout / 2, lambda f: f.events_of("learned"))
    assert len(flight.events_of("learned")) == len(flight.events_of("learning")) == 1
    assert flight.gap() < 0.005


@long
def test_a_newcomer_is_learned_in_spite_of_a_burst():
    flight = Flight(FLEET, "quorum:=3  plant.spread:=0.4")
    flight.silent[3] = True
    flight.run(40, lambda f: f.status.phase == "holding").silent[3] = False
    flight.run(20, lambda f: f.outbox.setpoint.parts[3] == Part.PROBING).run(1.5)
    lose_commands(flight, [3], 1.0)
    flight.run(flight.setup.learning.timeout / 2, lambda f: f.events_of("joined")).run(1)
    assert flight.gains[-1].members.tolist() == [0, 1, 2, 3]
    assert flight.gap() < 0.005
