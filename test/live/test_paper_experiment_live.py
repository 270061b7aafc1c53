"""The paper's experiment over DDS."""

import pytest

from steps import GAINS, expected, expected_late, given

pytestmark = [pytest.mark.live, pytest.mark.long]
HOLD = 0.005  # s by which an input that is held for a period is late on average


def test_the_flown_cost_is_that_of_the_late_loop_and_least_under_the_optimal_gain(start, tmp_path):
    """x0ᵀPx0 has no delay, and the 19 ms that two cores can take add 3 % to the cost of pd_1."""
    shares = {}
    for name in GAINS:
        fleet = start(" ".join([*given(name, tmp_path), "report:=false", "duration:=20"]))
        assert fleet.wait() == 0
        summary, flown = fleet.summary, fleet.summary["cost_integral"]
        late = expected_late(name, summary, summary["delay"] + HOLD)
        print(name, flown, late, expected(name, summary), summary["delay"])
        assert flown == pytest.approx(late, rel=0.03)
        if name != "pd_1":
            assert flown == pytest.approx(expected(name, summary), rel=0.03)
        shares[name] = flown / expected("optimal", summary)
    assert min(shares, key=shares.get) == "optimal"
