"""Recorded states and inputs of a fleet."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import Array, as_numbers

_PIECE_VALUES = 2**19  # state values in one piece
_SHORTEST_PIECE = 32  # samples

GAP_SAMPLES = 7
"""NaN samples that stand for a long gap, since they are more than a learner bridges."""


@dataclass(frozen=True, eq=False, init=False)
class Trajectory:
    """Times ``t (S,)`` in seconds, states ``x (S, N, n)`` and inputs ``u (S, N, m)``.

    ``u[s]`` is held until ``t[s+1]``, and the spacing may be uneven. NaN marks a missing
    sample. Samples are put in order of time; of two with the same time, the first is kept.
    """

    t: Array
    x: Array
    u: Array

    def __init__(self, t: Any, x: Any, u: Any) -> None:
        t = as_numbers("t", t)
        x = as_numbers("x", x)
        u = as_numbers("u", u)
        if t.ndim != 1 or not np.isfinite(t).all():
            raise InputError(f"t must be finite and have shape (S,); its shape is {t.shape}")
        for name, array, last in (("x", x, "n"), ("u", u, "m")):
            if array.ndim != 3 or len(array) != len(t) or 0 in array.shape[1:]:
                raise InputError(
                    f"{name} must have shape (S, N, {last}) with S = {len(t)} as in t, "
                    f"but has shape {array.shape}"
                )
        if x.shape[1] != u.shape[1]:
            raise InputError(f"x has {x.shape[1]} agents, but u has {u.shape[1]}")
        if (t[1:] <= t[:-1]).any():
            t, first = np.unique(t, return_index=True)
            x = x[first]
            u = u[first]
        vars(self).update(t=t, x=x, u=u)  # the class is frozen, so its fields cannot be assigned

    @classmethod
    def joined(cls, *parts: "Trajectory") -> "Trajectory":
        """Return parts that follow each other as one trajectory."""
        t = np.concatenate([part.t for part in parts])
        x = np.concatenate([part.x for part in parts])
        u = np.concatenate([part.u for part in parts])
        return cls(t, x, u)

    @property
    def period(self) -> float:
        """The typical time between samples."""
        steps = np.sort(np.diff(self.t))
        return float(steps[len(steps) // 2])

    def pieces(self) -> Iterator["Trajectory"]:
        """Yield consecutive parts, small enough to bound a learner's working memory."""
        length = max(_PIECE_VALUES // (self.x.shape[1] * self.x.shape[2]), _SHORTEST_PIECE)
        for start in range(0, len(self.t), length):
            yield self.part(slice(start, start + length))

    def part(self, samples: slice | Array) -> "Trajectory":
        """Return some of the samples. A slice gives views."""
        return Trajectory(self.t[samples], self.x[samples], self.u[samples])

    def of(self, agents: Any) -> "Trajectory":
        """Return the trajectory of some of the agents."""
        return Trajectory(self.t, self.x[:, agents], self.u[:, agents])

    def transformed(self, T: Array) -> "Trajectory":
        """Return ξ = (T⊗I)x and v = (T⊗I)u. A sample that one agent misses, every mode misses."""
        xi = np.tensordot(T, self.x, (1, 1)).swapaxes(0, 1)
        v = np.tensordot(T, self.u, (1, 1)).swapaxes(0, 1)
        return Trajectory(self.t, xi, v)


class Blocks:
    """Cuts a stream of samples into whole blocks of ``steps`` steps, keeping the remainder."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self._rest: Trajectory | None = None

    def take(self, data: Trajectory) -> Trajectory | None:
        """Add samples, and return the blocks that are now complete as one trajectory."""
        if rest := self._rest:
            new = data.part(slice(int(np.searchsorted(data.t, rest.t[-1], "right")), None))
            data = Trajectory.joined(rest, new)
        if not len(data.t):
            return None
        whole = (len(data.t) - 1) // self.steps * self.steps
        self._rest = data.part(np.arange(whole, len(data.t)))
        return data.part(slice(whole + 1)) if whole else None
