"""The active gain: its versions, its way back, and its redesign when the fleet changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain, GainDesigner, Verdict
from decomp_lqr_ros.fleet.coordinator.mismatch import MismatchDetector
from decomp_lqr_ros.fleet.messages import Broadcast
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.profiles import Profiles, described
from decomp_lqr_ros.scenario.setup import Setup

MOST_TOLD = 400
"""The robots whose profiles go into the journal."""
_DELAY_GROWTH = 1.5  # times the certified delay, plus a period; less is jitter
_DELAY_FALL = 0.8  # likewise, at which a gain that was slowed for it is tried again


class GainKeeper:
    """Holds the gain ``active_gain``, and the latest one for the ``whole`` fleet.

    ``refusal`` says why the last candidate was not sent, and ``mismatch`` watches the models
    that the gain was certified on. ``profiles`` were ``measured``, or are assumed from a model.
    ``pace`` holds the speeds and the acceleration at which each robot can follow a reference.
    """

    def __init__(self, setup: Setup, events: EventLog, version: int) -> None:
        self.setup, self._events = setup, events
        self.active_gain: CertifiedGain | None = None
        self.whole: CertifiedGain | None = None
        self.response: Response | None = None
        self.version, self.refusal = version, ""
        self.mismatch = MismatchDetector(setup)
        self._previous: CertifiedGain | None = None
        self.profiles, self.measured = Profiles.unknown(setup.problem.N, setup.dimensions), False
        self._sent, self.pace = 0, np.zeros((setup.problem.N, 3))
        self._tried: tuple[bytes, float] = (b"", 0.0)

    def adopt(self, setup: Setup, profiles: Profiles, measured: bool) -> None:
        """Take in the drives' ``profiles``, and the setup whose cost suits them."""
        self.setup, self.profiles, self.measured = setup, profiles, measured
        self.mismatch = MismatchDetector(setup)

    @property
    def unmodelled(self) -> float:
        """The delay that stands, in the stability check, for the higher order of a drone's loop.

        A delay as long as the slowest drone's time to tilt costs more phase than the tilting does,
        and takes away none of the gain.
        """
        period = self.setup.period
        return period * float(np.ceil(self.profiles["tilting"].max() / period))

    @property
    def words(self) -> str:
        """Which gain is active, or why the last candidate is not."""
        held = self.active_gain
        return self.refusal or (f"{held.origin} gain active" if held else "no gain yet")

    def broadcast(self) -> Broadcast | None:
        """The active gain, if it has not been sent yet."""
        if self._sent == self.version:
            return None
        self._sent, held, setup = self.version, self.active_gain, self.setup
        members = held.members if held else setup.everyone
        return Broadcast(setup.fingerprint, self.version, members, held.gain if held else None)

    def redesign(self, members: Array, delay: float) -> Callable[[], Verdict] | None:
        """The work for a new gain, if the fleet or its delay has changed."""
        setup, held, whole = self.setup, self.active_gain, self.whole
        tried_members, tried_delay = self._tried
        jitter = delay < _DELAY_GROWTH * tried_delay + setup.period
        passed = held and held.stands_for and delay < _DELAY_FALL * tried_delay
        if not held or (members.tobytes() == tried_members and jitter and not passed):
            return None
        designer = GainDesigner(setup, members, held.model, delay)
        if len(members) < setup.problem.N:
            return partial(designer.design, "remaining-graph", held)
        if whole:
            best = whole.stands_for or (whole.gain, whole.origin)
            return partial(designer.review, *best, held if held is whole else None)
        return partial(designer.design, "whole-fleet", held)

    def redesigned(self, members: Array, delay: float, verdict: Verdict) -> None:
        """Take in the outcome of that work."""
        self._tried = (members.tobytes(), delay)
        self.accept(verdict)

    def accept(self, verdict: Verdict) -> None:
        """Activate a certified gain, or warn of a refused one."""
        self.refusal = verdict.refusal
        if verdict.approved:
            self.enforce(verdict.approved)
        if warning := verdict.refusal or verdict.remark:
            self._events.warn(warning)

    def trust(self, model: Model) -> None:
        """Adopt the models that a spell of probing ended with."""
        if self.active_gain:
            whole = self.active_gain is self.whole
            self.active_gain = replace(self.active_gain, model=model)
            self.whole = self.active_gain if whole else self.whole
        self.mismatch.calibrate(self._expect(model))

    def enrol(self, robots: Array, profiles: Profiles, model: Model) -> None:
        """Take in newcomers' own ``model``, and the fleet's ``profiles`` with theirs."""
        if self.active_gain:
            fleet = self.active_gain.model.stacked(self.setup.problem.N)
            A, B = fleet.A.copy(), fleet.B.copy()
            A[robots], B[robots] = model.A, model.B
            self.profiles, self.whole, self._tried = profiles, None, (b"", 0.0)
            self.active_gain = replace(self.active_gain, model=Model(A, B))
            self.mismatch.watch(self._expect(self.active_gain.model))
            self.tell_profiles()

    def tell_profiles(self) -> None:
        """Put what calibration found into the journal."""
        drives, errors = (
            each[:MOST_TOLD].tolist() for each in (self.profiles.table, self.profiles.errors)
        )
        news = described(self.setup.parameters(self.profiles))
        self._events.tell("measured", news, drives=drives, errors=errors)

    def _expect(self, model: Model) -> Response:
        self.response, paces = Response.of(model, self.setup.problem.N), {}
        for kind in self.setup.kinds(profiles=self.profiles):
            kind.adopt(self.response.part(kind.spec.members))
            paces[kind] = np.column_stack(kind.pace())
        self.pace = self.setup.by_robot(paces)
        return self.response

    def roll_back(self) -> None:
        """Return to the gain before this one, or to none."""
        self.enforce(self._previous and replace(self._previous, origin="rolled-back"))
        self._previous = None

    def enforce(self, approved: CertifiedGain | None) -> None:
        """Give a gain the next version. None withdraws the active one."""
        if approved is None and self.active_gain is None:
            return
        if approved and self.measured:
            approved = replace(
                approved, gain=replace(approved.gain, drives=self.profiles.table[approved.members])
            )
        self._previous, self.active_gain = self.whole, approved
        self.version += 1
        self.response = None
        self.mismatch.watch(self._expect(approved.model) if approved else None)
        if approved is None:
            self.whole = None
            self._events.tell("withdrawn", "The gain is withdrawn", version=self.version)
            return
        if len(approved.members) == self.setup.problem.N:
            self.whole = approved
        self._tried = (approved.members.tobytes(), approved.delay)
        news = f"Gain {self.version} ({approved.origin}) is active: {approved.certificate}"
        details = {"version": self.version, "origin": approved.origin, "delay": approved.delay}
        self._events.tell("gain", news, **details)
