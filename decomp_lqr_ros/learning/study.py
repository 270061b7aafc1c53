"""The steps of ``learn``, for data that come in pieces and need not fit in memory together."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from decomp_lqr_ros.errors import (
    ConstantSignalError,
    DataError,
    DecompLqrWarning,
    InputError,
    check_choice,
)
from decomp_lqr_ros.learning.coupling import Coupled, CouplingScreen, find_coupling
from decomp_lqr_ros.learning.estimate import Estimate, LazyEvidence
from decomp_lqr_ros.learning.misfit import misfit_in
from decomp_lqr_ros.learning.point_mass import AxisEstimates, FleetRegression
from decomp_lqr_ros.learning.policies import (
    DATA,
    METHODS,
    AdpPolicies,
    RegressionPolicies,
    windows_for,
)
from decomp_lqr_ros.learning.refinement import fleet_estimate, refined_gain, why_not_refined
from decomp_lqr_ros.learning.regression import Regression
from decomp_lqr_ros.learning.timing import Timing, find_timing, is_suspect
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.closed_loop import closed_loops
from decomp_lqr_ros.lqr.clusters import cluster_gains
from decomp_lqr_ros.lqr.confidence.confidence_set import Evidence, NoSet
from decomp_lqr_ros.lqr.decomposition import decompose
from decomp_lqr_ros.lqr.gain import Gain, ModalGain
from decomp_lqr_ros.lqr.limits import MAX_AXIS_STATES, MAX_DENSE_AGENTS
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import decomposed_gain

Pieces = Callable[[], Iterable[Trajectory]]
"""Returns a record's consecutive pieces, from the start at every call."""


def studied(new_study: Callable[..., "Study"], pieces: Pieces) -> "Study":
    """Return a study of all the pieces, which allows for any delay, low-pass or coupling in them.

    A delay and a coupling can pass for each other, so the coupling is chosen only if it explains
    the data better than the best timing does.

    Args:
        new_study: Makes an empty ``Study``, and passes the keyword ``timing`` on to it.
        pieces: The data. They are read again only if the first pass shows a sign of either.
    """
    as_recorded = new_study()
    for piece in pieces():
        as_recorded.add(piece)
    best = as_recorded
    if is_suspect(as_recorded.windows):
        timing = find_timing(pieces(), as_recorded.windows)
        if timing:
            best = new_study(timing=timing)
            for piece in timing.undone(pieces()):
                best.add(piece)
    as_recorded.look_for_coupling(pieces, rival=best.windows)
    return as_recorded if as_recorded.coupled else best


class Study:
    """Sums up a fleet's data piece by piece, and makes a gain from the sums.

    Args:
        problem: The cost to minimise.
        period: The typical seconds between samples.
        samples: The number of samples in all, if it is known. A short record gets short windows.
        method, data, hops, decomposition, initial_gain: These mean the same as in ``learn``.
        twists: Whether the robots take velocities. They are then fitted as a live fleet's are,
            by two coefficients.
        timing: The delay and the low-pass that the caller has taken out of the data.

    Attributes:
        windows: The regression's sums for each agent.
        coupled: The coupled plant, once ``look_for_coupling`` has found one.
    """

    def __init__(
        self,
        problem: Problem,
        period: float,
        samples: int | None = None,
        *,
        method: str = "regression",
        data: str = "modal",
        hops: int | None = None,
        decomposition: str = "congruence",
        initial_gain: Any = None,
        twists: bool = False,
        timing: Timing | None = None,
    ) -> None:
        method = check_choice("method", method, METHODS)
        data = check_choice("data", data, DATA)
        if hops is not None and (method != "regression" or data != "modal"):
            raise InputError(
                'hops needs method="regression" and data="modal": the fit for cost uses one model'
            )
        if method == "adp" and not problem.anchored:
            raise InputError("G1 is singular, and ADP needs a weight on every mode. Add an anchor")
        initial_gain = _checked_initial_gain(initial_gain, method, problem)
        self._problem = problem
        self._hops = hops
        self._by_agent = data == "agent"
        self._twists = twists
        self._split = decompose(problem, decomposition) if hops is None else None
        self._adp: AdpPolicies | None = None
        if self._split and method == "adp":
            self._adp = AdpPolicies(
                self._split.groups, problem.Q0, problem.R0, period, samples, start=initial_gain
            )
        self._new_windows = partial(
            windows_for, problem.N, problem.n, problem.m, period=period, samples=samples
        )
        self._screen = CouplingScreen(problem)
        self._first_piece: Trajectory | None = None
        self._cached_regression: Regression | FleetRegression | None = None
        # Every mode and every agent obeys the same relation, so pooling needs no T.
        self.windows = self._new_windows()
        self.timing = timing or Timing()
        self.coupled: Coupled | None = None

    def add(self, data: Trajectory) -> None:
        """Take in later samples."""
        rows = self.windows.add(data)
        self._screen.add(rows)
        self._cached_regression = None
        if self._first_piece is None:
            self._first_piece = data
        if self._adp and self._split:
            self._adp.add(data if self._by_agent else data.transformed(self._split.T))

    def look_for_coupling(self, pieces: Pieces, rival: Windows) -> None:
        """Set ``coupled`` if a coupling fits better than uncoupled agents fit the ``rival``."""
        if self._twists or self._problem.N > MAX_DENSE_AGENTS:
            return
        if self._screen.is_suspect(self.windows):
            self.coupled = find_coupling(self._problem, pieces(), self._new_windows(), rival)

    @cached_property
    def misfit(self) -> str:
        """A message about the motion that no model explains, or "" if that is only noise."""
        if self._twists or self._first_piece is None:
            return ""
        if self.coupled:
            of_modes = self._first_piece.transformed(self.coupled.split.T)
            return str(misfit_in(self.coupled.windows, of_modes))
        return str(misfit_in(self.windows, self._first_piece))

    def gain(self, refine: bool = False) -> Gain:
        """Return the gain from the samples so far, with the evidence for its guarantee."""
        with self._blaming_misfit():
            gain = self._coupled_gain(self.coupled) if self.coupled else self._uncoupled_gain()
        if refine and not self.coupled:
            gain = self._refined(gain)
        return replace(gain, evidence=self.evidence())

    def iterates(self) -> list[Gain]:
        """Return the gain after each step of ADP's policy iteration. The last is ``gain()``."""
        steps = self._adp.iterates()[:-1] if self._adp else []
        last = self.gain()
        if not isinstance(last, ModalGain):
            return [last]
        return [*(replace(last, stacks=step.stacks) for step in steps), last]

    def estimate(self) -> Estimate | AxisEstimates:
        """Return each agent's model, shrunk toward the fleet's."""
        with self._blaming_misfit():
            return _shrunk_estimate(self._regression())

    def evidence(self) -> Evidence:
        """Return what a guarantee rests on. Only the paper's form of plant has a confidence set."""
        if self.misfit:
            return NoSet(self.misfit)
        if self.coupled:
            return NoSet(
                "The agents are coupled physically, and the guarantee is for those that are not"
            )
        if self.timing.delay:
            return NoSet(
                f"The inputs act {1e3 * self.timing.delay:.0f} ms late, and the guarantee is for a "
                "loop with no delay. certify tests the gain at a delay"
            )
        if self.timing.low_pass:
            return NoSet(
                "The velocities are low-passed, and the guarantee is for a loop with no filter"
            )
        return LazyEvidence(partial(_shrunk_estimate, self._regression()))

    def _uncoupled_gain(self) -> Gain:
        """Return the gain of Algorithm 2, or with ``hops`` the neighbour-only gain."""
        problem = self._problem
        if self._hops is not None:
            # Each agent's own model is given, since the gap's bound must cover their differences.
            return neighbour_gain(problem, self.estimate().model(), self._hops)
        split = self._split
        assert split is not None  # there is one whenever there are no hops
        model = self._regression().pooled().model()
        if not self._adp and not self._by_agent:
            return decomposed_gain(split, model)
        learner = self._adp or RegressionPolicies(
            split.groups, problem.Q0, problem.R0, self.windows, by_agent=True
        )
        stacks = learner.policies().stacks
        gain = ModalGain(split.T, split.T_inv, stacks, by_agent=self._by_agent, model=model)
        if not self._by_agent:
            _check_stabilises(gain, model)
        return gain

    def _coupled_gain(self, coupled: Coupled) -> Gain:
        """Return the gain for coupled agents. It has no ``model``, since they share their plant."""
        if self._hops is not None or self._by_agent:
            raise DataError(f'{coupled}. That needs the modes, so hops=None and data="modal"')
        if self._adp and self._split:
            return ModalGain(self._split.T, self._split.T_inv, self._adp.policies().stacks)
        split = coupled.split
        kappas = cluster_gains(split.groups[0], self._problem.Q0, self._problem.R0, coupled.modes)
        return ModalGain(split.T, split.T_inv, (kappas,))

    def _refined(self, gain: Gain) -> Gain:
        """Return the optimum for each agent's own model, or else ``gain`` with a warning."""
        if reason := why_not_refined(self._problem, self._hops, MAX_AXIS_STATES):
            warnings.warn(reason, DecompLqrWarning, stacklevel=4)
            return gain
        model = self.estimate().model()
        if model.mixed:
            return refined_gain(self._problem, model)
        return decomposed_gain(self._split, model) if self._split else gain

    def _regression(self) -> Regression | FleetRegression:
        if self._cached_regression is None:
            if self._twists:
                self._cached_regression = FleetRegression(self.windows, linear=False)
            else:
                self._cached_regression = Regression(self.windows)
        return self._cached_regression

    @contextmanager
    def _blaming_misfit(self) -> Iterator[None]:
        """Name a misfit as the cause of a ``DataError``. The regression takes it for noise."""
        try:
            yield
        except DataError as error:
            if not isinstance(error, ConstantSignalError) and self.misfit:
                raise DataError(self.misfit) from None
            raise


def _checked_initial_gain(initial_gain: Any, method: str, problem: Problem) -> Array | None:
    if initial_gain is None:
        return None
    if method != "adp":
        raise InputError('initial_gain is for method="adp"; regression needs no start')
    checked = as_finite("initial_gain", initial_gain)
    check_shape("initial_gain", checked.shape, (problem.m, problem.n))
    return checked


def _shrunk_estimate(regression: Regression | FleetRegression) -> Estimate | AxisEstimates:
    if isinstance(regression, FleetRegression):
        return regression.shrunk()
    return fleet_estimate(regression)


def _check_stabilises(adp_gain: ModalGain, model: Model) -> None:
    """Raise ``DataError`` if ADP's gain destabilises the model that regression finds."""
    for loops in closed_loops(adp_gain, model):
        if (decay_rates(loops.closed) <= 0).any():
            raise DataError(
                "ADP's gain would destabilise the plant that the same data show. Sensor noise "
                "and unequal robots both cause this; the regression method bears them"
            )
