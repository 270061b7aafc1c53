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
from decomp_lqr_ros.lqr.stability.sampled import DelayedPlant

# Below 1/√2 LAPACK swaps no rows, so the pivots keep their places.
_LARGEST_RADIUS = 0.7  # of the bounding matrix on an arc
_MOST_ARCS = 600  # a pole within 1e-12 of the circle takes about 200
_WIDTH_FACTORS = np.array([0.3, 0.6, 0.8, 1.001, 1.2, 1.45, 1.8, 2.4])  # on an expected width
_POWER_STEPS = 4  # toward the Perron vector; any positive vector gives a valid bound


def poles_outside(plant: DelayedPlant, K: Array, radius: float) -> int | None:
    """Return the number of the loop's poles beyond ``radius``, or None if one is too near it."""
    circle = _Circle(plant, K, radius)
    open_loop_moduli = np.abs(np.linalg.eigvals(plant.A))
    covered = 0.0  # the angle up to which the arcs reach
    phase = 0.0
    width = min(np.abs(open_loop_moduli - radius).min(), 1 - radius) / 3
    previous: _Arc | None = None
    for _ in range(_MOST_ARCS):
        centre = min(covered + width, np.pi) if covered else 0.0
        arc = circle.arc(centre, width)
        if not arc.width:
            width *= _WIDTH_FACTORS[0] ** 2
            continue
        if centre - arc.width > covered:  # it would leave a gap
            width = arc.width
            continue
        # Each arc has its own C, so the phases are joined where the arcs meet.
        if previous is None:
            phase -= circle.phase(arc, covered)
        elif previous.base.any() or arc.base.any():  # otherwise both have C = I
            phase += circle.phase(previous, covered) - circle.phase(arc, covered)
        covered = centre + arc.width
        previous = arc
        width = arc.width * max(arc.width / width, 1) ** 0.5
        if covered >= np.pi:  # the lower half of the circle mirrors the upper
            turns = (phase + circle.phase(arc, np.pi)) / np.pi
            if not np.isfinite(turns):
                return None
            return int((open_loop_moduli > radius).sum()) - round(turns)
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
    """The return difference F(z) along the circle |z| = ``radius``."""

    def __init__(self, plant: DelayedPlant, K: Array, radius: float) -> None:
        self._plant = plant
        self._radius = radius
        self._columns = np.ascontiguousarray(K.T).reshape(len(plant.A), -1, len(K))

    def arc(self, centre: float, expected: float) -> _Arc:
        """Return the widest arc that is found around the angle ``centre``. Its width may be 0."""
        plant = self._plant
        widths = expected * _WIDTH_FACTORS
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
        response_bounds = series @ (np.abs(newer) + np.abs(older))
        low_gain_arc = _widest(widths, self._columns, np.zeros_like(H), response_bounds)
        if low_gain_arc.width >= expected:
            return low_gain_arc
        # Elsewhere C is F at the centre, and the bound is on how far H moves from there.
        change = self._radius * angles * np.abs(resolvent @ H)
        for part, periods in ((newer, plant.whole), (older, plant.whole + 1)):
            change += np.minimum(periods * angles, 2) * np.abs(part)
        inverse = np.linalg.inv(_plus_identity(self._columns, H))
        # K is real, so a real product with the inverse's two parts does half the work.
        columns = (self._columns.reshape(-1, len(inverse)) @ inverse.view(float)).view(complex)
        return _widest(widths, columns.reshape(self._columns.shape), H, series @ change)

    def phase(self, arc: _Arc, angle: float) -> float:
        """Return the phase of det C⁻¹F at ``angle``, on the arc's continuous branch."""
        _, newer, older = self._response(angle)
        near = _plus_identity(arc.columns, newer + older - arc.base)
        near *= arc.units[:, None]
        near /= arc.units
        factors, rows = linalg.lu_factor(near, overwrite_a=True, check_finite=False)
        in_place = np.array_equal(rows, np.arange(len(rows)))
        return float(np.angle(factors.diagonal()).sum()) if in_place else np.nan

    def _response(self, angle: float) -> tuple[Array, Array, Array]:
        """Return each agent's (z − A)⁻¹ at ``angle``, and the terms of H for its two inputs."""
        plant = self._plant
        z = self._radius * np.exp(1j * angle)
        resolvent = np.linalg.inv(z * np.eye(plant.A.shape[-1]) - plant.A)
        late = resolvent * z**-plant.whole
        return resolvent, late @ plant.newer, late @ plant.older / z


def _widest(widths: Array, columns: Array, base: Array, bounds: Array) -> _Arc:
    """Return the widest arc on which F is proved regular.

    ``bounds (len(widths), N, n, m)`` bounds |H − base| for each of the rising ``widths``.
    """
    N, n, m = base.shape
    sizes = np.abs(columns).reshape(N * n, N * m)
    image = np.ones((len(widths), N * m))
    units = image
    for _ in range(_POWER_STEPS):
        units = image + 1e-3 * units  # this keeps every entry positive
        image = (np.abs(bounds) @ units.reshape(-1, N, m, 1)).reshape(-1, N * n) @ sizes
    passed = np.flatnonzero((image < _LARGEST_RADIUS * units).all(1))
    if not len(passed):
        return _Arc(0.0, columns, base, np.ones(N * m))
    return _Arc(float(widths[passed[-1]]), columns, base, units[passed[-1]])


def _plus_identity(columns: Array, blocks: Array) -> Array:
    """Return (I + Y·diag(blocks))ᵀ, where ``columns`` is Yᵀ."""
    product = (transposed(blocks) @ columns).reshape(-1, columns.shape[2])
    np.fill_diagonal(product, product.diagonal() + 1)
    return product
