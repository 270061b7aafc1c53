"""The input that a robot should have: K* on the fleet's error, with feed-forward and probing."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.probing import Probe
from decomp_lqr_ros.fleet.messages import Part, Setpoint, carried, tracking_errors
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.scenario.setup import Setup

_OFF_REFERENCE = 2 / 3  # radii from its reference, beyond which a robot may take a detour
_CRAWL = 0.015  # m/s of the reference, below which its path has no bend to speak of


def optimal_inputs(setup: Setup, link: CoordinatorLink) -> Array:
    """Return −K*·e ``(N, dimensions)`` from the states in messages, with NaN for no gain.

    This also notes the age of those states in the ``link``'s delays.
    """
    u = np.full((setup.problem.N, setup.dimensions), np.nan)
    setpoint = link.setpoint
    if not (setpoint and link.steers(setpoint)):
        return u
    errors = setpoint.errors
    age = link.now - setpoint.sensed
    members = setpoint.parts == Part.MEMBER
    if setup.control.hops is not None:
        seen = link.direct.healthy(link.now) & setpoint.active & members
        tracks = link.direct.at(link.now, link.now)
        age = link.now - link.direct.table["stamp"][seen].mean() if seen.any() else 0.0
        errors = tracking_errors(
            tracks, _reference(setpoint, link.hears_coordinator), setpoint.stamp, seen
        )
    link.delays.append(max(float(age), 0.0))
    broadcast = link.broadcast
    if broadcast and broadcast.gain:
        u[broadcast.members] = broadcast.gain(errors[broadcast.members])
    u[~members] = np.nan
    return u


class Steering:
    """Computes the wanted inputs of the R robots of one kind, before the safety filter."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        self._setup = setup
        self._kind = kind
        self._link = link
        self._probe = Probe(setup.problem.N, setup.dimensions, peak=1.0, seed=setup.seed)
        self._probing_seconds = 0.0

    def __call__(self, situation: Situation, feedback: Array, setpoint: Setpoint | None) -> Wanted:
        """Return the inputs: ``feedback (R, dimensions)`` with feed-forward, or a user's law's.

        A robot whose feedback is NaN has no gain yet, and uses its kind's starting gain. A robot
        that is not healthy, or is leaving the fleet, only brakes.
        """
        kind = self._kind
        members = kind.spec.members
        drives = situation.healthy
        if setpoint:
            drives = drives & (setpoint.parts[members] < Part.LEAVING)
        probing = situation.hears_coordinator and situation.mode == Mode.PROBE
        self._probing_seconds = self._probing_seconds + self._setup.period if probing else 0.0
        braking = kind.hold(situation, ~(drives & situation.steered))
        if not (setpoint and situation.steered):
            return Wanted(braking, np.zeros_like(drives))

        reference = _reference(setpoint, situation.hears_coordinator)[members]
        _, velocity = halves(reference)
        acceleration = (
            setpoint.acceleration[members]
            if situation.hears_coordinator
            else np.zeros_like(velocity)
        )
        error = situation.ahead - carried(reference, self._link.now - setpoint.stamp)
        position_error, _ = halves(error)
        no_gain = np.isnan(feedback)
        if no_gain.any():
            feedback = np.where(no_gain, kind.starting_input(error, kind.response), feedback)
        u = feedback + kind.response.input_for(velocity, acceleration) - situation.disturbance

        if probing:
            waves = self._probe(self._probing_seconds, members, kind.tempo)
            u += self._setup.learning.probing * kind.probe(waves, situation.heading)
            off_reference = np.zeros_like(drives)
        else:
            u[kind.settled(position_error, reference, situation)] = 0
            off_reference = drives & (lengths(position_error) > _OFF_REFERENCE * kind.spec.radii)
        if setpoint.inputs is not None:
            by_law = setpoint.inputs[members]
            u = np.where(np.isfinite(by_law), by_law - situation.disturbance, u)

        bend = None if no_gain.all() else _turn_rate(velocity, acceleration)
        bearings = None
        if setpoint.bearings is not None and situation.hears_coordinator:
            bearings = np.where(drives & situation.active, setpoint.bearings[members], np.nan)
        u = np.where(drives[:, None], u, braking)
        return Wanted(u, off_reference, probing=probing, bend=bend, bearings=bearings)


def _turn_rate(velocity: Array, acceleration: Array) -> Array:
    """Return the rate ``(R,)`` at which each velocity turns about z, in rad/s."""
    cross = velocity[:, 0] * acceleration[:, 1] - velocity[:, 1] * acceleration[:, 0]
    return cross / ((velocity**2).sum(1) + _CRAWL**2)


def _reference(setpoint: Setpoint, hears_coordinator: bool) -> Array:
    """Return the reference states ``(N, 2·dimensions)``.

    Without the coordinator, the reference rests where it had got to when the setpoint went stale.
    """
    if hears_coordinator:
        return setpoint.reference
    position, velocity = halves(carried(setpoint.reference, STALE_SECONDS))
    return np.hstack([position, np.zeros_like(velocity)])
