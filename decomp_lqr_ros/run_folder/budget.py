"""How much of a run is recorded, so that its folder stays within a bound however long it lasts."""

import math
import os
from contextlib import suppress
from pathlib import Path

BLOCK_SECONDS = 5.0
"""The log is thinned in whole blocks, since `learn` takes a sample's input to last to the next."""

_ROUTINE_SHARE = 0.8  # of the bound; the rest is kept for learning data and events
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
        """The number of blocks or frames of which one is kept.

        It doubles as 1/2, 2/3, 3/4 … of the bytes for routine records are used.
        """
        left = max(1 - self.used / (_ROUTINE_SHARE * self.limit), 1 / _MOST_HALVINGS)
        return 2 ** (math.floor(1 / left) - 1)

    def keeps(self, time: float) -> bool:
        """Whether the block at this ``time`` is logged."""
        return math.floor(time / BLOCK_SECONDS) % self.stride == 0

    def spend(self, size: int) -> bool:
        """Count ``size`` bytes as used if they fit, and return whether they do."""
        fits = self.used + size <= self.limit
        if fits:
            self.used += size
        return fits
