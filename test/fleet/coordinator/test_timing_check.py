"""A flying fleet finds filtered velocities, and a delay that has changed."""

from dataclasses import replace

import numpy as np
import pytest

from flights import Flight

NOISY = "agents:=4  rate:=25  plant.noise:=[0.001,0.01]"


def learned(times):
    return lambda flight: len(flight.events_of("learned")) == times


def filter_twists(flight, seconds):
    sense, twist = flight.robots.sense, np.zeros((4, 3))

    def filtered(now):
        reports = sense(now)
        twist[:] += -np.expm1(-flight.setup.period / seconds) * (reports.values[:, 7:10] - twist)
        values = reports.values.copy()
        values[:, 7:10] = twist
        return replace(reports, values=values)

    flight.robots.sense = filtered


def put_off(flight, ticks):
    """Delay the commands by ``ticks[0]`` periods, which may be changed later."""
    advance, sent = flight.robots.advance, [np.zeros((4, 3))] * 10

    def late(commands, seconds):
        sent.append(commands)
        advance(sent[-1 - ticks[0]], seconds)

    flight.robots.advance = late


@pytest.mark.parametrize(("seconds", "latency"), [(0.05, 0), (0.1, 0.12)])
def test_low_passed_velocities_cost_under_a_thousandth(seconds, latency):
    flight = Flight(NOISY, f"plant.latency:={latency}")
    filter_twists(flight, seconds)
    assert flight.run(14, learned(1)).events_of("learned")
    assert flight.said("learning").count("velocities are low-passed") == 1
    assert flight.gap() < 1e-3


@pytest.mark.long
@pytest.mark.parametrize(
    ("before", "after", "seen"), [(0, 3, "ms later"), (6, 1, "ms sooner"), (3, 3, "")]
)
def test_a_delay_that_has_changed_is_measured_again(before, after, seen):
    flight, ticks = Flight(NOISY), [before]
    put_off(flight, ticks)
    flight.run(14, learned(1))
    ticks[0] = after
    flight.commands.relearn()
    assert len(flight.run(25, learned(2)).events_of("learned")) == 2
    assert len(flight.events_of("measuring")) == 1 + bool(seen)
    assert seen in flight.said("measuring")
    assert flight.output.telemetry.tracks["delay"] == pytest.approx(0.04 * after, abs=0.01)
    assert flight.gap() < 1e-3
