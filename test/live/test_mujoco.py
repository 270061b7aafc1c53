import pytest

from checks import TWELVE, check_convergence, circle

pytestmark = pytest.mark.live


@pytest.mark.long
def test_eight_unequal_robots_with_friction_form_up(start, observer):
    observer.follow(TWELVE[:8])
    fleet = start("agents:=8 robots.source:=mujoco plant.spread:=0.4 report:=false")
    observer.wait_for_phase("holding")
    check_convergence(observer, circle(8), within=0.05)
    assert fleet.finish()["least_distance"] > 0.27
