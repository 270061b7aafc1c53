"""Unequal robots as one robot with a bounded disturbance, which bounds their cost mode by mode.

Every robot obeys ẋ = Ax + Bu + Ew for some w with |w| ≤ |C·(x, u)|. Summed over the robots that
inequality holds for the modes too. Adding it to the cost at any ``price`` (the S-procedure)
leaves one small Riccati equation for each mode. The price must be the same for all of them.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, symmetrised, traces, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.riccati import cost_matrices, decay_rates, stabilising

_FITTED = 250  # unusual robots, and as many others, that shape the envelope; all set its size
_ROUNDS = 30  # of shifting weight to the robots on its rim
_THINNEST = 1e-14  # variance, relative to the largest, that keeps E and C invertible


@dataclass(frozen=True, eq=False)
class Envelope:
    """The central robot's A and B, and the E and C that bound every robot's difference from it."""

    A: Array
    B: Array
    E: Array
    C: Array

    @classmethod
    def around(cls, model: Model) -> "Envelope":
        """Return a tight envelope of a stack of models, fitted as an enclosing ellipsoid is."""
        n = model.A.shape[-1]
        robots = np.concatenate([model.A, model.B], axis=2)
        centre, E, C = _fitted(robots, np.ones(len(robots)), np.eye(robots.shape[2]))
        ranked = np.argsort(_radii(robots, centre, E, C))
        outermost = ranked[-_FITTED:]
        typical = ranked[:: len(ranked) // _FITTED + 1]
        rim = robots[np.union1d(outermost, typical)]
        weights = np.ones(len(rim))
        for _ in range(_ROUNDS):
            centre, E, C = _fitted(rim, weights, C)
            squared_radii = _radii(rim, centre, E, C) ** 2
            weights = weights * (1 + squared_radii / squared_radii.mean()) / 2
        return cls(centre[:, :n], centre[:, n:], E, C * _radii(robots, centre, E, C).max())

    def most_cost(self, Q: Array, R: Array, K: Array, price: float) -> Array:
        """Return each mode's share of an upper bound on the cost of the gains K, or ``inf``."""
        M = self.A - self.B @ K
        output = self._output(K)
        weight = Q + transposed(K) @ R @ K + price * transposed(output) @ output
        P, solved = stabilising(M, -self.E @ self.E.T / price, weight)
        return np.where(solved & (decay_rates(M) > 0), traces(P), np.inf)

    def least_cost(self, Q: Array, R: Array, price: float) -> Array:
        """Return each mode's share of a lower bound on the cost of any gain, or 0."""
        n = len(self.A)
        rebate = price * self.C.T @ self.C
        R = R - rebate[n:, n:]
        cross = -rebate[n:, :n]
        if np.linalg.eigvalsh(R)[0] <= 0:
            return np.zeros(len(Q))
        S = self.B @ np.linalg.solve(R, self.B.T) + self.E @ self.E.T / price
        shift = np.linalg.solve(R, cross)
        P, solved = stabilising(self.A - self.B @ shift, S, Q - rebate[:n, :n] - cross.T @ shift)
        return np.where(solved, traces(P), 0).clip(0)

    def likely_price(self, Q: Array, R: Array, K: Array) -> float:
        """Return the price at which the two terms that the disturbance adds are equally large."""
        P = cost_matrices(self.A, self.B, Q, R, K)
        return float(np.linalg.norm(P @ self.E) / np.linalg.norm(self._output(K)))

    def _output(self, K: Array) -> Array:
        """Return the matrices that give C·(x, u) from x, under u = −Kx."""
        n = len(self.A)
        return self.C[:, :n] - self.C[:, n:] @ K


def _fitted(robots: Array, weights: Array, C: Array) -> tuple[Array, Array, Array]:
    """Return the weighted mean of the robots' [A B], and E and C for its rows and its columns."""
    centre = np.average(robots, 0, weights)
    offsets = (robots - centre) * np.sqrt(weights / weights.sum())[:, None, None]
    rows = offsets @ np.linalg.inv(C)
    E = _fourth_root((rows @ transposed(rows)).sum(0))
    columns = np.linalg.inv(E) @ offsets
    return centre, E, _fourth_root((transposed(columns) @ columns).sum(0))


def _radii(robots: Array, centre: Array, E: Array, C: Array) -> Array:
    """Return the norm of each robot's F in [A B] = centre + E·F·C."""
    F = np.linalg.inv(E) @ (robots - centre) @ np.linalg.inv(C)
    return np.sqrt(np.linalg.eigvalsh(F @ transposed(F))[:, -1].clip(0))


def _fourth_root(spread: Array) -> Array:
    """Return a matrix's fourth root. Unlike the square root it keeps the widest direction tight."""
    values, vectors = np.linalg.eigh(symmetrised(spread))
    return vectors * values.clip(_THINNEST * values[-1]) ** 0.25 @ vectors.T
