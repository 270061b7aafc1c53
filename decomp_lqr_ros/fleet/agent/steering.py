"""The input that a robot should have: K* on the fleet's error, with feed-forward and probing."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.probing import Probe
from decomp_lqr_ros.fleet.messages import Part, Setpoint, carried, errors_of
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.scenario.setup import Setup

_ASTRAY = 2 / 3  # of its radius from its reference, beyond which a robot may step aside
_CRAWL = 0.015  # m/s of the reference, below which its path has no bend to speak of


def optimal_inputs(setup: Setup, link: CoordinatorLink) -> Array:
    """−K* e for every robot, from the states in messages; NaN for those that have no gain."""
    u = np.full((setup.problem.N, setup.dimensions), np.nan)
    setpoint = link.setpoint
    if not (setpoint and link.steers(setpoint)):
        return u
    errors = setpoint.errors
    age = link.now - setpoint.sensed
    members = setpoint.parts == Part.MEMBER
    if setup.control.hops is not None:
        seen = link.direct.fit(link.now) & setpoint.active & members
        tracks = link.direct.at(link.now, link.now)
        age = link.now - link.direct.table["stamp"][seen].mean() if seen.any() else 0.0
        errors = errors_of(tracks, _reference(setpoint, link.led), setpoint.stamp, seen)
    link.delays.append(max(float(age), 0.0))
    if (sent := link.broadcast) and sent.gain:
        u[sent.members] = sent.gain(errors[sent.members])
    u[~members] = np.nan
    return u


class Steering:
    """Steers the robots of one kind."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        self._setup = setup
        self._kind = kind
        self._link = link
        self._probe = Probe(setup.problem.N, setup.dimensions, 1.0, setup.seed)
        self._probed = 0.0

    def __call__(self, situation: Situation, optimal: Array, setpoint: Setpoint | None) -> Wanted:
        """The inputs of K*, or of any law. A robot that is not fit, or is leaving, only brakes."""
        setup = self._setup
        kind = self._kind
        fit = situation.fit
        fit = fit & (setpoint.parts[kind.spec.members] < Part.LEAVING) if setpoint else fit
        probing = situation.led and situation.mode == Mode.PROBE
        self._probed = self._probed + setup.period if probing else 0.0
        held = kind.hold(situation, ~fit | (not situation.steered))
        if not (setpoint and situation.steered):
            return Wanted(held, np.zeros_like(fit))
        members = kind.spec.members
        response = kind.response
        reference = _reference(setpoint, situation.led)[members]
        velocity = halves(reference)[1]
        acceleration = situation.led * setpoint.acceleration[members]
        error = situation.ahead - carried(reference, self._link.now - setpoint.stamp)
        if (no_gain := np.isnan(optimal)).any():
            optimal = np.where(no_gain, kind.starting_input(error, response), optimal)
        u = optimal + response.input_for(velocity, acceleration) - situation.disturbance
        offset = halves(error)[0]
        astray = fit & (lengths(offset) > _ASTRAY * kind.spec.radii)
        if probing:
            waves = self._probe(self._probed, members, kind.tempo)
            u += setup.learning.probing * kind.probe(waves, situation.heading)
            astray[:] = False
        else:
            u[kind.settled(offset, reference, situation)] = 0
        if setpoint.inputs is not None:
            given = setpoint.inputs[members]
            u = np.where(np.isfinite(given), given - situation.disturbance, u)
        turning = velocity[:, 0] * acceleration[:, 1] - velocity[:, 1] * acceleration[:, 0]
        bend = None if no_gain.all() else turning / ((velocity**2).sum(1) + _CRAWL**2)
        bearings = None
        if setpoint.bearings is not None and situation.led:
            bearings = np.where(fit & situation.active, setpoint.bearings[members], np.nan)
        return Wanted(np.where(fit[:, None], u, held), astray, probing, bend, bearings=bearings)


def _reference(setpoint: Setpoint, led: bool) -> Array:
    """Without the coordinator, the formation holds where it had got to when it missed it."""
    if led:
        return setpoint.reference
    still = np.repeat([1, 0], setpoint.acceleration.shape[1])
    return carried(setpoint.reference, STALE_SECONDS) * still
