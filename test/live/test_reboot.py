"""The coordinator's computer goes down in mid-journey, and the run is started again."""

import os
import signal

import numpy as np
import pytest

from fleet_process import Fleet
from observer import wait_for

pytestmark = pytest.mark.live

HOSTS = '{"desk":["coordinator","learner_*"],"robots":["agent_*"]}'
WORDS = f"agents:=3 report:=false control.max_speed:=0.5 hosts:={HOSTS}"


@pytest.mark.long
def test_the_run_is_carried_on_at_rest_with_its_gain(start, observer):
    observer.follow(["agent_0", "agent_1", "agent_2"])
    robots = start(f"{WORDS} host:=robots")
    desk = start(f"{WORDS} host:=desk")
    observer.wait_for_phase("holding")
    observer.send_goal(20, 0)
    wait_for(lambda: observer.positions()[:, 0].mean() > 1, "motion")
    os.killpg(desk.process.pid, signal.SIGKILL)
    desk.process.wait()
    robots.wait_for_output("The coordinator is gone")
    wait_for(lambda: observer.speeds().max() < 0.01, "standstill")
    there = observer.positions().mean(0)

    again = Fleet(desk.folder, observer.domain, f"{WORDS} host:=desk".split())
    try:
        again.wait_for_output("It is carried on")
        robots.wait_for_output("The coordinator is back")
        observer.wait_for_phase("holding")
        observer.wait_for_time(3)
        np.testing.assert_allclose(observer.positions().mean(0), there, atol=0.05)
        observer.send_goal(0, 0)
        wait_for(lambda: np.abs(observer.positions().mean(0)).max() < 0.05, "the way back")
        assert again.finish()["outcome"] == "interrupted"
        assert "Calibrating" not in again.output
        assert "Probing" not in again.output
    finally:
        again.close()
