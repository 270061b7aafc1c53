"""How much of a run is recorded, so that its folder stays within a bound however long it lasts."""

import math
import os
from contextlib import suppress
from pathlib import Path

BLOCK_SECONDS = 5.0
"""The log is thinned in whole blocks, since `learn` takes a sample's input to last to the next."""
_ROUTINE = 0.8  # of the bound; the rest is kept for learning data and events
_MOST_HALVINGS = 40


class Budget:
    """Counts what is ``used`` of ``limit`` bytes, beginning with what the ``folder`` holds."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.limit = limit
        self.used = 0
        for parent, _, names in os.walk(folder):
            with suppress(OSError):
                self.used += sum(os.path.getsize(os.path.join(parent, name)) for name in names)

    @property
    def stride(self) -> int:
        """One in so many blocks and frames is kept. It doubles at 1/2, 2/3, 3/4 … of the room."""
        left = max(1 - self.used / (_ROUTINE * self.limit), 1 / _MOST_HALVINGS)
        return 2 ** (math.floor(1 / left) - 1)

    def keeps(self, time: float) -> bool:
        """Whether the block at this ``time`` is logged."""
        return math.floor(time / BLOCK_SECONDS) % self.stride == 0

    def spend(self, size: int) -> bool:
        """Count so many bytes, if they fit."""
        fits = self.used + size <= self.limit
        self.used += size * fits
        return fits
