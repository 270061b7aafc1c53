"""What each robot's drive measured about it, as a table that can be sent and saved."""

from dataclasses import dataclass, field

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

FIELDS = ("authority", "damping", "rate", "least", "delay", "by_pose", "tilting")
"""The table's last axis. Its middle one is x, y, (z,) and the turn."""

BODY = ("mass (kg)", "drag (N·s/m)")
"""The figures of a force-driven robot that probing finds."""

UNLIMITED = 1e6
"""The rate of a command that has no rate limit."""

_SHORTEST_LAG = 0.15  # s; learners average over 0.4 s, and would not see a much shorter one


@dataclass(frozen=True, eq=False)
class Profiles:
    """``table (N, dimensions + 1, 7)``. The rows of a robot that is not measured are zero.

    On each axis a command acts ``delay`` seconds late, if it is at least ``least``, changes by
    at most ``rate`` a second, and gives v̇ = authority·command − damping·v. A drone takes
    ``tilting`` seconds to reach that acceleration. Profiles that were just measured have the
    ``errors (N, 2, 4)`` of their fits along x and around z, as in ``AxisFit``.
    """

    table: Array
    errors: Array = field(default_factory=lambda: np.zeros((0, 2, 4)))

    @classmethod
    def unknown(cls, count: int, dimensions: int) -> "Profiles":
        """No robot is measured."""
        return cls(np.zeros((count, dimensions + 1, len(FIELDS))), np.zeros((count, 2, 4)))

    @classmethod
    def stored(cls, table: Array) -> "Profiles":
        """From a file, which may have been written without the last field."""
        if table.shape[-1:] == (len(FIELDS) - 1,):
            table = np.concatenate([table, 0 * table[..., :1]], axis=-1)
        return cls(table.astype(float))

    @classmethod
    def assumed(cls, response: Response, smoothing: float) -> "Profiles":
        """Robots with no delay and no limits, for a gain that was saved without measurements."""
        count, d = response.authority.shape
        kept = np.maximum(1 - smoothing * response.damping, 0.02)  # of the lag, the robot's own
        table = cls.unknown(count, d).table
        table[:, :d, 0], table[:, :d, 1] = response.authority / kept, response.damping / kept
        table[:, d], table[..., 2] = table[:, 0], UNLIMITED
        return cls(table)

    def __getitem__(self, name: str) -> Array:
        """One of ``FIELDS``, ``(N, dimensions + 1)``."""
        return self.table[..., FIELDS.index(name)]

    @property
    def measured(self) -> Array:
        """Which robots are."""
        return self["authority"][:, 0] != 0

    @property
    def scale(self) -> Array:
        """For velocity commands: the speed that a command of 1 settles at."""
        return np.where(
            self["authority"] != 0, self["authority"] / np.maximum(self["damping"], 1e-3), 1
        )

    @property
    def braking(self) -> Array:
        """For velocity commands: each robot's rate limit, in m/s²."""
        return np.where(self.measured, (self["rate"] * self.scale)[:, :-1].min(1), UNLIMITED)

    def part(self, robots: Array) -> "Profiles":
        """Those of some robots."""
        return Profiles(self.table[robots])

    def by_poses(self) -> "Profiles":
        """The same robots, with velocities that are taken from their poses."""
        new = Profiles(self.table.copy(), self.errors)
        new["by_pose"][self.measured] = 1
        return new

    def response(self, by_velocity: bool, period: float, smoothing: float) -> Response:
        """The linear agent that the drive makes of each robot.

        One that takes velocities gets them at their true size. If it follows them at once it has
        no dynamics to learn, so the drive lends it a lag.
        """
        authority, damping = self["authority"][:, :-1], self["damping"][:, :-1]
        if not by_velocity:
            return Response(authority, damping)
        lag = 1 / np.where(damping > 0, damping, np.inf) + smoothing
        lag = np.maximum(lag, 1e-3 if smoothing else max(_SHORTEST_LAG, 1.5 * period))
        return Response(self.measured[:, None] / lag, 1 / lag)


def robot_figures(profiles: Profiles, by_velocity: bool) -> dict[str, Array]:
    """Each robot's figures in the terms of a data sheet, by their names and units."""
    authority, damping, rate, least, delay, _, tilting = profiles.table[:, 0].T
    with np.errstate(divide="ignore", invalid="ignore"):
        if not by_velocity:
            return {BODY[0]: 1 / authority, BODY[1]: damping / authority, "delay (s)": delay}
        if tilting.any():
            lags = {"lag across (s)": 1 / damping, "lag up (s)": 1 / profiles["damping"][:, 2]}
            return lags | {"tilting (s)": tilting, "delay (s)": delay}
        scale = profiles.scale
        found = {
            "scale": scale[:, 0],
            "lag (s)": 1 / damping,
            "delay (s)": delay,
            "acceleration (m/s²)": rate * scale[:, 0],
            "least speed (m/s)": least,
        }
    if profiles["authority"][:, -1].any():
        found |= {
            "turn acceleration (rad/s²)": (profiles["rate"] * scale)[:, -1],
            "least turn (rad/s)": profiles["least"][:, -1],
        }
    return found


def figure_errors(profiles: Profiles, by_velocity: bool) -> dict[str, Array]:
    """The standard errors of those ``robot_figures`` that have one. A least speed is a bound."""
    if not len(profiles.errors):
        return {}
    (delay, scale, lag, rate), turning = profiles.errors[:, 0].T, profiles.errors[:, 1]
    shares = {
        "scale": scale,
        **dict.fromkeys(("lag (s)", "lag across (s)"), lag),
        **dict.fromkeys(("acceleration (m/s²)", "tilting (s)"), rate),
        "turn acceleration (rad/s²)": turning[:, 3],
    }
    figures = robot_figures(profiles, by_velocity)
    with np.errstate(invalid="ignore"):
        errors = {name: share * figures[name] for name, share in shares.items() if name in figures}
    return errors | {"delay (s)": delay}


def described(profiles: Profiles, by_velocity: bool) -> str:
    """The range of each figure over the measured robots."""
    parts = []
    for name, values in robot_figures(profiles.part(profiles.measured), by_velocity).items():
        label, _, unit = name.rstrip(")").partition(" (")
        low, high = (
            f"{round(float(f'{value:.3g}'), 3):g}" for value in (values.min(), values.max())
        )
        parts.append(f"{label} {low if low == high else f'{low} to {high}'} {unit}".rstrip())
    return f"Measured: {', '.join(parts)}"
