"""A user's law on real DDS, with the agents in several processes."""

import numpy as np
import pytest

from observer import wait_for

pytestmark = pytest.mark.live

NAMES = [f"agent_{k}" for k in range(4)]
LAW = """\
import time
from pathlib import Path
from speeds_beside import NORTH

def drives_north(view):
    while Path(__file__).with_name("hang").exists():
        time.sleep(0.01)
    return 0 * view.default + NORTH
"""


@pytest.mark.long
def test_a_law_steers_and_one_that_hangs_stops_the_fleet(start, observer, tmp_path):
    (tmp_path / "law.py").write_text(LAW)
    (tmp_path / "speeds_beside.py").write_text("NORTH = [0, 0.1]\n")
    observer.follow(NAMES)
    fleet = start(
        "agents:=4 rate:=20 robots.command:=twist robots.per_process:=2 "
        f"controller:={tmp_path}/law.py:drives_north"
    )
    fleet.wait_for_output("Probing ends")
    begun = observer.positions()[:, 1]
    wait_for(lambda: (observer.positions()[:, 1] > begun + 0.3).all(), "motion to the north")
    before = observer.positions()
    (tmp_path / "hang").touch()
    fleet.wait_for_output("gave no answer")
    assert "law.py, line" in fleet.output
    fleet.wait_for_output("stopped", times=3)
    assert np.abs(observer.positions() - before).max() < 0.12
    assert fleet.finish()["controller"] == "drives_north"
