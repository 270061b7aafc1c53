"""Whether a gain stabilises a fleet: the exact answer, and the paper's sufficient tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.closed_loop import Loops, closed_loops, in_modes
from decomp_lqr_ros.lqr.cost import as_start
from decomp_lqr_ros.lqr.gain import Gain, NeighbourGain, as_gain
from decomp_lqr_ros.lqr.limits import MAX_AXIS_STATES, MAX_DENSE_AGENTS, check_states
from decomp_lqr_ros.lqr.matrices import Array, as_finite
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.interval import interval_decay_rate, sweep
from decomp_lqr_ros.lqr.numerics.discrete import spectral_radii
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates
from decomp_lqr_ros.lqr.plant import plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.fleet_poles import sampled_radius, slowest_decay
from decomp_lqr_ros.lqr.stability.robustness import HOLDS, Outcome, Perturbation
from decomp_lqr_ros.lqr.stability.sampled import DelayedPlant, transitions
from decomp_lqr_ros.lqr.unequal.axes import Axis, independent_axes

MAX_THEOREM_STATES = 1200
"""States n·N up to which Theorems 7 to 9 are evaluated."""

_STEPS_IN_A_DELAY = 24  # of the fast sampling that stands in for a loop with no period
_SWEEP_POINTS = 256  # that stand for the modes of a fleet that is too large to decompose
_ROWS_PER_INPUT = 1.5  # of a matrix whose eigenvalues take as long as the test of the whole fleet
_FEW_ROWS = 400  # of a matrix whose eigenvalues take too little time to matter


@dataclass(frozen=True, eq=False)
class Certificate:
    """Five tests of a gain on a model. Each is an ``Outcome``, worked out when it is first read.

    ``spectrum`` and ``sampled`` are exact. ``lyapunov``, ``small_gain`` and ``performance`` are
    the paper's Theorems 7, 8 and 9, which are only sufficient. The attributes are the checked
    arguments of ``certify``.
    """

    problem: Problem
    gain: Gain
    model: Model
    period: float = 0.0
    delay: float = 0.0
    x0: Array | None = None

    @property
    def stable(self) -> bool:
        """Whether the loop is stable: the sampled loop, if there is a period or a delay."""
        exact = self.sampled if self.period or self.delay else self.spectrum
        return exact.verdict == HOLDS

    @cached_property
    def spectrum(self) -> Outcome:
        """The continuous loop's poles. The margin is the slowest decay rate, in 1/s."""
        if self._by_interval:
            rate = interval_decay_rate(self._by_interval, self.model)
        elif self._loops:
            rate = min(decay_rates(loops.closed).min() for loops in self._loops)
        else:
            rate = min(map(slowest_decay, self._axes))
        return Outcome.by_margin(rate, f"the rightmost pole has real part {-rate:.3g}")

    @cached_property
    def sampled(self) -> Outcome:
        """The sampled, late loop's poles. The margin is 1 minus their largest modulus."""
        if not self.period and not self.delay:
            return Outcome.not_applicable("no period or delay was given")
        period = self.period
        delay = self.delay
        if not period:
            # Fast sampling stands in for none. Holding an input delays it by half a period.
            period = delay / _STEPS_IN_A_DELAY
            delay -= period / 2
        if self._loops and not self._quicker_as_a_whole(delay / period):
            radius = max(
                _largest_radius(DelayedPlant.of(loops.A, loops.B, period, delay), loops.K)
                for loops in self._loops
            )
        else:
            radius = max(sampled_radius(axis, period, delay) for axis in self._axes)
        return Outcome.by_margin(
            _margin(radius, rounding=1e-12),
            f"the spectral radius is {radius:.5g} at a period of {1e3 * self.period:.3g} ms "
            f"and a delay of {1e3 * self.delay:.3g} ms",
        )

    @cached_property
    def lyapunov(self) -> Outcome:
        """Theorem 7, for the continuous loop."""
        return self._theorem(Perturbation.theorem_7)

    @cached_property
    def small_gain(self) -> Outcome:
        """Theorem 8, for the continuous loop."""
        return self._theorem(Perturbation.theorem_8)

    @cached_property
    def performance(self) -> Outcome:
        """Theorem 9, for the continuous loop. Its ``bound`` compares with ``cost``."""
        return self._theorem(lambda perturbation: perturbation.theorem_9(self.x0))

    @property
    def tests(self) -> dict[str, Outcome]:
        """Every test by name."""
        names = ("spectrum", "sampled", "lyapunov", "small_gain", "performance")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        rows = [f"{name:<12} {test.verdict}: {test.detail}" for name, test in self.tests.items()]
        return "\n".join(["stable" if self.stable else "NOT stable", *rows])

    @cached_property
    def _by_interval(self) -> NeighbourGain | None:
        """The gain, if the fleet is too large for anything but its spectral interval."""
        large = self.problem.N > MAX_DENSE_AGENTS and not self.model.mixed
        return self.gain if large and isinstance(self.gain, NeighbourGain) else None

    @cached_property
    def _loops(self) -> list[Loops]:
        """The clusters' loops. There are none if the fleet does not split into modes."""
        if gain := self._by_interval:
            return [Loops(self.model.A, self.model.B, gain.at(sweep(gain.interval, _SWEEP_POINTS)))]
        modal = in_modes(self.gain, self.model)
        return closed_loops(modal, self.model) if modal else []

    def _quicker_as_a_whole(self, periods: float) -> bool:
        """Return whether a delay of so many ``periods`` makes the clusters' matrices too slow."""
        N, m, n = self.gain.shape
        # Eigenvalues take cubic time, so one matrix of these rows takes as long as the N modes'.
        rows = (n + periods * m) * N ** (1 / 3)
        return N * n <= MAX_AXIS_STATES and rows > max(_ROWS_PER_INPUT * N * m, _FEW_ROWS)

    @cached_property
    def _axes(self) -> list[Axis]:
        return independent_axes(self.problem, self.model, self.gain)

    @cached_property
    def _perturbation(self) -> Perturbation:
        return Perturbation(self.problem, self.gain, self.model)

    def _theorem(self, test: Callable[[Perturbation], Outcome]) -> Outcome:
        if self.problem.N * self.problem.n > MAX_THEOREM_STATES:
            return Outcome.not_applicable(f"it is evaluated up to {MAX_THEOREM_STATES} states")
        return test(self._perturbation)


@dataclass(frozen=True, eq=False)
class DiscreteCertificate(Certificate):
    """The certificate for a model in discrete time, whose sampling time is the ``period``."""

    @cached_property
    def spectrum(self) -> Outcome:
        """The loop's poles with no delay. The margin is 1 minus their largest modulus."""
        return self._late_by(0)

    @cached_property
    def sampled(self) -> Outcome:
        """The loop's poles with the delay. The margin is 1 minus their largest modulus."""
        return self._late_by(round(self.delay / self.period))

    def _late_by(self, steps: int) -> Outcome:
        all_loops = self._loops
        if not all_loops:
            check_states(self.problem.N * self.problem.n, "A discrete certificate")
            A, B = self.model.fleet(self.problem.N)
            all_loops = [Loops(A, B, self.gain.matrix()[None])]
        radii = []
        for loops in all_loops:
            plant = DelayedPlant(loops.A, newer=loops.B, older=np.zeros_like(loops.B), whole=steps)
            radii.append(_largest_radius(plant, loops.K))
        radius = max(radii)
        detail = f"the spectral radius is {radius:.5g} with a delay of {steps} samples"
        return Outcome.by_margin(_margin(radius, rounding=1e-10), detail)

    def _theorem(self, test: Callable[[Perturbation], Outcome]) -> Outcome:
        return Outcome.not_applicable("it is for continuous time")


def certify(
    problem: Problem,
    gain: Gain | Array,
    A: Any,
    B: Any = None,
    *,
    period: float = 0.0,
    delay: float = 0.0,
    x0: Any = None,
    dt: Any = None,
) -> Certificate:
    """Test ``gain`` on the models A, B, with inputs held for ``period`` and ``delay`` s late.

    ``x0`` is the initial state for Theorem 9's bound. A certificate is only as good as the
    models it is given. A ``StateSpace`` may take the place of A and B.
    """
    plant = plant_of(problem, A, B, dt, None if period else gain)  # a period samples A and B
    problem = plant.problem
    for name, seconds in (("period", period), ("delay", delay)):
        number = as_finite(name, seconds)
        if number.ndim or number < 0:
            raise InputError(f"{name} must be zero or more seconds, but is {seconds!r}")
    start = None if x0 is None else as_start(x0, problem.N, problem.n)
    gain = as_gain(gain, problem.N, problem.n, problem.m)
    if not plant.dt:
        return Certificate(
            problem, gain, plant.model, period=float(period), delay=float(delay), x0=start
        )
    if period not in (0, plant.dt) or abs(math.remainder(delay, plant.dt)) > 1e-6 * plant.dt:
        raise InputError(
            f"The model is sampled every {plant.dt:g} s, so that is the period, and a delay must "
            "be a multiple of it. For any other, give the continuous model"
        )
    return DiscreteCertificate(
        problem, gain, plant.model, period=plant.dt, delay=float(delay), x0=start
    )


def _largest_radius(plant: DelayedPlant, K: Array) -> float:
    """Return the largest spectral radius of the plant's loops under a stack of gains."""
    return float(spectral_radii(transitions(plant, K)).max())


def _margin(radius: float, rounding: float) -> float:
    """Return 1 − radius, or 0 if the radius is 1 to within ``rounding``."""
    return 1 - radius if abs(1 - radius) > rounding else 0.0
