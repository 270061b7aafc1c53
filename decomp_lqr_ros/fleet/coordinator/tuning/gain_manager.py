"""The paper's coordinator (Algorithm 2): models, members, graph and delay in, a certified gain out.

1. Compute T, and share the clusters out among the learners: ``GainAssembler``, ``share_out``.
2. The learners learn each cluster's κ, and send it back: ``hear``.
3. Assemble K* = (T⁻¹⊗I) diag(κ) (T⊗I): ``GainAssembler.assemble``.
4. Check it on the learned models, at the control period and the delay: ``GainDesigner.review``.
5. Broadcast it: ``broadcast``.

A ``LearningRound`` has steps 3 and 4 done off the control thread, at each ``queue_fit``.
When the members, the graph or the delay change, steps 1, 4 and 5 are repeated with no new data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.fleet.coordinator.events import MOST_JOURNALLED, EventLog
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import Probed, plants_of
from decomp_lqr_ros.fleet.coordinator.tuning.commissioning import Fit
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import (
    CertifiedGain,
    GainDesigner,
    GainVerdict,
    stuck_robots,
    why_implausible,
)
from decomp_lqr_ros.fleet.coordinator.tuning.learning_round import LearningResult, LearningRound
from decomp_lqr_ros.fleet.coordinator.tuning.linear_agents import LinearAgents
from decomp_lqr_ros.fleet.coordinator.tuning.probing_data import FleetModels
from decomp_lqr_ros.fleet.messages import Broadcast, Kappa, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.profiles import Profiles, described
from decomp_lqr_ros.scenario.setup import Graph, Setup

_DROPOUT_SECONDS = 2.0  # for which a robot may drop out before the others get a new gain
_DELAY_GROWTH = 1.5  # times the certified delay, plus a period; less is jitter
_DELAY_FALL = 0.8  # likewise, at which a gain that was slowed for it is tried again


@dataclass(frozen=True, eq=False)
class SavedGainChecked:
    """The saved gain has passed the check, or there is a ``refusal``."""

    refusal: str


@dataclass(frozen=True, eq=False)
class _GraphChange:
    graph: Graph
    command: Command


class GainManager:
    """Owns the active gain, and the problem that it solves. Long algebra runs on ``worker``.

    Attributes:
        setup: The scenario, with the present graph and with any scaled cost.
        graph: The graph that has replaced the scenario's, if any.
        profiles: Each robot's calibration.
        measured: Whether the profiles were measured, and not assumed from a model.
        stuck: The mask of the robots that probing has not moved, and that are yet to be stopped.
        active: The gain that the agents are to use.
        version: The active gain's number, which every change raises.
        response: The input gains and dampings of the active gain's models.
        agents: The robots as linear agents with those models.
        refusal: Why the last candidate gain was not sent, or empty.
        round: The round of learning that is under way.
    """

    def __init__(self, setup: Setup, worker: Worker, events: EventLog, version: int) -> None:
        self.setup = setup
        self.graph: Graph | None = None
        self.profiles = Profiles.unknown(setup.problem.N, setup.dimensions)
        self.measured = False
        self.stuck = np.zeros(setup.problem.N, bool)
        self.active: CertifiedGain | None = None
        self.version = version
        self.response: Response | None = None
        self.agents: LinearAgents | None = None
        self.refusal = ""
        self.round: LearningRound | None = None
        self._unscaled = setup
        self._worker = worker
        self._events = events
        self._assembler = GainAssembler(setup)
        self._whole_fleet_gain: CertifiedGain | None = None  # the latest gain for all robots
        self._previous: CertifiedGain | None = None  # the one to roll back to
        self._probed: list[Probed] = []  # the runs of probing that still describe the robots
        self._sent_version = 0
        self._last_active = np.full(setup.problem.N, -np.inf)
        # The members and the delay for which a gain was last designed, even if it was refused.
        self._tried_members = np.empty(0, int)
        self._tried_delay = 0.0
        self._saved: Gain | None = None
        self._fit: Fit | None = None
        self._next_graph: _GraphChange | None = None
        self._job: Job[Any] = Job()
        self._then: Callable[[Any], LearningResult | SavedGainChecked | None] = self._accept

    @property
    def busy(self) -> bool:
        """Whether a gain is being worked out, or a fit waits for that."""
        return self._job.running or self._fit is not None

    @property
    def gain_status(self) -> str:
        """Which gain is active, or why the last candidate is not."""
        if self.refusal:
            return self.refusal
        return f"{self.active.origin} gain active" if self.active else "no gain yet"

    # Learning: the paper's steps.

    def begin_learning(self, time: float) -> None:
        """Begin a round, with the data from this ``time`` on."""
        self.halt()
        self.round = LearningRound(self.setup, self._assembler, time)
        self._probed = []
        self._renew_evidence()

    def share_out(self, data: Trajectory, prior: Prior | None) -> list[Samples]:
        """Each learner's clusters, and its rows of ξ = (T⊗I)x and v = (T⊗I)u."""
        if self.round is None or self.setup.given_gain:
            return []
        self.round.newest_sample = data.t[-1]
        return self._assembler.samples(self.round.epoch, data, prior)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's κ."""
        if not self._assembler.fits(kappa):
            self._events.warn(
                f"κ from learner_{kappa.learner} is not for this fleet, and is ignored"
            )
        elif self.round:
            self.round.hear(kappa)

    def queue_fit(self, fit: Fit) -> None:
        """Have K* assembled and checked on the models of ``fit``. ``update`` gives the result."""
        self._fit = fit

    def broadcast(self) -> Broadcast | None:
        """The active gain, if it has not been sent yet."""
        if self._sent_version == self.version:
            return None
        self._sent_version = self.version
        if self.active is None:
            return Broadcast(self.setup.fingerprint, self.version, self.setup.everyone, None)
        return Broadcast(
            self.setup.fingerprint, self.version, self.active.members, self.active.gain
        )

    def update(
        self, snapshot: Snapshot, tracking: bool
    ) -> LearningResult | SavedGainChecked | None:
        """Start the work that is most needed, and take in what has finished.

        A new graph waits until the fleet is ``tracking``.
        """
        self._last_active[snapshot.active] = snapshot.time
        self.stuck = self.stuck & snapshot.active
        if self._next_graph and not self._next_graph.command.open:
            self._next_graph = None
        if not self._job.running and snapshot.active.any():
            self._start_work(snapshot, tracking)
        result = self._job.take()
        return None if result is None else self._then(result)

    def halt(self) -> None:
        """End any round of learning and any check, so that a late result never acts."""
        self.round = None
        self._fit = None
        self._saved = None
        self._job.cancel()

    # What the gain is for: the robots, their models and the graph.

    def adopt(self, profiles: Profiles, measured: bool) -> None:
        """Run with ``profiles``, and with a cost that suits them if they were ``measured``."""
        self.setup = self._unscaled.scaled_to(profiles) if measured else self._unscaled
        self.profiles = profiles
        self.measured = measured
        self._assembler.rescale_cost(self.setup)
        if measured:
            self._record_profiles()
        if self.setup.problem is not self._unscaled.problem:
            Q0 = self.setup.problem.Q0.diagonal().tolist()
            R0 = float(self.setup.problem.R0[0, 0])
            message = f"The default cost does not suit these robots, so it is scaled: cost.Q0 {Q0}"
            self._events.record("cost", f"{message}, cost.R0 {R0:g}", Q0=Q0, R0=R0)

    def take_velocities_from_poses(self) -> None:
        """Learn from the poses' differences, and not from the velocities that robots report."""
        self.profiles = self.profiles.by_poses()

    def check_saved(self, gain: Gain) -> None:
        """Have a saved gain checked, once the delay is known. ``update`` gives the outcome."""
        self.halt()
        self._saved = gain

    def adopt_models(self, model: Model) -> None:
        """Adopt the models that a round of learning ended with, unless they cannot be true."""
        if self.active:
            if why_implausible(self.setup, model, self.active):
                self.stuck = stuck_robots(model, self.active.model, self.setup.problem.N)
                return
            self._revise(replace(self.active, model=model))
            self._renew_evidence()
        self._expect(model)

    def enrol(self, robots: Array, profiles: Profiles, models: FleetModels) -> None:
        """Take in newcomers' own ``models``, and the fleet's ``profiles`` with theirs."""
        if self.active is None:
            return
        fleet = self.active.model.stacked(self.setup.problem.N)
        A = fleet.A.copy()
        B = fleet.B.copy()
        A[robots] = models.model.A
        B[robots] = models.model.B
        self._probed.append(models.probed)
        self._job.cancel()
        self.profiles = profiles
        self.active = replace(self.active, model=Model(A, B))
        self._whole_fleet_gain = None
        self._tried_members = np.empty(0, int)
        self._expect(self.active.model)
        self._record_profiles()

    def set_graph(self, graph: Graph, command: Command) -> None:
        """Change the graph, once a gain for it passes. Raises ``InputError`` if it cannot be."""
        self._unscaled.on_graph(graph.links)  # only to raise that error
        if self._next_graph:
            self._next_graph.command.cancel("Another graph took its place")
        self._next_graph = _GraphChange(graph, command)

    @property
    def graph_command(self) -> Command | None:
        """The command for a change of graph that is still to come, if any."""
        return self._next_graph.command if self._next_graph else None

    def use_graph(self, graph: Graph, assembler: GainAssembler | None = None) -> None:
        """Take ``graph`` for the problem's, with its decomposition if that has been worked out."""
        self.graph = graph
        self._unscaled = self._unscaled.on_graph(graph.links)
        self.setup = self.setup.on_graph(graph.links)
        self._assembler = assembler or GainAssembler(self.setup)
        self._whole_fleet_gain = None

    def resume(self, certified: CertifiedGain) -> None:
        """Take up the gain from before a restart, with its confidence set."""
        if certified.gain.evidence:
            self._probed = [Probed(certified.members, certified.gain.evidence.plants())]
        self.activate(certified)

    def roll_back(self) -> None:
        """Return to the gain before this one, or to none."""
        self.activate(replace(self._previous, origin="rolled-back") if self._previous else None)
        self._previous = None

    def activate(self, approved: CertifiedGain | None) -> None:
        """Give a gain the next version. None withdraws the active one.

        Any work that began under the old gain is void.
        """
        self._job.cancel()
        if approved is None and self.active is None:
            return
        self._previous = self._whole_fleet_gain
        self.version += 1
        if approved is None:
            self.active = None
            self._whole_fleet_gain = None
            self.response = None
            self.agents = None
            self._events.record("withdrawn", "The gain is withdrawn", version=self.version)
            return
        if self.measured:
            drives = self.profiles.table[approved.members]
            approved = replace(approved, gain=replace(approved.gain, drives=drives))
        approved = self._with_evidence(approved)
        self.active = approved
        if len(approved.members) == self.setup.problem.N:
            self._whole_fleet_gain = approved
        self._tried_members = approved.members
        self._tried_delay = approved.delay
        self._expect(approved.model)
        self._events.record(
            "gain",
            f"Gain {self.version} ({approved.origin}) is active: {approved.certificate}",
            version=self.version,
            origin=approved.origin,
            delay=approved.delay,
        )

    def _with_evidence(self, certified: CertifiedGain) -> CertifiedGain:
        evidence = plants_of(certified.members, self._probed)
        return replace(certified, gain=replace(certified.gain, evidence=evidence))

    def _renew_evidence(self) -> None:
        """Give the active gain the confidence set of the latest data."""
        if self.active:
            self._revise(self._with_evidence(self.active))

    def _revise(self, revised: CertifiedGain) -> None:
        """Replace what is known of the active gain, which stays the same version."""
        if self.active is self._whole_fleet_gain:
            self._whole_fleet_gain = revised
        self.active = revised

    # The work, and what follows from its result.

    def _start_work(self, snapshot: Snapshot, tracking: bool) -> None:
        """Start the most urgent job: a saved gain, a new graph, a redesign, or else new data."""
        setup = self.setup
        reports = snapshot.reports
        members = self._members(snapshot)
        delay = reports.delay + self._unmodelled_delay()
        if self._saved and self._saved.model:
            if reports.delay_known:
                designer = GainDesigner(setup, setup.everyone, self._saved.model, delay)
                self._start(partial(designer.review_saved, self._saved), self._on_saved_check)
        elif self._next_graph and self.active and tracking:
            change = self._next_graph
            on_graph = setup.on_graph(change.graph.links)
            designer = GainDesigner(on_graph, members, self.active.model, delay)
            self._start(partial(_for_new_graph, designer), partial(self._on_new_graph, change))
        elif redesign := self._redesign(members, delay):
            self._start(redesign, partial(self._on_redesign, members, delay))
        elif self._fit and self.round:
            review = self.round.review(
                self._fit,
                snapshot.active,
                delay,
                incumbent=self._whole_fleet_gain,
                running=reports.running,
            )
            self._fit = None
            self._start(
                review.result, partial(self._on_learning_result, self.round, reports.running)
            )

    def _members(self, snapshot: Snapshot) -> Array:
        """The robots that a gain should be for. One that has only just dropped out keeps its part.

        Its error counts as zero meanwhile, so it holds the others as an anchor does.
        """
        kept = np.zeros_like(snapshot.active)
        if self.active:
            kept[self.active.members] = True
        lately = snapshot.counted & (snapshot.time - self._last_active < _DROPOUT_SECONDS)
        return np.flatnonzero(snapshot.active | (kept & lately))

    def _start(
        self,
        work: Callable[[], Any],
        then: Callable[[Any], LearningResult | SavedGainChecked | None],
    ) -> None:
        """Run ``work`` on the worker. ``update`` passes its result to ``then``."""
        self._then = then
        self._job.start(self._worker, work)

    def _redesign(self, members: Array, delay: float) -> Callable[[], GainVerdict] | None:
        """The work for a new gain, if the members or the delay have changed."""
        certified = self.active
        if certified is None:
            return None
        has_grown = delay >= _DELAY_GROWTH * self._tried_delay + self.setup.period
        has_fallen = certified.stands_for is not None and delay < _DELAY_FALL * self._tried_delay
        if np.array_equal(members, self._tried_members) and not (has_grown or has_fallen):
            return None
        designer = GainDesigner(self.setup, members, certified.model, delay)
        if len(members) < self.setup.problem.N:
            return partial(designer.design, "remaining-graph", certified)
        if self._whole_fleet_gain is None:
            return partial(designer.design, "whole-fleet", certified)
        gain, origin = self._whole_fleet_gain.stands_for or (
            self._whole_fleet_gain.gain,
            self._whole_fleet_gain.origin,
        )
        return partial(
            designer.review,
            gain,
            origin,
            certified if certified is self._whole_fleet_gain else None,
        )

    def _accept(self, verdict: GainVerdict) -> None:
        """Activate a certified gain, or warn of a refused one."""
        self.refusal = verdict.refusal
        if verdict.approved:
            self.activate(verdict.approved)
        if warning := verdict.refusal or verdict.remark:
            self._events.warn(warning)

    def _on_saved_check(self, verdict: GainVerdict) -> SavedGainChecked:
        self._saved = None
        self._accept(verdict)
        return SavedGainChecked(verdict.refusal)

    def _on_redesign(self, members: Array, delay: float, verdict: GainVerdict) -> None:
        self._tried_members = members
        self._tried_delay = delay
        self._accept(verdict)

    def _on_new_graph(
        self, change: _GraphChange, result: tuple[GainVerdict, GainAssembler]
    ) -> None:
        graph = change.graph
        command = change.command
        verdict, assembler = result
        if not command.open:
            return
        if verdict.approved:
            self.use_graph(graph, assembler)
            links = np.transpose(sparse.find(sparse.triu(graph.links))).tolist()
            self._events.record("graph", f"The graph is now {graph.name}", links=links)
            command.succeed()
        else:
            command.refuse(verdict.refusal)
        self._accept(verdict)

    def _on_learning_result(
        self, round: LearningRound, running: frozenset[str], result: LearningResult
    ) -> LearningResult:
        round.conclude(result, running)
        if result.probed:
            self._probed = [result.probed]
        if result.model and (result.verdict.refusal or result.verdict.approved):
            self._accept(result.verdict)
        return result

    def _unmodelled_delay(self) -> float:
        """The delay that stands, in the stability check, for the higher order of a drone's loop.

        A delay as long as the slowest drone's time to tilt costs more phase than the tilting does,
        and takes away none of the gain.
        """
        period = self.setup.period
        return period * float(np.ceil(self.profiles["tilting"].max() / period))

    def _expect(self, model: Model) -> None:
        """Take ``model`` for the robots' dynamics from now on."""
        self.response = Response.of(model, self.setup.problem.N)
        self.agents = LinearAgents.of(self.setup, self.profiles, self.response)

    def _record_profiles(self) -> None:
        """Put what calibration found into the journal."""
        self._events.record(
            "measured",
            described(self.setup.parameters(self.profiles)),
            drives=self.profiles.table[:MOST_JOURNALLED].tolist(),
            errors=self.profiles.errors[:MOST_JOURNALLED].tolist(),
        )


def _for_new_graph(designer: GainDesigner) -> tuple[GainVerdict, GainAssembler]:
    return designer.design("new-graph"), GainAssembler(designer.setup)
