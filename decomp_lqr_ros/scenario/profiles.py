"""What each robot's drive measured about it, as a table that can be sent and saved."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

FIELDS = ("authority", "damping", "rate", "least", "delay", "by_pose", "tilting")
"""The table's last axis. Its middle one is x, y, (z,) and the turn."""

UNLIMITED = 1e6
"""The rate of a command that has no rate limit."""

_SHORTEST_LAG = 0.15  # s; learners average over 0.4 s, and would not see a much shorter one


@dataclass(frozen=True, eq=False)
class Profiles:
    """``table (N, dimensions + 1, 7)``. The rows of a robot that is not measured are zero.

    On each axis a command acts ``delay`` seconds late, if it is at least ``least``, changes by
    at most ``rate`` a second, and gives v̇ = authority·command − damping·v. A drone takes
    ``tilting`` seconds to reach that acceleration.
    """

    table: Array

    @classmethod
    def unknown(cls, count: int, dimensions: int) -> "Profiles":
        """No robot is measured."""
        return cls(np.zeros((count, dimensions + 1, len(FIELDS))))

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

    def __getitem__(self, field: str) -> Array:
        """One of ``FIELDS``, ``(N, dimensions + 1)``."""
        return self.table[..., FIELDS.index(field)]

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
            return {
                "mass (kg)": 1 / authority,
                "drag (N·s/m)": damping / authority,
                "delay (s)": delay,
            }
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
