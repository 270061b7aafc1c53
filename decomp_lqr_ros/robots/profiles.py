"""What calibration found of each robot, as a table that can be sent and saved."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

FIELDS = (
    *("input_gain", "damping", "rate", "dead_band", "delay", "by_pose"),
    *("tilting", "pattern", "scaled", "forwards", "wander", "slowdown", "scale_error"),
)
"""The table's last axis. Its middle one is x, y, (z,) and the turn."""

BODY = ("mass (kg)", "drag (N·s/m)")
"""The parameters of a force-driven robot that probing finds."""

UNLIMITED = 1e6
"""The rate of a command that has no rate limit."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """``table (N, dimensions + 1, len(FIELDS))``, with zeros for a robot that is not measured.

    On each axis a command acts ``delay`` seconds late, if it is at least ``dead_band``, changes by
    at most ``rate`` a second in the ways of ``pattern`` (see ``ramped``), and gives
    v̇ = input_gain·command − damping·v. A drone takes ``tilting`` seconds to reach that
    acceleration, and some robots go only ``forwards``. A pose may ``wander`` by so many metres,
    and a coarse one calls for a ``slowdown`` of all that is timed for learning. The speed that a
    command settles at has the relative standard error ``scale_error``, which is 0 if unknown.
    Profiles that were just measured have the ``errors (N, 2, 4)`` of their fits
    along x and around z, as in ``AxisFit``.
    """

    table: Array
    errors: Array = field(default_factory=lambda: np.zeros((0, 2, 4)))

    @classmethod
    def unknown(cls, count: int, dimensions: int) -> "Profiles":
        """No robot is measured."""
        return cls(np.zeros((count, dimensions + 1, len(FIELDS))), np.zeros((count, 2, 4)))

    @classmethod
    def assumed(cls, response: Response, smoothing: float) -> "Profiles":
        """Robots with no delay and no limits, for a gain that was saved without measurements."""
        count, d = response.input_gain.shape
        kept = np.maximum(1 - smoothing * response.damping, 0.02)  # of the lag, the robot's own
        table = cls.unknown(count, d).table
        table[:, :d, 0] = response.input_gain / kept
        table[:, :d, 1] = response.damping / kept
        table[:, d] = table[:, 0]
        table[..., 2] = UNLIMITED
        return cls(table)

    def __getitem__(self, name: str) -> Array:
        """One of ``FIELDS``, ``(N, dimensions + 1)``."""
        return self.table[..., FIELDS.index(name)]

    @property
    def measured(self) -> Array:
        """Which robots are."""
        return self["input_gain"][:, 0] != 0

    @cached_property
    def scale(self) -> Array:
        """For velocity commands: the speed that a command of 1 settles at."""
        return np.where(
            self["input_gain"] != 0, self["input_gain"] / np.maximum(self["damping"], 1e-3), 1
        )

    @property
    def slowdown(self) -> float:
        """That of the robot with the coarsest sensor."""
        return float(self["slowdown"].max(initial=1))

    @property
    def coarse(self) -> bool:
        """Whether any robot's poses are rare or rough."""
        return self.slowdown > 1 or bool(self["wander"].any())

    @property
    def braking(self) -> Array:
        """For velocity commands: each robot's rate limit, in m/s²."""
        return np.where(self.measured, (self["rate"] * self.scale)[:, :-1].min(1), UNLIMITED)

    def part(self, robots: Array) -> "Profiles":
        """Those of some robots."""
        return Profiles(
            self.table[robots], self.errors[robots] if len(self.errors) else self.errors
        )

    def put(self, robots: Array | list[int], part: "Profiles") -> None:
        """Fill in those of some robots."""
        self.table[robots] = part.table
        self.errors[robots] = part.errors

    def with_robots(self, robots: Array, others: "Profiles") -> "Profiles":
        """These profiles, with those of some ``robots`` taken from ``others``."""
        merged = Profiles.unknown(len(self.table), self.table.shape[1] - 1)
        merged.table[:] = self.table
        merged.errors[: len(self.errors)] = self.errors
        merged.put(robots, others.part(robots))
        return merged

    def at_one_pace(self) -> "Profiles":
        """The same robots, all with one slowdown, since the learners take them to be alike."""
        new = Profiles(self.table.copy(), self.errors)
        new["slowdown"][self.measured] = self["slowdown"].max()
        return new

    def by_poses(self) -> "Profiles":
        """The same robots, with velocities that are taken from their poses."""
        new = Profiles(self.table.copy(), self.errors)
        new["by_pose"][self.measured] = 1
        return new


def standard_errors(profiles: Profiles, parameters: dict[str, Array]) -> dict[str, Array]:
    """Those of the ``parameters`` that have one. A dead band is a bound."""
    if not len(profiles.errors):
        return {}
    (delay, scale, lag, rate) = profiles.errors[:, 0].T
    turning = profiles.errors[:, 1]
    shares = {
        "scale": scale,
        **dict.fromkeys(("lag (s)", "lag across (s)"), lag),
        **dict.fromkeys(("acceleration (m/s²)", "tilting (s)"), rate),
        "turn acceleration (rad/s²)": turning[:, 3],
    }
    errors = {name: shares[name] * parameters[name] for name in parameters if name in shares}
    return errors | {"delay (s)": delay}


def described(parameters: dict[str, Array]) -> str:
    """The range of each parameter over the robots that have it."""
    parts = []
    for name, values in parameters.items():
        if len(known := values[np.isfinite(values)]):
            label, _, unit = name.rstrip(")").partition(" (")
            low, high = (f"{round(float(f'{end:.3g}'), 3):g}" for end in (min(known), max(known)))
            parts.append(f"{label} {low if low == high else f'{low} to {high}'} {unit}".rstrip())
    return f"Measured: {', '.join(parts)}"
