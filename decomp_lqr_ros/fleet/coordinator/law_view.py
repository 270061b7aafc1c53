"""Makes the ``View`` that a user's control law gets, from the agents' setpoint."""

from decomp_lqr_ros.fleet.coordinator.law.view import View
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.linear_agents import LinearAgents
from decomp_lqr_ros.fleet.messages import Setpoint
from decomp_lqr_ros.lqr.matrices import halves
from decomp_lqr_ros.scenario.setup import Setup


def view_of(
    setup: Setup,
    snapshot: Snapshot,
    setpoint: Setpoint,
    certified: CertifiedGain,
    agents: LinearAgents,
) -> View:
    """The law's view of one tick. An inactive robot is shown on its reference, as K* sees it."""
    response = agents.response
    _, velocities = halves(setpoint.reference)
    feed_forward = response.input_for(velocities, setpoint.acceleration)
    default = feed_forward.copy()
    default[certified.members] += certified.gain(setpoint.errors[certified.members])
    return View(
        time=snapshot.time,
        period=setup.period,
        names=setup.names,
        states=setpoint.reference + setpoint.errors,
        reference=setpoint.reference.copy(),
        acceleration=setpoint.acceleration.copy(),
        headings=snapshot.tracks["heading"].copy(),
        default=default,
        feed_forward=feed_forward,
        input_gain=response.input_gain.copy(),
        damping=response.damping.copy(),
        limits=agents.limits.copy(),
        takes_velocity=~agents.coast,
        active=snapshot.active.copy(),
        links=setup.links.copy(),
    )
