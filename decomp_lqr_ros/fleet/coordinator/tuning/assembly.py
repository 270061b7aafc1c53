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
    """Each cluster's learner: the dearest first, to whoever has least. Cost goes as size³."""
    loads = np.zeros(learners)
    owner = np.zeros(len(sizes), int)
    for cluster in np.argsort(sizes, kind="stable")[::-1]:
        owner[cluster] = loads.argmin()
        loads[owner[cluster]] += sizes[cluster] ** 3
    return owner


@dataclass(frozen=True, eq=False)
class LearnerTask:
    """One learner's rows of T, its clusters, and where each belongs among all clusters."""

    modes: Array
    groups: tuple[Clusters, ...]
    places: tuple[tuple[int, Array], ...]


class GainAssembler:
    """The decomposition, shared out. Learners beyond the number of clusters get nothing."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        learning = setup.learning
        by_neighbours = setup.control.hops is not None
        self._split = None if by_neighbours else decompose(setup.problem, learning.decomposition)
        sizes = self._split.sizes if self._split else [1] * setup.problem.N
        owner = np.repeat(owners(sizes, learning.learners), sizes)
        self.each = [self._task(owner == k) for k in range(owner.max() + 1)]
        self._present = np.ones(setup.problem.N, bool)

    def weigh(self, setup: Setup) -> None:
        """Take over a setup whose Q0 and R0 were scaled, which leaves T as it is."""
        self._setup = setup

    def _task(self, mine: Array) -> LearnerTask:
        groups = []
        places = []
        for place, (group, modes) in enumerate(
            with_modes(self._split.groups if self._split else ())
        ):
            if (chosen := mine[modes][:: group.size]).any():
                groups.append(group.part(chosen))
                places.append((place, chosen))
        return LearnerTask(np.flatnonzero(mine), tuple(groups), tuple(places))

    def samples(self, epoch: int, data: Trajectory, prior: Prior | None) -> list[Samples]:
        """Each learner's part of the transformed ``data``."""
        if self._split and self._setup.learning.data == "modal":
            # A robot that is silent throughout counts as resting at zero, which any linear
            # model allows. Otherwise its NaN would spoil every mode.
            present = np.asarray(np.isfinite(np.dstack([data.x, data.u])).all(2).any(0))
            x, u = (np.where(present[:, None], values, 0) for values in (data.x, data.u))
            if (present != self._present).any():
                x[:GAP_SAMPLES] = np.nan
                self._present = present
            data = Trajectory(data.t, x, u).transformed(self._split.T)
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
            for each in self.each
        ]

    def with_data(self, active: Array) -> list[int]:
        """The learners that get any. With no T, each has only its own robots' to learn from."""
        return [k for k, each in enumerate(self.each) if self._split or active[each.modes].any()]

    def fits(self, kappa: Kappa) -> bool:
        """Whether ``kappa`` has the shape of its learner's share."""
        if kappa.learner >= len(self.each):
            return False
        n = self._setup.problem.n
        m = self._setup.problem.m
        if self._split is None:
            return bool(
                kappa.model and (kappa.model.A.shape, kappa.model.B.shape) == ((n, n), (n, m))
            )
        expected = [(g.count, g.size * m, g.size * n) for g in self.each[kappa.learner].groups]
        return [stack.shape for stack in kappa.stacks] == expected

    def assemble(self, kappas: list[Kappa]) -> Gain:
        """K* from every learner's κ."""
        problem = self._setup.problem
        split = self._split
        if split is None:
            A, B = zip(*((k.model.A, k.model.B) for k in kappas if k.model), strict=True)
            mean = Model(np.array(A), np.array(B)).mean()
            return neighbour_gain(problem, mean, self._setup.control.hops or 0)
        stacks = [np.empty((g.count, g.size * problem.m, g.size * problem.n)) for g in split.groups]
        for kappa in kappas:
            for (place, chosen), stack in zip(
                self.each[kappa.learner].places, kappa.stacks, strict=True
            ):
                stacks[place][chosen] = stack
        return ModalGain(split.T, split.T_inv, tuple(stacks), self._setup.learning.data == "agent")
