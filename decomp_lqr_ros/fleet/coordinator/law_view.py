"""Makes a law's view of a tick, from what the agents are told."""

from decomp_lqr_ros.fleet.coordinator.law.view import View
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.gain_manager import LinearAgents
from decomp_lqr_ros.fleet.messages import Setpoint
from decomp_lqr_ros.lqr.matrices import halves
from decomp_lqr_ros.scenario.setup import Setup


def view_of(
    setup: Setup, snapshot: Snapshot, setpoint: Setpoint, held: CertifiedGain, agents: LinearAgents
) -> View:
    """Robots that are not active are shown on their references, as K* sees them."""
    response = agents.response
    feed_forward = response.input_for(halves(setpoint.reference)[1], setpoint.acceleration)
    default = feed_forward.copy()
    default[held.members] += held.gain(setpoint.errors[held.members])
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
