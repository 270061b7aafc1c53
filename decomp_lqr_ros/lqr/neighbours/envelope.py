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
    """The central robot's A and B, with E and C."""

    A: Array
    B: Array
    E: Array
    C: Array

    @classmethod
    def around(cls, model: Model) -> "Envelope":
        """A tight envelope of a stack of models, fitted as a smallest enclosing ellipsoid is."""
        n = model.A.shape[-1]
        robots = np.concatenate([model.A, model.B], axis=2)
        first = _fitted(robots, np.ones(len(robots)), np.eye(robots.shape[2]))
        ranked = np.argsort(_reach(robots, *first))
        rim = robots[np.union1d(ranked[-_FITTED:], ranked[:: len(ranked) // _FITTED + 1])]
        weights = np.ones(len(rim))
        (centre, E, C) = first
        for _ in range(_ROUNDS):
            centre, E, C = _fitted(rim, weights, C)
            reach = _reach(rim, centre, E, C) ** 2
            weights = weights * (1 + reach / reach.mean()) / 2
        return cls(centre[:, :n], centre[:, n:], E, C * _reach(robots, centre, E, C).max())

    def most_cost(self, Q: Array, R: Array, K: Array, price: float) -> Array:
        """Each mode's share of an upper bound on the cost of the gains K, or ``inf``."""
        M = self.A - self.B @ K
        seen = self._seen(K)
        weight = Q + transposed(K) @ R @ K + price * transposed(seen) @ seen
        P, found = stabilising(M, -self.E @ self.E.T / price, weight)
        return np.where(found & (decay_rates(M) > 0), traces(P), np.inf)

    def least_cost(self, Q: Array, R: Array, price: float) -> Array:
        """Each mode's share of a lower bound on the cost of any gain, or 0."""
        n = len(self.A)
        rebate = price * self.C.T @ self.C
        R = R - rebate[n:, n:]
        cross = -rebate[n:, :n]
        if np.linalg.eigvalsh(R)[0] <= 0:
            return np.zeros(len(Q))
        S = self.B @ np.linalg.solve(R, self.B.T) + self.E @ self.E.T / price
        shift = np.linalg.solve(R, cross)
        P, found = stabilising(self.A - self.B @ shift, S, Q - rebate[:n, :n] - cross.T @ shift)
        return np.where(found, traces(P), 0).clip(0)

    def likely_price(self, Q: Array, R: Array, K: Array) -> float:
        """The price at which the two terms that the disturbance adds are equally large."""
        P = cost_matrices(self.A, self.B, Q, R, K)
        return float(np.linalg.norm(P @ self.E) / np.linalg.norm(self._seen(K)))

    def _seen(self, K: Array) -> Array:
        return self.C[:, : len(self.A)] - self.C[:, len(self.A) :] @ K


def _fitted(robots: Array, weights: Array, C: Array) -> tuple[Array, Array, Array]:
    """The weighted mean of the robots' [A B], and the spread of its rows and of its columns."""
    centre = np.average(robots, 0, weights)
    offsets = (robots - centre) * np.sqrt(weights / weights.sum())[:, None, None]
    rows = offsets @ np.linalg.inv(C)
    E = _root((rows @ transposed(rows)).sum(0))
    columns = np.linalg.inv(E) @ offsets
    return centre, E, _root((transposed(columns) @ columns).sum(0))


def _reach(robots: Array, centre: Array, E: Array, C: Array) -> Array:
    """The norm of each F in [A B] = centre + E·F·C."""
    F = np.linalg.inv(E) @ (robots - centre) @ np.linalg.inv(C)
    return np.sqrt(np.linalg.eigvalsh(F @ transposed(F))[:, -1].clip(0))


def _root(spread: Array) -> Array:
    """The fourth root. Unlike the square root it keeps the widest direction tight."""
    values, vectors = np.linalg.eigh(symmetrised(spread))
    return vectors * values.clip(_THINNEST * values[-1]) ** 0.25 @ vectors.T
