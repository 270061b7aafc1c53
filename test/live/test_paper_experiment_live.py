"""The paper's experiment over DDS."""

import pytest

from steps import GAINS, expected, given

pytestmark = [pytest.mark.live, pytest.mark.long]


def on_time(start, words):
    """The first of three runs that hardly misses a tick, as x0ᵀPx0 presumes; else the last."""
    for _ in range(3):
        fleet = start(words)
        assert fleet.wait() == 0
        if fleet.summary["ticks_delivered"] > 0.998:
            break
    return fleet


def test_the_flown_cost_is_x0_p_x0_for_three_gains(start, tmp_path):
    shares = {}
    for name in GAINS:
        fleet = on_time(start, " ".join([*given(name, tmp_path), "report:=false", "duration:=20"]))
        flown = fleet.summary["cost_integral"]
        print(name, flown, expected(name, fleet.summary))
        assert flown == pytest.approx(expected(name, fleet.summary), rel=0.03)
        shares[name] = flown / expected("optimal", fleet.summary)
    assert min(shares, key=shares.get) == "optimal"
