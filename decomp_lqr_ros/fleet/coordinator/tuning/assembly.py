"""Algorithm 2, steps 1 and 3: clusters out to the learners, and their κ back into K*."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import GAP_SAMPLES, Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters, with_modes
from decomp_lqr_ros.lqr.decomposition import decompose
from decomp_lqr_ros.lqr.gain import Gain, ModalGain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.scenario.setup import Setup


def owners(sizes: list[int], learners: int) -> Array:
    """Each cluster's learner: the largest first, to the least loaded. Cost goes as size³."""
    loads = np.zeros(learners)
    owner = np.zeros(len(sizes), int)
    for cluster in np.argsort(sizes, kind="stable")[::-1]:
        owner[cluster] = loads.argmin()
        loads[owner[cluster]] += sizes[cluster] ** 3
    return owner


@dataclass(frozen=True, eq=False)
class LearnerTask:
    """One learner's share of the decomposition.

    Attributes:
        modes: The numbers of its rows of T.
        groups: Its clusters, in groups of one size.
        places: For each group, that group's index in the decomposition, and a mask of its clusters.
    """

    modes: Array
    groups: tuple[Clusters, ...]
    places: tuple[tuple[int, Array], ...]


class GainAssembler:
    """Shares the decomposition out as ``tasks``, and assembles K* from the learners' results.

    Learners beyond the number of clusters get no task. With ``control.hops`` there is no
    decomposition, and each learner identifies its own robots.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        learning = setup.learning
        by_neighbours = setup.control.hops is not None
        self._decomposition = (
            None if by_neighbours else decompose(setup.problem, learning.decomposition)
        )
        sizes = self._decomposition.sizes if self._decomposition else [1] * setup.problem.N
        owner = np.repeat(owners(sizes, learning.learners), sizes)
        self.tasks = [self._task(owner == k) for k in range(owner.max() + 1)]
        self._present = np.ones(setup.problem.N, bool)

    def rescale_cost(self, setup: Setup) -> None:
        """Take over a setup whose Q0 and R0 were scaled, which leaves T as it is."""
        self._setup = setup

    def _task(self, own_modes: Array) -> LearnerTask:
        groups = []
        places = []
        all_groups = self._decomposition.groups if self._decomposition else ()
        for place, (group, modes) in enumerate(with_modes(all_groups)):
            chosen = own_modes[modes][:: group.size]
            if chosen.any():
                groups.append(group.part(chosen))
                places.append((place, chosen))
        return LearnerTask(np.flatnonzero(own_modes), tuple(groups), tuple(places))

    def samples(self, epoch: int, data: Trajectory, prior: Prior | None) -> list[Samples]:
        """Each learner's part of the transformed ``data``."""
        if self._decomposition and self._setup.learning.data == "modal":
            # A robot that is silent throughout counts as resting at zero, which any linear
            # model allows. Otherwise its NaN would spoil every mode.
            present = np.asarray(np.isfinite(np.dstack([data.x, data.u])).all(2).any(0))
            x = np.where(present[:, None], data.x, 0)
            u = np.where(present[:, None], data.u, 0)
            if (present != self._present).any():
                x[:GAP_SAMPLES] = np.nan  # a gap, so that no window spans the jump in the modes
                self._present = present
            data = Trajectory(data.t, x, u).transformed(self._decomposition.T)
        setup = self._setup
        return [
            Samples(
                scenario=setup.fingerprint,
                epoch=epoch,
                groups=each.groups,
                Q0=setup.problem.Q0,
                R0=setup.problem.R0,
                data=data.of(each.modes),
                slowdown=setup.slowdown,
                prior=prior.mean() if prior else None,
            )
            for each in self.tasks
        ]

    def with_data(self, active: Array) -> list[int]:
        """The learners that get data. With no T, each has only its own robots' to learn from."""
        return [
            k
            for k, each in enumerate(self.tasks)
            if self._decomposition or active[each.modes].any()
        ]

    def fits(self, kappa: Kappa) -> bool:
        """Whether ``kappa`` has the shape of its learner's share."""
        if kappa.learner >= len(self.tasks):
            return False
        n = self._setup.problem.n
        m = self._setup.problem.m
        if self._decomposition is None:
            return bool(
                kappa.model and (kappa.model.A.shape, kappa.model.B.shape) == ((n, n), (n, m))
            )
        expected = [(g.count, g.size * m, g.size * n) for g in self.tasks[kappa.learner].groups]
        return [stack.shape for stack in kappa.stacks] == expected

    def assemble(self, kappas: list[Kappa]) -> Gain:
        """K* from every learner's κ."""
        problem = self._setup.problem
        decomposition = self._decomposition
        if decomposition is None:
            models = [kappa.model for kappa in kappas if kappa.model]
            A = np.array([model.A for model in models])
            B = np.array([model.B for model in models])
            mean = Model(A, B).mean()
            return neighbour_gain(problem, mean, self._setup.control.hops or 0)
        stacks = [
            np.empty((g.count, g.size * problem.m, g.size * problem.n))
            for g in decomposition.groups
        ]
        for kappa in kappas:
            places = self.tasks[kappa.learner].places
            for (place, chosen), stack in zip(places, kappa.stacks, strict=True):
                stacks[place][chosen] = stack
        return ModalGain(
            decomposition.T,
            decomposition.T_inv,
            tuple(stacks),
            self._setup.learning.data == "agent",
        )
