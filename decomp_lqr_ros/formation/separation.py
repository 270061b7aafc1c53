"""Makes the robots' paths free of conflicts, or names the robots for which that fails."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.chomp import Chomp
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array

MAX_SEPARATED = 500
"""Above this many robots the paths stay as they are, and only the safety filter parts them."""

_CLEAR = 1.15  # times the safe distance, at which paths need no bending
_MOST_NAMED = 6  # robots in a message


class BlockedError(DecompLqrError):
    """No paths were found on which the ``robots`` pass each other, or the walls."""

    def __init__(self, robots: list[int]) -> None:
        super().__init__(robots)
        self.robots = robots

    def spelled(self, names: Sequence[str]) -> str:
        """The reason, for a message."""
        *most, last = (names[robot] for robot in self.robots[:_MOST_NAMED])
        if not most:
            return f"no way was found on which {last} passes between the others and the walls"
        return f"no way was found on which {', '.join(most)} and {last} get past each other"


def separated(candidates: Iterable[Array], standing: Array, world: World, spare: float) -> Array:
    """The first of the ``candidates`` that is free of conflicts, or can be bent to be.

    Each candidate holds all robots' paths, ``(rows, N, dimensions)``. Bent paths keep ``spare``
    metres between two robots where they can. Robots that are marked as ``standing`` do not give
    way. Raises ``BlockedError`` if no candidate serves.
    """
    blocked: list[int] = []
    for paths in candidates:
        if len(standing) > MAX_SEPARATED or not world.radii.any():
            return paths
        problem = Chomp(paths, standing, world, spare)
        if not problem.blocked(problem.guess, _CLEAR):
            return paths
        bent = problem.solve()
        blocked = problem.blocked(bent, margin=1)
        if not blocked:
            return bent
    raise BlockedError(blocked)


@contextmanager
def among(robots: Array) -> Iterator[None]:
    """Renumber the robots of a ``BlockedError``, from the marked ``robots`` to the whole fleet."""
    try:
        yield
    except BlockedError as error:
        raise BlockedError(np.flatnonzero(robots)[error.robots].tolist()) from None


def widened(paths: Array, robots: Array, others: Array) -> Array:
    """The whole fleet's paths, from those of the marked ``robots``. The rest are at ``others``."""
    all_paths = np.tile(others, (len(paths), 1, 1))
    all_paths[:, robots] = paths
    return all_paths
