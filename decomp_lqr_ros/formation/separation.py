"""Makes the robots' ways free of conflicts, or names the robots for which that fails."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.chomp import Chomp
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array

MAX_SEPARATED = 500
"""Above this many robots the ways stay as they are, and only the safety filter parts them."""

_CLEAR = 1.15  # times the safe distance, at which ways need no bending
_NAMED = 6  # robots in a message


class BlockedError(DecompLqrError):
    """No ways were found on which the ``robots`` pass each other, or the walls."""

    def __init__(self, robots: list[int]) -> None:
        super().__init__(robots)
        self.robots = robots

    def spelled(self, names: Sequence[str]) -> str:
        """The reason, for a message."""
        *most, last = (names[robot] for robot in self.robots[:_NAMED])
        if not most:
            return f"no way was found on which {last} passes between the others and the walls"
        return f"no way was found on which {', '.join(most)} and {last} get past each other"


def separated(tables: Iterable[Array], standing: Array, world: World, spare: float) -> Array:
    """The first of the ``tables`` that is free of conflicts, or can be bent to be.

    Bent ways keep ``spare`` metres between two robots where they can. Those that are marked as
    ``standing`` do not make way.
    """
    blocked: list[int] = []
    for table in tables:
        if len(standing) > MAX_SEPARATED or not world.radii.any():
            return table
        problem = Chomp(table, standing, world, spare)
        if not problem.blocked(problem.guess, _CLEAR):
            return table
        bent = problem.solve()
        if not (blocked := problem.blocked(bent, 1)):
            return bent
    raise BlockedError(blocked)


@contextmanager
def among(robots: Array) -> Iterator[None]:
    """A ``BlockedError`` inside counts only the marked ``robots``. It is raised as of all."""
    try:
        yield
    except BlockedError as error:
        raise BlockedError(np.flatnonzero(robots)[error.robots].tolist()) from None


def widened(table: Array, robots: Array, others: Array) -> Array:
    """The ``table`` of the marked ``robots`` as one of all. The rest stand at ``others``."""
    whole = np.tile(others, (len(table), 1, 1))
    whole[:, robots] = table
    return whole
