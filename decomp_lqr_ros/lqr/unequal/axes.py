"""A mixed fleet's independent axes, such as x and y of a point mass."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from decomp_lqr_ros.lqr.couplings import Coupling, dense
from decomp_lqr_ros.lqr.gain import DenseGain, Gain
from decomp_lqr_ros.lqr.limits import check_axis, check_states
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem

_ROUNDING = 1e-13  # of a column of K, by which the gains of two equal axes may differ


@dataclass(frozen=True, eq=False)
class Axis:
    """The fleet's problem on some of each agent's states and inputs.

    ``places`` lists the states and the inputs of every axis that has this same problem. ``K``
    is a gain's part for it, ``(N·m, N·n)``, and has no rows if no gain was split.
    """

    G1: Coupling
    G2: Coupling
    Q0: Array
    R0: Array
    model: Model
    K: Array
    places: list[tuple[Array, Array]]

    @property
    def states(self) -> int:
        """The number of states of all agents together."""
        return len(self.model.A) * len(self.Q0)

    def plant(self) -> tuple[Array, Array]:
        """Return the dense A and B of all agents together."""
        check_states(self.states, "Where the mean robot's modes do not serve, the dense method")
        return self.model.fleet(len(self.model.A))

    def weights(self) -> tuple[Array, Array]:
        """Return the dense Q and R of all agents together."""
        return np.kron(dense(self.G1), self.Q0), np.kron(dense(self.G2), self.R0)


def independent_axes(problem: Problem, model: Model, gain: Gain | None = None) -> list[Axis]:
    """Return the parts that no model, weight or gain couples. Equal parts share one ``Axis``."""
    N = problem.N
    n = problem.n
    m = problem.m
    model = model.stacked(N)
    blocks = np.empty((0, m, N, n))
    check_axis(coupled_states(problem, model))  # before K is formed
    if gain is not None:
        blocks = gain.blocks if isinstance(gain, DenseGain) else gain.matrix().reshape(N, m, N, n)
    parts = _parts(problem, model, fed_back=np.asarray(blocks.any((0, 2))))
    check_axis(N * max(len(states) for states, _ in parts))
    axes: list[Axis] = []
    for states, inputs in parts:
        own = Model(model.A[:, states][:, :, states], model.B[:, states][:, :, inputs])
        Q0 = problem.Q0[np.ix_(states, states)]
        R0 = problem.R0[np.ix_(inputs, inputs)]
        K = blocks if len(parts) == 1 else blocks.take(inputs, 1).take(states, 3)
        axis = Axis(
            G1=problem.G1,
            G2=problem.G2,
            Q0=Q0,
            R0=R0,
            model=own,
            K=K.reshape(-1, N * len(states)),
            places=[(states, inputs)],
        )
        equal = next((known for known in axes if _same(known, axis)), None)
        if equal:
            equal.places.append((states, inputs))
        else:
            axes.append(axis)
    return axes


def coupled_states(problem: Problem, model: Model) -> int:
    """Return the number of states of the largest axis, for a stack of models."""
    return problem.N * max(len(states) for states, _ in _parts(problem, model))


def _parts(
    problem: Problem, model: Model, fed_back: Array | None = None
) -> list[tuple[Array, Array]]:
    """Return the indices of the states and of the inputs of each independent part.

    There is only one part if some would have no input or no state. The mask ``fed_back (m, n)``
    says which states a gain feeds to which inputs.
    """
    n = problem.n
    state_to_state = model.A.any(0) | (problem.Q0 != 0)
    state_to_input = model.B.any(0)
    if fed_back is not None:
        state_to_input = state_to_input | fed_back.T
    links = np.block([[state_to_state, state_to_input], [state_to_input.T, problem.R0 != 0]])
    count, labels = connected_components(links, directed=False)
    parts = [
        (np.flatnonzero(labels[:n] == k), np.flatnonzero(labels[n:] == k)) for k in range(count)
    ]
    if all(len(states) and len(inputs) for states, inputs in parts):
        return parts
    return [(np.arange(n), np.arange(problem.m))]


def _same(first: Axis, second: Axis) -> bool:
    """Return whether two axes have the same weights and models, and the same gain to rounding."""
    if not (
        np.array_equal(first.Q0, second.Q0)
        and np.array_equal(first.R0, second.R0)
        and np.array_equal(first.model.A, second.model.A)
        and np.array_equal(first.model.B, second.model.B)
    ):
        return False
    difference = np.abs(first.K - second.K).max(0, initial=0)
    return bool((difference <= _ROUNDING * np.abs(first.K).max(0, initial=0)).all())
