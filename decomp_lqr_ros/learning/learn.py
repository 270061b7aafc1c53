"""Algorithm 2: a fleet's gain from data alone."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import (
    ConstantSignalError,
    DataError,
    DecompLqrWarning,
    InputError,
    check_choice,
)
from decomp_lqr_ros.learning.coupling import Coupled, CouplingScreen, find_coupling
from decomp_lqr_ros.learning.discrete import learn_discrete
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
from decomp_lqr_ros.lqr.clusters import cluster_gains
from decomp_lqr_ros.lqr.confidence.confidence_set import Evidence, NoSet
from decomp_lqr_ros.lqr.decomposition import decompose
from decomp_lqr_ros.lqr.gain import Gain, ModalGain
from decomp_lqr_ros.lqr.limits import MAX_AXIS_STATES, MAX_DENSE_AGENTS
from decomp_lqr_ros.lqr.loops import closed_loops
from decomp_lqr_ros.lqr.matrices import as_finite, check_shape
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates
from decomp_lqr_ros.lqr.plant import sampling_time
from decomp_lqr_ros.lqr.problem import Problem, check_problem
from decomp_lqr_ros.lqr.solve import decomposed_gain


def learn(
    problem: Problem,
    trajectory: Trajectory,
    *,
    method: str = "regression",
    data: str = "modal",
    refine: bool = False,
    hops: int | None = None,
    decomposition: str = "congruence",
    initial_gain: Any = None,
    dt: float | None = None,
) -> Gain:
    """Learn the optimal gain from ``trajectory``, with no model.

    ``method`` is pooled ``"regression"`` or the paper's ``"adp"``, which may start from one
    agent's stabilising ``initial_gain (m, n)``. With ``data="modal"`` a cluster learns from its
    transformed states; with ``"agent"``, mode i learns from agent i, as in the paper's
    experiment. ``refine`` goes on to a mixed fleet's optimum, and ``hops`` gives the
    neighbour-only gain. Inputs that act late, low-passed velocities and a physical coupling along
    the graph are found and allowed for, with a warning that gives the figures. With ``dt``, the
    samples are the steps of x⁺ = Ax + Bu, and the gain is that of ``solve(…, dt=dt)``.

    The gain carries what ``guarantee`` needs. Raises ``DataError`` if the data do not determine it.
    """
    if step := sampling_time(dt):
        if (method, data, hops, initial_gain is None) != ("regression", "modal", None, True):
            raise InputError(
                "With dt, leave out method, data, hops and initial_gain: "
                "they are for continuous time"
            )
        problem = _sized(problem, trajectory)
        return learn_discrete(problem, trajectory, step, refine, decomposition)
    options = {"method": method, "data": data, "hops": hops, "decomposition": decomposition}
    return _study_of(problem, trajectory, initial_gain=initial_gain, **options).gain(refine)


def iterates(
    problem: Problem,
    trajectory: Trajectory,
    *,
    data: str = "modal",
    decomposition: str = "congruence",
    initial_gain: Any = None,
) -> list[Gain]:
    """The gains after each step of policy iteration. The last is ``learn(method="adp")``'s."""
    options = {"data": data, "decomposition": decomposition, "initial_gain": initial_gain}
    return _study_of(problem, trajectory, method="adp", **options).iterates()


def _sized(problem: Problem, trajectory: Trajectory) -> Problem:
    """The problem with the trajectory's sizes, once both are checked."""
    check_problem(problem)
    if not isinstance(trajectory, Trajectory):
        raise InputError("trajectory must be a Trajectory(t, x, u)")
    if len(trajectory.t) < 3:
        raise DataError(f"Too little data: the trajectory has {len(trajectory.t)} samples")
    problem = problem.sized(trajectory.x.shape[2], trajectory.u.shape[2])
    samples = len(trajectory.t)
    check_shape("The trajectory's x", trajectory.x.shape, (samples, problem.N, problem.n))
    check_shape("The trajectory's u", trajectory.u.shape, (samples, problem.N, problem.m))
    return problem


def _study_of(problem: Problem, trajectory: Trajectory, **options: Any) -> "Study":
    problem = _sized(problem, trajectory)
    begin = partial(Study, problem, trajectory.period, len(trajectory.t), **options)
    study = studied(begin, trajectory.pieces)
    if remark := study.timing or study.misfit or study.coupled:
        warnings.warn(str(remark), DecompLqrWarning, stacklevel=3)
    return study


def studied(begin: Callable[[], "Study"], pieces: Callable[[], Iterable[Trajectory]]) -> "Study":
    """A study of all the pieces. They are gone through again for a timing or a coupling."""
    first = study = begin()
    for piece in pieces():
        study.add(piece)
    timing = find_timing(pieces(), study.windows) if is_suspect(study.windows) else Timing()
    if timing:
        study = begin()
        study.timing = timing
        for piece in timing.undone(pieces()):
            study.add(piece)
    return first if first.finds_coupling(pieces, study.windows) else study


def _estimate(fit: Regression | FleetRegression) -> Estimate | AxisEstimates:
    return fit.shrunk() if isinstance(fit, FleetRegression) else fleet_estimate(fit)


class Study:
    """``learn`` for data that come in pieces, about ``period`` apart and ``samples`` in all.

    Robots that take ``twists`` are fitted as the live fleet's are, by two coefficients.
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
    ) -> None:
        method = check_choice("method", method, METHODS)
        data = check_choice("data", data, DATA)
        if hops is not None and (method, data) != ("regression", "modal"):
            raise InputError(
                'hops needs method="regression" and data="modal": the fit for cost uses one model'
            )
        if method == "adp" and not problem.anchored:
            raise InputError("G1 is singular, and ADP needs a weight on every mode. Add an anchor")
        if initial_gain is not None:
            if method != "adp":
                raise InputError('initial_gain is for method="adp"; regression needs no start')
            initial_gain = as_finite("initial_gain", initial_gain)
            check_shape("initial_gain", initial_gain.shape, (problem.m, problem.n))
        self._problem = problem
        self._hops = hops
        self._by_agent = data == "agent"
        self._split = decompose(problem, decomposition) if hops is None else None
        # Every mode and every agent obeys the same relation, so pooling needs no T.
        self._new_windows = partial(windows_for, problem.N, problem.n, problem.m, period, samples)
        self.windows = self._new_windows()
        self._screen = CouplingScreen(problem)
        self.coupled: Coupled | None = None
        self.timing = Timing()
        self._sample: Trajectory | None = None
        self._adp = None
        self._twists = twists
        self._fit: Regression | FleetRegression | None = None
        if self._split and method == "adp":
            groups = self._split.groups
            self._adp = AdpPolicies(groups, problem.Q0, problem.R0, period, samples, initial_gain)

    def add(self, data: Trajectory) -> None:
        """Take in later samples."""
        self._screen.add(self.windows.add(data))
        self._fit = None
        self._sample = self._sample or data
        if self._adp and self._split:
            self._adp.add(data if self._by_agent else data.transformed(self._split.T))

    def finds_coupling(self, pieces: Callable[[], Iterable[Trajectory]], rival: Windows) -> bool:
        """Whether ``coupled`` agents explain the pieces better than those in the ``rival`` sums."""
        able = not self._twists and self._problem.N <= MAX_DENSE_AGENTS
        if able and self._screen.is_suspect(self.windows):
            self._by_mode = self._new_windows()
            self.coupled = find_coupling(self._problem, pieces(), self._by_mode, rival)
        return self.coupled is not None

    @cached_property
    def misfit(self) -> str:
        """What no model explains, in words, if that is more than noise."""
        if self._twists or not self._sample:
            return ""
        if self.coupled:
            return str(misfit_in(self._by_mode, self._sample.transformed(self.coupled.split.T)))
        return str(misfit_in(self.windows, self._sample))

    def iterates(self) -> list[Gain]:
        """ADP's gains."""
        steps = self._adp.iterates()[:-1] if self._adp else []
        last = self.gain()
        return [*(replace(last, stacks=each.stacks) for each in steps), last]  # type: ignore[call-arg]

    def gain(self, refine: bool = False) -> Gain:
        """The gain from the samples so far, with its evidence."""
        return replace(self._gain(refine), evidence=self.evidence())

    def evidence(self) -> Evidence:
        """What a guarantee rests on. Only a plant of the paper's form has a confidence set."""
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
        return LazyEvidence(partial(_estimate, self._regression()))

    def _gain(self, refine: bool) -> Gain:
        with self._unless_unfit():
            if self.coupled:
                return self._of_coupled(self.coupled)
            gain = self._decomposed()
        if not refine:
            return gain
        if reason := why_not_refined(self._problem, self._hops, MAX_AXIS_STATES):
            warnings.warn(reason, DecompLqrWarning, stacklevel=4)
            return gain
        model = self.estimate().model()
        if model.mixed:
            return refined_gain(self._problem, model)
        return decomposed_gain(self._split, model) if self._split else gain

    def estimate(self) -> Estimate | AxisEstimates:
        """Each agent's model, shrunk toward the fleet's."""
        with self._unless_unfit():
            return _estimate(self._regression())

    @contextmanager
    def _unless_unfit(self) -> Iterator[None]:
        """A misfit passes for noise in the regression, so it is named in the place of that."""
        try:
            yield
        except DataError as error:
            if not isinstance(error, ConstantSignalError) and self.misfit:
                raise DataError(self.misfit) from None
            raise

    def _of_coupled(self, coupled: Coupled) -> Gain:
        """It has no ``model``, since none of one agent alone describes the plant."""
        problem = self._problem
        split = coupled.split
        if self._hops is not None or self._by_agent:
            raise DataError(f'{coupled}. That needs the modes, so hops=None and data="modal"')
        if self._adp and self._split:
            return ModalGain(self._split.T, self._split.T_inv, self._adp.policies().stacks)
        kappas = cluster_gains(split.groups[0], problem.Q0, problem.R0, coupled.modes)
        return ModalGain(split.T, split.T_inv, (kappas,))

    def _regression(self) -> Regression | FleetRegression:
        if self._fit is None:
            windows = self.windows
            self._fit = FleetRegression(windows, False) if self._twists else Regression(windows)
        return self._fit

    def _decomposed(self) -> Gain:
        problem = self._problem
        split = self._split
        if split is None:  # the gap's bound must cover the agents' differences
            return neighbour_gain(problem, self.estimate().model(), self._hops)  # type: ignore[arg-type]
        model = self._regression().pooled().model()
        if not self._adp and not self._by_agent:
            return decomposed_gain(split, model)
        learner = self._adp or RegressionPolicies(
            split.groups, problem.Q0, problem.R0, self.windows, by_agent=True
        )
        gain = ModalGain(split.T, split.T_inv, learner.policies().stacks, self._by_agent)
        if not self._by_agent and any(
            np.any(decay_rates(loops.closed) <= 0) for loops in closed_loops(gain, model)
        ):
            raise DataError(
                "ADP's gain would destabilise the plant that the same data show. Sensor noise "
                "and unequal robots both cause this; the regression method bears them"
            )
        return replace(gain, model=model)
