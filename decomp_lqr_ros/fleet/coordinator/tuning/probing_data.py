"""What a run of probing has recorded, and the robots' models that follow from it."""

import copy
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.errors import DataError, ExcitationError
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import Probed
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import STUCK_SHARE
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.point_mass import (
    FleetRegression,
    masses_and_drags,
    point_masses,
)
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet
from decomp_lqr_ros.lqr.confidence.guarantee import CONFIDENCE, forecast
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

FIRST_ATTEMPT = 2.4
"""Seconds of data for the first fit."""
BETWEEN_ATTEMPTS = 0.6
"""Seconds of data between two fits, which make three new windows."""

_ALIKE = 2.0  # ratio within which the fleet's mean model may stand for a robot's own
_FAINT = 1e-4  # of the input limit, which no real drive resolves


class NoResponseError(ExcitationError):
    """By the fitted ``model``, the input does not push the robots with these ``names`` along.

    That is ``certain`` if the whole confidence set agrees, so that more probing would not help.
    """

    def __init__(self, names: str, model: Model, certain: bool) -> None:
        super().__init__(f"No clear response to the input yet from {names}")
        self.model = model
        self.certain = certain


@dataclass(frozen=True, eq=False)
class FleetModels:
    """The robots' models from one fit.

    Attributes:
        model: The fleet's A and B.
        probed: The model's confidence set.
        since: The time from which the data were used.
        error: The relative standard error.
        precise: Whether the guarantee that the models allow is good enough to stop probing.
        bodies: The ``masses_and_drags`` of force-driven robots.
    """

    model: Model
    probed: Probed
    since: float
    error: float
    precise: bool
    bodies: list[list[float]]


class ProbingData:
    """The ``windows`` of some ``robots`` since they ``began``, over so many ``seconds``.

    Those seconds pass more slowly than the clock's if the robots' ``profiles`` call for that. Their
    models then set out from a ``prior``, so that the fleet can drive while they are sharpened.
    """

    def __init__(self, setup: Setup, robots: Array, began: float, profiles: Profiles) -> None:
        self._setup = setup
        self._robots = robots
        self._slowdown = profiles.part(robots).slowdown
        self._calibrated = setup.calibrated(profiles).part(robots)
        self.prior = setup.prior(profiles, robots)
        self.began = began
        self.windows = self._empty()
        self.seconds = 0.0
        self._later_half: deque[Trajectory] = deque()

    def add(self, data: Trajectory) -> None:
        """Take in these robots' aligned samples."""
        self.windows.add(data)
        self.seconds = (data.t[-1] - self.began) / self._slowdown
        self._later_half.append(data)
        while 2 * self._later_half[0].t[-1] < self.began + data.t[-1]:
            self._later_half.popleft()

    def snapshot(self) -> "ProbingData":
        """A copy that later samples leave as it is."""
        other = copy.copy(self)
        other.windows = copy.deepcopy(self.windows)
        other._later_half = self._later_half.copy()
        return other

    def models(self, active: Array) -> FleetModels:
        """Fit the models. Raises ``DataError`` until every ``active`` robot shows a response.

        A knock or a burst of lost commands stays in the sums for good. So the later half of the
        data is fitted too, and is used if its standard error is less than that of the whole.
        """
        if self.prior:
            return self._fitted_with_prior(active)
        try:
            whole = self._fitted(self.windows, self.began, active)
        except DataError:
            if later := self._of_later_half(active):
                return later
            raise
        later = None if whole.precise else self._of_later_half(active)
        return later if later and later.error < whole.error else whole

    def _fitted_with_prior(self, active: Array) -> FleetModels:
        """The models from the prior and the data. Few data are then enough to end probing."""
        models = self._fitted(self.windows, self.began, active, self.prior)
        enough = self.seconds >= FIRST_ATTEMPT
        with suppress(DataError):
            enough = enough or self._fitted(self.windows, self.began, active).precise
        return replace(models, precise=enough)

    def _empty(self) -> Windows:
        problem = self._setup.problem
        period = self._setup.period / self._slowdown
        return windows_for(max(len(self._robots), 1), problem.n, problem.m, period)

    def _of_later_half(self, active: Array) -> FleetModels | None:
        if self.seconds >= 2 * FIRST_ATTEMPT:
            data = Trajectory.joined(*self._later_half)
            windows = self._empty()
            for piece in data.pieces():
                windows.add(piece)
            with suppress(DataError):
                return self._fitted(windows, data.t[0], active)
        return None

    def _fitted(
        self, windows: Windows, since: float, active: Array, prior: Prior | None = None
    ) -> FleetModels:
        """The models from these ``windows``, without the data of robots that are not ``active``."""
        setup = self._setup
        robots = self._robots
        linear = setup.identification.linear
        inputs = slice(windows.n, windows.n + windows.m)
        squares = diagonals(windows.gram)[active].sum(0)
        if squares[inputs].sum() < (_FAINT * setup.limits.min()) ** 2 * squares[-1]:
            raise ExcitationError(
                f"Too little excitation: the inputs are under {_FAINT:.2%} of the limit"
            )
        estimate = FleetRegression(windows.only(active), linear, prior).shrunk()
        model = estimate.model()
        errors = estimate.uncertainty
        responds = Response.of(model, len(active)).input_gain.min(1) > 0
        plants = estimate.confidence_set().without_bias()
        stuck = active & self._is_stuck(plants)
        unsure = robots[stuck | (active & ~responds)]
        if len(unsure):
            raise NoResponseError(setup.named(unsure), model, certain=bool(stuck.any()))
        error = float(np.sqrt(np.mean(errors[active] ** 2)) if model.mixed else errors)
        bodies = masses_and_drags(estimate, len(active)).tolist() if linear else []
        return FleetModels(
            model=self._as_calibrated(model, ~active),
            probed=Probed(robots[active], estimate.plants().of(np.flatnonzero(active))),
            since=since,
            error=error,
            precise=self._forecast(plants, active) < setup.identification.gap,
            bodies=bodies,
        )

    def _is_stuck(self, plants: ConfidenceSet) -> Array:
        """The mask of the robots that respond far less than in calibration, on all ``plants``."""
        inputs = slice(self._setup.problem.n, None)
        reach = np.linalg.norm(plants.directions(CONFIDENCE)[..., inputs], axis=1)
        strongest = (np.abs(plants.theta[..., inputs]) + reach).max((1, 2))
        return np.asarray(strongest < STUCK_SHARE * self._calibrated.input_gain.min(1))

    def _forecast(self, plants: ConfidenceSet, active: Array) -> float:
        """The gap that the ``plants`` would leave the ``active`` robots."""
        workload.count(workload.Work.FORECAST)
        return forecast(
            self._setup.problem, plants.of(np.flatnonzero(active)), self._robots[active]
        )

    def _as_calibrated(self, model: Model, untried: Array) -> Model:
        """The ``model``, with calibration's for ``untried`` robots where the two contradict."""
        calibrated = self._calibrated
        learned = Response.of(model, len(untried)).input_gain
        least = calibrated.input_gain / _ALIKE
        most = calibrated.input_gain * _ALIKE
        alike = (least < learned) & (learned < most)
        contradicted = untried & calibrated.input_gain.all(1) & ~alike.all(1)
        if not contradicted.any():
            return model
        own = point_masses(calibrated.input_gain, calibrated.damping.clip(0))
        each = model.stacked(len(untried))
        chosen = contradicted[:, None, None]
        return Model(np.where(chosen, own.A, each.A), np.where(chosen, own.B, each.B))
