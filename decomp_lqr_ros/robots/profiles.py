"""What calibration found of each robot, as a table that can be sent and saved."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

FIELDS = (
    "input_gain",  # in v̇ = input_gain·command − damping·v; 0 if the robot is not measured
    "damping",  # 1/s
    "rate",  # the most by which a command takes effect in a second
    "dead_band",  # the smallest command that acts
    "delay",  # s until a command acts
    "by_pose",  # 1 if velocities are derived from the poses
    "tilting",  # s that a drone takes to reach an acceleration
    "pattern",  # which changes the rate limit applies to, as in ``ramped``
    "scaled",  # always 0; it keeps its place in stored tables (see ``migration.py``)
    "forwards",  # 1 if the robot refuses to reverse
    "wander",  # m, the slowly varying error of the pose
    "slowdown",  # the factor by which coarse poses slow all that is timed for learning
    "scale_error",  # the relative standard error of ``Profiles.scale``; 0 if unknown
)
"""The last axis of a table of profiles. Files store it in this order, so new fields go last."""

BODY = ("mass (kg)", "drag (N·s/m)")
"""The parameters of a force-driven robot that probing finds."""

UNLIMITED = 1e6
"""The rate of a command that has no rate limit."""

_LEAST_OWN_SHARE = 0.02  # of a smoothed lag, which is taken to be the robot's own


@dataclass(frozen=True, eq=False)
class Profiles:
    """The calibrated parameters of N robots. ``profiles["delay"]`` is a view of one field.

    Attributes:
        table: Shape ``(N, dimensions + 1, len(FIELDS))``. The middle axis is x, y, (z,) and the
            turn. A robot that is not measured has zeros.
        errors: The standard errors ``(N, 2, 4)`` of the fits along x and around z, as in
            ``AxisFit``. Profiles that were loaded have none.
    """

    table: Array
    errors: Array = field(default_factory=lambda: np.zeros((0, 2, 4)))

    @classmethod
    def unknown(cls, count: int, dimensions: int) -> "Profiles":
        """Return profiles in which no robot is measured."""
        return cls(np.zeros((count, dimensions + 1, len(FIELDS))), np.zeros((count, 2, 4)))

    @classmethod
    def assumed(cls, response: Response, smoothing: float) -> "Profiles":
        """Return profiles with no delay or limits, for a gain that was saved without any."""
        count, d = response.input_gain.shape
        own_share = np.maximum(1 - smoothing * response.damping, _LEAST_OWN_SHARE)
        profiles = cls.unknown(count, d)
        profiles["input_gain"][:, :d] = response.input_gain / own_share
        profiles["damping"][:, :d] = response.damping / own_share
        profiles.table[:, d] = profiles.table[:, 0]  # the turn is taken to respond as x does
        profiles["rate"][:] = UNLIMITED
        return cls(profiles.table)

    def __getitem__(self, name: str) -> Array:
        """Return a view ``(N, dimensions + 1)`` of one of the ``FIELDS``."""
        return self.table[..., FIELDS.index(name)]

    @property
    def measured(self) -> Array:
        """The mask ``(N,)`` of the robots that are calibrated."""
        return self["input_gain"][:, 0] != 0

    @cached_property
    def scale(self) -> Array:
        """For velocity commands: the speed that a command of 1 settles at."""
        scale = self["input_gain"] / np.maximum(self["damping"], 1e-3)
        return np.where(self["input_gain"] != 0, scale, 1)

    @property
    def slowdown(self) -> float:
        """The slowdown of the robot with the coarsest sensor, which is at least 1."""
        return float(self["slowdown"].max(initial=1))

    @property
    def coarse(self) -> bool:
        """Whether any robot's poses are infrequent or noisy."""
        return self.slowdown > 1 or bool(self["wander"].any())

    @property
    def braking(self) -> Array:
        """For velocity commands: each robot's rate limit, in m/s²."""
        return np.where(self.measured, (self["rate"] * self.scale)[:, :-1].min(1), UNLIMITED)

    def part(self, robots: Array) -> "Profiles":
        """Return the profiles of some ``robots``."""
        errors = self.errors[robots] if len(self.errors) else self.errors
        return Profiles(self.table[robots], errors)

    def put(self, robots: Array | list[int], part: "Profiles") -> None:
        """Overwrite the profiles of some ``robots`` with ``part``."""
        self.table[robots] = part.table
        self.errors[robots] = part.errors

    def with_robots(self, robots: Array, others: "Profiles") -> "Profiles":
        """Return a copy in which some ``robots`` have their profiles from ``others``."""
        merged = Profiles.unknown(len(self.table), self.table.shape[1] - 1)
        merged.table[:] = self.table
        merged.errors[: len(self.errors)] = self.errors
        merged.put(robots, others.part(robots))
        return merged

    def with_common_slowdown(self) -> "Profiles":
        """Return a copy with the largest slowdown for all, as the learners take them alike."""
        new = Profiles(self.table.copy(), self.errors)
        new["slowdown"][self.measured] = self["slowdown"].max()
        return new

    def by_poses(self) -> "Profiles":
        """Return a copy in which every robot's velocity is derived from its poses."""
        new = Profiles(self.table.copy(), self.errors)
        new["by_pose"][self.measured] = 1
        return new


def standard_errors(profiles: Profiles, parameters: dict[str, Array]) -> dict[str, Array]:
    """Return the standard errors of those ``parameters`` that have one, by name."""
    if not len(profiles.errors):
        return {}
    delay, scale, lag, rate = profiles.errors[:, 0].T
    _, _, _, turn_rate = profiles.errors[:, 1].T
    relative = {
        "scale": scale,
        "lag (s)": lag,
        "lag across (s)": lag,
        "acceleration (m/s²)": rate,
        "tilting (s)": rate,
        "turn acceleration (rad/s²)": turn_rate,
    }
    errors = {name: relative[name] * parameters[name] for name in parameters if name in relative}
    return errors | {"delay (s)": delay}


def described(parameters: dict[str, Array]) -> str:
    """Return a message with the range of each parameter over the robots that have it."""
    parts = []
    for name, values in parameters.items():
        known = values[np.isfinite(values)]
        if not len(known):
            continue
        label, _, unit = name.rstrip(")").partition(" (")
        low = _rounded(min(known))
        high = _rounded(max(known))
        span = low if low == high else f"{low} to {high}"
        parts.append(f"{label} {span} {unit}".rstrip())
    return f"Measured: {', '.join(parts)}"


def _rounded(value: float) -> str:
    """Return the value with at most three significant digits and three decimals."""
    significant = float(f"{value:.3g}")
    return f"{round(significant, 3):g}"
