"""The learner role: κ for some clusters, from their transformed samples alone."""

from functools import partial

from decomp_lqr_ros.errors import DataError, DecompLqrError, ExcitationError
from decomp_lqr_ros.fleet.messages import Kappa, Report, Samples
from decomp_lqr_ros.learning.point_mass import FleetRegression
from decomp_lqr_ros.learning.policies import AdpPolicies, RegressionPolicies, windows_for
from decomp_lqr_ros.scenario.setup import Setup

LEARNER_PERIOD = 0.05
"""Seconds between a learner's looks for new samples."""

_COMPLAINING = 4.0  # s before a failure is news, and twice that if more data would mend it
_EVERY = 0.5  # seconds of data between attempts
_BETTER = 0.7  # a later κ must be this much less uncertain, or this much older than the epoch


class Learner:
    """Learner ``index``. Its samples say which clusters are its own, so it may start late."""

    def __init__(self, setup: Setup, index: int) -> None:
        self._setup = setup
        self._index = index
        self.problems: set[str] = set()
        self._epoch: int | None = None
        self._began = 0.0
        self._tried = 0.0
        self._sent = (0.0, 0.0)

    def step(self, samples: Samples) -> Kappa | None:
        """Take in samples. Return κ when the data first suffice, and when they have improved."""
        try:
            if samples.epoch != self._epoch:
                self._begin(samples)
            self._policies.add(samples.data)
            seconds = (samples.data.t[-1] - self._began) / samples.slowdown
            if seconds < self._tried + _EVERY:
                return None
            self._tried = seconds
            kappa = self._kappa(samples)
        except DecompLqrError as error:
            waited = _COMPLAINING * (1 + isinstance(error, ExcitationError))
            if self._epoch is None or self._tried > min(waited, self._setup.learning.timeout / 2):
                cause = error.cause if isinstance(error, DataError) else error
                self.problems.add(f"learner_{self._index}: {cause}")
            return None
        aim = self._setup.identification
        enough = kappa.uncertainty <= aim.precision or seconds >= aim.patience or samples.prior
        better = kappa.uncertainty < _BETTER * self._sent[0] or _BETTER * seconds > self._sent[1]
        if not (enough and better):
            return None
        self._sent = (kappa.uncertainty, seconds)
        return kappa

    def report(self) -> Report:
        """The problems seen since the last report."""
        problems = tuple(sorted(self.problems))
        self.problems.clear()
        return Report(self._setup.fingerprint, f"learner_{self._index}", problems)

    def _begin(self, samples: Samples) -> None:
        problem = self._setup.problem
        period = self._setup.period
        learning = self._setup.learning
        task = (samples.groups, samples.Q0, samples.R0)
        modes = samples.data.x.shape[1]
        linear = self._setup.identification.linear
        self._fit = partial(FleetRegression, linear=linear, prior=samples.prior)
        self._windows = windows_for(modes, problem.n, problem.m, period / samples.slowdown)
        self._policies: AdpPolicies | RegressionPolicies = (
            AdpPolicies(*task, period)
            if learning.method == "adp"
            else RegressionPolicies(*task, self._windows, learning.data == "agent", self._fit)
        )
        self._epoch = samples.epoch
        self._began = samples.data.t[0]
        self._tried = -_EVERY if samples.prior else self._setup.identification.first_try
        self._sent = (float("inf"), 0.0)

    def _kappa(self, samples: Samples) -> Kappa:
        head = (samples.scenario, samples.epoch, self._index)
        if samples.groups:
            policies = self._policies.policies()
            return Kappa(*head, policies.stacks, None, policies.uncertainty)
        estimate = self._fit(self._windows).pooled()
        return Kappa(*head, (), estimate.model(), float(estimate.uncertainty))
