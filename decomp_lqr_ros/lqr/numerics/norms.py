"""H2 and H∞ norms of stable systems C(sI − A)⁻¹B."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.numerics.riccati import lyapunov

_ACCURACY = 1e-4  # relative, of the H∞ norm
_ON_AXIS = 1e-6  # of the largest eigenvalue, within which another counts as imaginary


def h2_norm(A: Array, B: Array, C: Array) -> float:
    """Return the H2 norm of C(sI − A)⁻¹B."""
    return float(np.sqrt(max(np.vdot(B, lyapunov(A, C.T @ C) @ B), 0)))


def hinf_norm(A: Array, B: Array, C: Array) -> float:
    """Return an upper bound within 0.01 % of the H∞ norm (Bruinsma and Steinbuch, 1990).

    γ is a singular value at some frequency exactly where a Hamiltonian matrix has an imaginary
    eigenvalue, so γ is raised to the gain between such frequencies until none is left.
    """

    def peak(frequencies: Array) -> float:
        responses = (C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) for w in frequencies)
        return float(max((np.linalg.norm(G, 2) for G in responses), default=0.0))

    poles = np.abs(np.linalg.eigvals(A))
    lower_bound = peak(np.array([0, poles.min(), np.median(poles), poles.max()]))
    while lower_bound > 0:
        gamma = lower_bound * (1 + _ACCURACY)
        values = np.linalg.eigvals(np.block([[A, B @ B.T / gamma], [-C.T @ C / gamma, -A.T]]))
        on_axis = (np.abs(values.real) < _ON_AXIS * np.abs(values).max()) & (values.imag >= 0)
        crossings = np.unique(values.imag[on_axis])
        lower_bound = peak((crossings[1:] + crossings[:-1]) / 2)
        if lower_bound <= gamma:
            return gamma
    return 0.0
