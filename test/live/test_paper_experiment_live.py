"""The paper's experiment over DDS."""

import pytest

from steps import GAINS, expected, given

pytestmark = [pytest.mark.live, pytest.mark.long]


def test_the_flown_cost_is_x0_p_x0_for_three_gains(start, tmp_path):
    shares = {}
    for name in GAINS:
        fleet = start(" ".join([*given(name, tmp_path), "report:=false", "duration:=20"]))
        assert fleet.wait() == 0
        flown = fleet.summary["cost_integral"]
        print(name, flown, expected(name, fleet.summary))
        assert flown == pytest.approx(expected(name, fleet.summary), rel=0.03)
        shares[name] = flown / expected("optimal", fleet.summary)
    assert min(shares, key=shares.get) == "optimal"
