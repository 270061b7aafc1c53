"""The running fleet's guarantee: the confidence set that it rests on, and its event."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet, NoSet
from decomp_lqr_ros.lqr.confidence.guarantee import Guarantee, guarantee, no_guarantee
from decomp_lqr_ros.lqr.gain import DenseGain, Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.scenario.setup import Setup

_MOST_IDENTICAL = 2000  # robots whose guarantee takes no more than a few seconds
_MOST_UNEQUAL_STATES = 400  # likewise, where the loop does not split into modes
_LOOPS_SOLVED = 5  # times as much work as a stability check


@dataclass(frozen=True, eq=False)
class Probed:
    """The confidence set of the ``robots`` that one run of probing has moved."""

    robots: Array
    plants: ConfidenceSet | NoSet

    def of(self, members: Array) -> ConfidenceSet | NoSet:
        """The set of some of those robots."""
        return self.plants.of(np.searchsorted(self.robots, members))


def plants_of(members: Array, runs: list[Probed]) -> ConfidenceSet | NoSet:
    """The confidence set of the ``members``, each from the last of the ``runs`` that probed it."""
    source = np.full(len(members), -1)
    for index, run in enumerate(runs):
        source[np.isin(members, run.robots)] = index
    if (source < 0).any():
        return NoSet("Not every robot has been probed as it is now. formation/relearn does that")
    if (source == source[0]).all():
        return runs[source[0]].of(members)
    sets = []
    for robot, index in enumerate(source):
        own = runs[index].of(members[[robot]])
        if isinstance(own, NoSet):
            return own
        sets.append(own)
    return ConfidenceSet.of_robots(sets)


def prompt_guarantee(problem: Problem, gain: Gain) -> Guarantee:
    """The gain's ``guarantee``, or none for a fleet so large that it would hold up a run."""
    plants = gain.evidence.plants() if gain.evidence else None
    if isinstance(plants, ConfidenceSet):
        is_dense = plants.centre.mixed or isinstance(gain, DenseGain)
        most = _MOST_UNEQUAL_STATES // problem.n if is_dense else _MOST_IDENTICAL
        if most < problem.N:
            return no_guarantee(
                f"A run works it out for at most {most} such robots. Call guarantee on gain.npz"
            )
        size = problem.N * problem.n if is_dense else 0
        workload.count(workload.Work.CERTIFICATE, _LOOPS_SOLVED)
        workload.count(workload.Work.CERTIFICATE_CUBE, _LOOPS_SOLVED * size**3)
    return guarantee(problem, gain)


class GuaranteeReporter:
    """Works out the guarantee of each gain that the fleet tracks with, and logs it."""

    def __init__(self, worker: Worker, events: EventLog) -> None:
        self._worker = worker
        self._events = events
        self._job: Job[Guarantee] = Job()
        self._gain: Gain | None = None

    def update(self, setup: Setup, steering: CertifiedGain) -> None:
        """Start on the gain that is ``steering`` if it is new, and log any finished result."""
        if steering.gain is not self._gain:
            self._gain = steering.gain
            problem = setup.problem_of(steering.members)
            self._job.start(self._worker, prompt_guarantee, problem, steering.gain)
        if found := self._job.take():
            verb = "is" if found.stable else "has"
            self._events.record("guarantee", f"The gain {verb} {found}", **found.plain())
