"""Algorithm 2, step 2: learn the gains κ of some clusters, online, by either method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import ExcitationError
from decomp_lqr_ros.learning.adp import WINDOW_SECONDS, Adp, policy_iterates, unknowns
from decomp_lqr_ros.learning.estimate import USABLE
from decomp_lqr_ros.learning.point_mass import FleetRegression
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import ROWS_A_COEFFICIENT, Windows, hop_steps
from decomp_lqr_ros.lqr.clusters import Clusters, cluster_gains, with_modes
from decomp_lqr_ros.lqr.matrices import Array, block_diagonal

METHODS = ("regression", "adp")
DATA = ("modal", "agent")

_ONLINE_SECONDS = 5.0  # of data that are expected where their length is not known


@dataclass(frozen=True, eq=False)
class Policies:
    """κ for each group of clusters, and how uncertain the data leave them, relatively."""

    stacks: tuple[Array, ...]
    uncertainty: float


class RegressionPolicies:
    """Fits a model to the modes and solves each cluster's Riccati equation with it.

    The modes are pooled, unless ``by_agent`` gives each the model of its own data.
    """

    def __init__(
        self,
        groups: Sequence[Clusters],
        Q0: Array,
        R0: Array,
        windows: Windows,
        by_agent: bool,
        fit: Callable[[Windows], Regression | FleetRegression] = Regression,
    ) -> None:
        self._groups = groups
        self._Q0 = Q0
        self._R0 = R0
        self._by_agent = by_agent
        self._windows = windows
        self._fit = fit

    def add(self, data: Trajectory) -> None:
        """Take in later samples of the modes."""
        self._windows.add(data)

    def policies(self) -> Policies:
        """Return the gains so far. Raises ``DataError`` if the data do not determine them."""
        regression = self._fit(self._windows)
        estimate = regression.each() if self._by_agent else regression.pooled()
        uncertainty = float(estimate.uncertainty.max())
        if not uncertainty <= USABLE:
            raise ExcitationError(
                f"Too little excitation: the model of agent {estimate.uncertainty.argmax()} is "
                f"uncertain by more than {USABLE:.0%}",
                'Probe it more, or use data="modal"',
            )
        model = estimate.model()
        stacks = tuple(
            cluster_gains(group, self._Q0, self._R0, model.of(modes))
            for group, modes in with_modes(self._groups)
        )
        return Policies(stacks, uncertainty)


class AdpPolicies:
    """Runs off-policy ADP on each cluster's own data. ``start`` is one agent's gain ``(m, n)``."""

    def __init__(
        self,
        groups: Sequence[Clusters],
        Q0: Array,
        R0: Array,
        period: float,
        samples: int | None = None,
        start: Array | None = None,
    ) -> None:
        self._groups = groups
        self._Q0 = Q0
        self._R0 = R0
        self._start = start
        self._learners = []
        for group in groups:
            n = group.size * len(Q0)
            m = group.size * len(R0)
            # Windows are shortened where the data would give fewer than two for each unknown.
            available = (samples or round(_ONLINE_SECONDS / period)) // (2 * unknowns(n, m))
            window = max(min(round(WINDOW_SECONDS / period), available), 1)
            self._learners.append(Adp(group.count, n, m, window))

    def add(self, data: Trajectory) -> None:
        """Take in later samples of the modes."""
        for learner, (_, modes) in zip(self._learners, with_modes(self._groups), strict=True):
            learner.add(data.of(modes))

    def policies(self) -> Policies:
        """Return the gains so far. Raises ``DataError`` if the data do not determine them."""
        return self.iterates()[-1]

    def iterates(self) -> list[Policies]:
        """Return the gains after each step of policy iteration."""
        histories = []
        misfit = 0.0
        for learner, group in zip(self._learners, self._groups, strict=True):
            operators = learner.operators()
            start = self._start
            if start is not None:
                start = block_diagonal(np.tile(start, (group.count, group.size, 1, 1)))
            Q, R = group.weights(self._Q0, self._R0)
            histories.append(list(policy_iterates(operators, Q, R, start)))
            misfit = max(misfit, operators.misfit)
        iterates = []
        for step in range(max(len(history) for history in histories)):
            # A group that has converged keeps its last gains.
            stacks = tuple(history[min(step, len(history) - 1)] for history in histories)
            iterates.append(Policies(stacks, uncertainty=misfit))
        return iterates


def windows_for(
    channels: int, n: int, m: int, period: float, samples: int | None = None
) -> Windows:
    """Return empty windows for data at ``period``, shortened if there are only few ``samples``."""
    hop = hop_steps(period)
    if samples is not None:
        hop = max(min(hop, samples // (ROWS_A_COEFFICIENT * (n + m))), 1)
    return Windows(channels, n, m, hop)
