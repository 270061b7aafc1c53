"""Goals, shapes, services and bad messages."""

import math

import numpy as np
import pytest
from geometry_msgs.msg import WrenchStamped
from std_msgs.msg import Float64MultiArray, String, UInt8MultiArray

from checks import TWELVE, check_convergence
from observer import LATCHED, wait_for

pytestmark = pytest.mark.live


def test_a_fleet_obeys_goals_shapes_and_relearn_and_shrugs_off_bad_messages(start, observer):
    observer.follow(TWELVE[:4])
    fleet = start("agents:=4 report:=false")
    observer.wait_for_phase("forming", "holding")
    refusal = observer.set_shape("cirle")
    assert not refusal.successful
    assert "Did you mean circle?" in refusal.reason
    assert observer.set_shape("line").successful
    observer.send_goal(1, 2, math.pi / 2)
    observer.send_goal(9, 9, frame="odom")
    observer.send_goal(math.nan, 0)
    observer.wait_for_words("unknown frame 'odom'")
    observer.wait_for_words("goal that is not finite")

    nonsense = Float64MultiArray(data=[math.nan, 1.0])
    bad = {"formation/reports": String(data="{")}
    bad |= {
        f"formation/{name}": nonsense
        for name in ("gain", "briefing", "learner_0/samples", "learner_0/kappa")
    }
    bad |= dict.fromkeys(("formation/tracks", "agent_0/formation_setpoint"), UInt8MultiArray())
    publishers = {
        topic: observer.node.create_publisher(type(m), topic, LATCHED) for topic, m in bad.items()
    }

    def reported():
        for topic, message in bad.items():
            publishers[topic].publish(message)
        return all(f"malformed message on {topic}" in fleet.output for topic in bad)

    wait_for(reported, "report of every bad message")
    check_convergence(observer, np.array([[1, 0.5], [1, 1.5], [1, 2.5], [1, 3.5]]))
    forces: list[WrenchStamped] = list(observer.heard["agent_1/force"])
    assert np.isfinite([[m.wrench.force.x, m.wrench.force.y] for m in forces]).all()

    assert observer.trigger("relearn").success
    fleet.wait_for_output("Probing ends", times=2)
    assert fleet.finish()["gap"] < 1e-4
