"""Nothing drives far unasked: where the first shape stands."""

import numpy as np
import pytest

from flights import Flight, holding

TRIANGLE = np.array([[0.7, 0], [-0.35, 0.6], [-0.35, -0.6]])


def starting_at(centre, *words):
    starts = (TRIANGLE + centre).tolist()
    each = ", ".join(f"agent_{k}: {{start: {start}}}" for k, start in enumerate(starts))
    return Flight(f"agents:=3  rate:=20  robots.each:={{{each}}}", *words)


@pytest.mark.parametrize("kind", ["seed:=0", "robots.command:=twist  robots.drive:=differential"])
@pytest.mark.parametrize("centre", [(2.3, 0), (10, 8), (412_345.5, 5_270_000.25)])
def test_robots_far_from_the_origin_form_where_they_stand_and_say_so(centre, kind):
    flight = starting_at(centre, kind)
    away = []
    flight.run(30, lambda f: away.append(np.hypot(*(f.centre - centre))) or holding(f))
    assert holding(flight)
    assert (away[-1] < 0.05, max(away) < 0.5) == (True, True)
    assert "so they form where they stand" in flight.said("placed")


def test_robots_near_the_origin_form_at_it():
    flight = starting_at((1.2, 1.2)).run(30, holding)
    np.testing.assert_allclose(flight.centre, 0, atol=0.05)
    assert not flight.said("placed")


def test_a_goal_in_the_schedule_sends_far_robots_to_the_origin():
    flight = starting_at((4, 3), "schedule:=[{time: 0, goal: [0, 0]}]").run(30, holding)
    np.testing.assert_allclose(flight.centre, 0, atol=0.05)
    assert not flight.said("placed")
