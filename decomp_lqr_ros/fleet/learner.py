"""The learner role: κ for some clusters, from their transformed samples alone."""

from functools import partial

from decomp_lqr_ros.errors import DataError, DecompLqrError, ExcitationError
from decomp_lqr_ros.fleet.messages import Kappa, Report, Samples
from decomp_lqr_ros.learning.point_mass import FleetRegression
from decomp_lqr_ros.learning.policies import AdpPolicies, RegressionPolicies, windows_for
from decomp_lqr_ros.scenario.setup import Setup

LEARNER_PERIOD = 0.05
"""Seconds between a learner's looks for new samples."""

_WARN_AFTER = 4.0  # s of data, after which a failure to learn is reported
_WARN_OF_EXCITATION_AFTER = 8.0  # s, for a failure that more data would mend
_RETRY_EVERY = 0.5  # s of data between attempts
_IMPROVEMENT = 0.7  # κ is sent again once its uncertainty, or 1 / its data, shrinks by this factor


class Learner:
    """Learner ``index``. Its samples say which clusters are its own, so it may start late."""

    def __init__(self, setup: Setup, index: int) -> None:
        self._setup = setup
        self._index = index
        self.problems: set[str] = set()
        self._epoch: int | None = None
        self._first_stamp = 0.0
        self._tried_at = 0.0  # s of data at the last attempt
        self._sent_at = 0.0  # s of data behind the last κ that was sent
        self._sent_uncertainty = 0.0

    def step(self, samples: Samples) -> Kappa | None:
        """Take in samples. Return κ when the data first suffice, and when they have improved."""
        try:
            if samples.epoch != self._epoch:
                self._begin(samples)
            self._policies.add(samples.data)
            seconds = (samples.data.t[-1] - self._first_stamp) / samples.slowdown
            if seconds < self._tried_at + _RETRY_EVERY:
                return None
            self._tried_at = seconds
            kappa = self._kappa(samples)
        except DecompLqrError as error:
            self._warn(error)
            return None
        aim = self._setup.identification
        enough = kappa.uncertainty <= aim.precision or seconds >= aim.patience or samples.prior
        more_certain = kappa.uncertainty < _IMPROVEMENT * self._sent_uncertainty
        more_data = _IMPROVEMENT * seconds > self._sent_at
        if not (enough and (more_certain or more_data)):
            return None
        self._sent_uncertainty = kappa.uncertainty
        self._sent_at = seconds
        return kappa

    def report(self) -> Report:
        """Return a report with the problems seen since the last one."""
        problems = tuple(sorted(self.problems))
        self.problems.clear()
        return Report(self._setup.fingerprint, f"learner_{self._index}", problems)

    def _warn(self, error: DecompLqrError) -> None:
        """Add a failure to the problems, unless the data are still so few that it is expected."""
        patience = _WARN_OF_EXCITATION_AFTER if isinstance(error, ExcitationError) else _WARN_AFTER
        patience = min(patience, self._setup.learning.timeout / 2)
        if self._epoch is None or self._tried_at > patience:
            cause = error.cause if isinstance(error, DataError) else error
            self.problems.add(f"learner_{self._index}: {cause}")

    def _begin(self, samples: Samples) -> None:
        """Drop all data, and begin the epoch of these ``samples``."""
        problem = self._setup.problem
        period = self._setup.period
        learning = self._setup.learning
        task = (samples.groups, samples.Q0, samples.R0)
        modes = samples.data.x.shape[1]
        linear = self._setup.identification.linear
        self._regression = partial(FleetRegression, linear=linear, prior=samples.prior)
        self._windows = windows_for(modes, problem.n, problem.m, period / samples.slowdown)
        self._policies: AdpPolicies | RegressionPolicies = (
            AdpPolicies(*task, period)
            if learning.method == "adp"
            else RegressionPolicies(
                *task, self._windows, learning.data == "agent", self._regression
            )
        )
        self._epoch = samples.epoch
        self._first_stamp = samples.data.t[0]
        self._tried_at = -_RETRY_EVERY if samples.prior else self._setup.identification.first_try
        self._sent_at = 0.0
        self._sent_uncertainty = float("inf")

    def _kappa(self, samples: Samples) -> Kappa:
        """Return the clusters' policies, or only the robots' model if there are no clusters."""
        header = (samples.scenario, samples.epoch, self._index)
        if samples.groups:
            policies = self._policies.policies()
            return Kappa(*header, policies.stacks, model=None, uncertainty=policies.uncertainty)
        estimate = self._regression(self._windows).pooled()
        return Kappa(*header, (), model=estimate.model(), uncertainty=float(estimate.uncertainty))
