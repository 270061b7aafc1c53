"""How many poles a sampled, late fleet has outside a circle, by the argument principle.

The poles are those of the agents alone and the zeros of det F(z), where F = I + K·H(z) and H is
block-diagonal: each agent's response to its input, with the delay as a plain factor z⁻ᵈ. So F
has one row for each input, whatever the delay.

The circle is covered by arcs. On each, |C⁻¹F(z) − I| is bounded entry by entry, for a fixed C,
by a matrix whose spectral radius is below 1. Then F is regular on the whole arc, and the phase
of its determinant is the sum of its pivots' phases. No turn can be missed between samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from decomp_lqr_ros.lqr.matrices import Array, transposed
from decomp_lqr_ros.lqr.stability.sampled import LatePlant

_REACH = 0.7  # of that spectral radius; below 1/√2 LAPACK swaps no rows, so pivots keep their place
_MOST_ARCS = 600  # a pole within 1e-12 of the circle takes about 200
_TRIED = np.array([0.3, 0.6, 0.8, 1.001, 1.2, 1.45, 1.8, 2.4])  # times an arc's expected width
_POWER_STEPS = 4  # toward the Perron vector; any positive vector gives a valid bound


def poles_outside(plant: LatePlant, K: Array, radius: float) -> int | None:
    """The number of the loop's poles beyond ``radius``; None if one is too near it to tell."""
    circle = _Circle(plant, K, radius)
    own = np.abs(np.linalg.eigvals(plant.A))
    edge = 0.0
    phase = 0.0
    width = min(np.abs(own - radius).min(), 1 - radius) / 3
    last: _Arc | None = None
    for _ in range(_MOST_ARCS):
        centre = min(edge + width, np.pi) if edge else 0.0
        arc = circle.arc(centre, width)
        if not arc.width or centre - arc.width > edge:
            width = arc.width or width * _TRIED[0] ** 2
            continue
        if last is None or last.base.any() or arc.base.any():  # else both have C = I
            phase += (circle.phase(last, edge) if last else 0) - circle.phase(arc, edge)
        edge = centre + arc.width
        last = arc
        width = arc.width * max(arc.width / width, 1) ** 0.5
        if edge >= np.pi:  # the lower half of the circle mirrors the upper
            turns = (phase + circle.phase(arc, np.pi)) / np.pi
            return int((own > radius).sum()) - round(turns) if np.isfinite(turns) else None
    return None


@dataclass(frozen=True, eq=False)
class _Arc:
    """Within ``width`` radians of its centre, C⁻¹F = I + Y·(H − ``base``) is near I.

    ``columns`` is Yᵀ, as ``(N, n, N·m)``. Nearness is measured with the inputs in ``units``.
    """

    width: float
    columns: Array
    base: Array
    units: Array


class _Circle:
    """F(z) along |z| = ``radius``."""

    def __init__(self, plant: LatePlant, K: Array, radius: float) -> None:
        self._plant = plant
        self._radius = radius
        self._columns = np.ascontiguousarray(K.T).reshape(len(plant.A), -1, len(K))

    def arc(self, centre: float, expected: float) -> _Arc:
        """The widest arc around the angle ``centre`` that is found, which may have no width."""
        plant = self._plant
        widths = expected * _TRIED
        resolvent, newer, older = self._response(centre)
        H = newer + older
        angles = widths[:, None, None, None]
        # With R = (z − A)⁻¹ at the centre, at a distance δ it is (I + δR)⁻¹R: a Neumann series.
        series = np.linalg.inv(np.eye(H.shape[1]) - self._radius * angles * np.abs(resolvent))
        converges = (series.sum(3) > 0).all((1, 2))
        widths = widths[converges]
        angles = angles[converges]
        series = series[converges]
        # Where the loop gain is below 1, C = I serves, however fast the delay turns the phase.
        quiet = _widest(widths, self._columns, 0 * H, series @ (np.abs(newer) + np.abs(older)))
        if quiet.width >= expected:
            return quiet
        change = self._radius * angles * np.abs(resolvent @ H)
        for part, periods in ((newer, plant.whole), (older, plant.whole + 1)):
            change += np.minimum(periods * angles, 2) * np.abs(part)
        inverse = np.linalg.inv(_plus_identity(self._columns, H))
        columns = (self._columns.reshape(-1, len(inverse)) @ inverse.view(float)).view(complex)
        return _widest(widths, columns.reshape(self._columns.shape), H, series @ change)

    def phase(self, arc: _Arc, angle: float) -> float:
        """The phase of det C⁻¹F at ``angle``, on the branch that is continuous along the arc."""
        _, newer, older = self._response(angle)
        near = _plus_identity(arc.columns, newer + older - arc.base)
        near *= arc.units[:, None]
        near /= arc.units
        factors, rows = linalg.lu_factor(near, overwrite_a=True, check_finite=False)
        in_place = np.array_equal(rows, np.arange(len(rows)))
        return float(np.angle(factors.diagonal()).sum()) if in_place else np.nan

    def _response(self, angle: float) -> tuple[Array, Array, Array]:
        """(z − A)⁻¹, and the two terms of H."""
        plant = self._plant
        z = self._radius * np.exp(1j * angle)
        resolvent = np.linalg.inv(z * np.eye(plant.A.shape[-1]) - plant.A)
        late = resolvent * z**-plant.whole
        return resolvent, late @ plant.newer, late @ plant.older / z


def _widest(widths: Array, columns: Array, base: Array, bounds: Array) -> _Arc:
    """The widest arc that passes, given for each width a bound on |H − base|, ``(·, N, n, m)``."""
    N, n, m = base.shape
    sizes = np.abs(columns).reshape(N * n, N * m)
    image = np.ones((len(widths), N * m))
    units = image
    for _ in range(_POWER_STEPS):
        units = image + 1e-3 * units  # this keeps every entry positive
        image = (np.abs(bounds) @ units.reshape(-1, N, m, 1)).reshape(-1, N * n) @ sizes
    passed = np.flatnonzero((image < _REACH * units).all(1))
    if not len(passed):
        return _Arc(0.0, columns, base, np.ones(N * m))
    return _Arc(float(widths[passed[-1]]), columns, base, units[passed[-1]])


def _plus_identity(columns: Array, blocks: Array) -> Array:
    """(I + Y·diag(blocks))ᵀ."""
    product = (transposed(blocks) @ columns).reshape(-1, columns.shape[2])
    np.fill_diagonal(product, product.diagonal() + 1)
    return product
