"""Processes that die, and stops that outlast them."""

import signal

import numpy as np
import pytest
from std_msgs.msg import Float64MultiArray

from checks import TWELVE, check_convergence, circle
from decomp_lqr_ros.nodes.arrays import unpack
from observer import wait_for

pytestmark = pytest.mark.live


@pytest.mark.long
def test_the_fleet_forms_after_a_learner_a_robot_and_the_coordinator_are_killed(start, observer):
    observer.follow(TWELVE[:4])
    fleet = start("agents:=4 robots.per_process:=1 report:=false")
    fleet.wait_for_output("Probing, to learn")
    fleet.kill("learner_1")
    check_convergence(observer, circle(4), within=0.05)
    assert "learner_1 ended with status -9, and is restarted" in fleet.output

    fleet.kill("agents:agent_2", signal.SIGSTOP)
    fleet.wait_for_output("(remaining-graph) is active")
    fleet.kill("agents:agent_2")
    fleet.wait_for_output("agent_2 rejoined")
    observer.wait_for_time(1)
    check_convergence(observer, circle(4), within=0.05)

    observer.send_goal(3, 0)
    wait_for(lambda: observer.positions()[:, 0].mean() > 0.3, "motion")
    assert observer.trigger("stop").success
    log = (fleet.folder / "log.csv").read_text().rpartition("\n")[0]
    fleet.kill("coordinator")
    fleet.wait_for_output("carries on the run")
    wait_for(lambda: observer.speeds().max() < 0.01, "standstill")
    held = observer.positions()
    observer.wait_for_time(2)
    np.testing.assert_allclose(observer.positions(), held, atol=0.02)
    assert observer.values["phase"] == "stopped"
    assert not observer.trigger("relearn").success

    assert observer.trigger("start").success
    check_convergence(observer, circle(4) + np.array([3, 0]), within=0.05)
    assert fleet.finish()["gap"] < 1e-4
    assert fleet.output.count("Probing, to learn") == 1
    assert (fleet.folder / "log.csv").read_text().startswith(log)
    times = np.loadtxt(fleet.folder / "log.csv", delimiter=",", skiprows=1, usecols=0)
    assert (np.diff(times) >= 0).all()


@pytest.mark.long
def test_with_hops_agents_keep_the_formation_without_the_coordinator(start, observer):
    observer.follow(TWELVE[:6])
    observer.listen(Float64MultiArray, "formation/orders")
    fleet = start("agents:=6 control.hops:=1 robots.per_process:=3 report:=false")
    observer.wait_for_phase("holding")
    heard = {
        topic for topic, _ in observer.node.get_subscriber_names_and_types_by_node("agent_0", "/")
    }
    assert heard == {
        "/agent_3/estimate",
        "/agent_5/estimate",
        "/agent_0/formation_setpoint",
        *(f"/formation/{name}" for name in ("briefing", "gain", "walls", "obstacles", "claims")),
    }
    observer.send_goal(20, 0)
    wait_for(lambda: observer.speeds().min() > 1.1, "motion")
    fleet.kill("coordinator", signal.SIGSTOP)
    # The reference runs on for 0.5 s. Robots that merely braked would go about 0.4 m further.
    wait_for(lambda: observer.speeds().max() < 0.1, "slowing down")
    last = unpack(observer.latest("formation/orders"))["reference"]
    check_convergence(observer, last[:, :2] + 0.5 * last[:, 2:])
    fleet.kill("coordinator", signal.SIGCONT)
    assert fleet.finish()["gap"] < 0.0025


@pytest.mark.long
def test_nodes_with_another_scenario_notice_and_refuse(start, observer):
    base = start("scenario:=two_hosts host:=base report:=false")
    observer.wait_for_phase("waiting")
    field = start("scenario:=two_hosts host:=field spacing:=2")
    assert field.wait() == 2
    assert "different scenario" in field.output
    observer.wait_for_words("agent_0 runs a different scenario")
    assert base.finish()["phase"] == "waiting"
