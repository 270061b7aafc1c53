"""What a way to lead must do."""

from abc import ABC, abstractmethod

from decomp_lqr_ros.lqr.matrices import Array


class Lead(ABC):
    """``name`` is shown in the status. Once it is ``over``, nothing leads.

    One that ``heeds_walls`` needs no route. It may put its own ``states`` in the place of the
    shape's.
    """

    name: str
    over = heeds_walls = False
    states: Array | None = None

    @property
    def detail(self) -> str:
        """What people should know, if anything."""
        return ""

    @abstractmethod
    def feed(self, seconds: float, positions: Array) -> None:
        """Tell the reference where to go in this tick. The robots are at ``positions``."""
