"""The four kinds of goal. Exactly one is active at any time."""

from dataclasses import dataclass

from decomp_lqr_ros.formation.path import BEFORE_START, Path
from decomp_lqr_ros.lqr.matrices import Array


@dataclass(frozen=True, eq=False)
class Hold:
    """Stand in shape at ``pose``. With none, stand where the robots come to rest."""

    pose: Array | None = None


@dataclass(frozen=True, eq=False)
class Journey:
    """Pass the waypoints of ``path`` that lie beyond ``station``, and stop at the last.

    ``inspected`` are the remembered obstacles that the fleet has driven up to, and found still
    there.
    """

    path: Path
    station: float = BEFORE_START
    inspected: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False)
class Drive:
    """Move at ``twist (x, y, z, turn)``, in the shape's frame, for so many more ``seconds``."""

    twist: Array
    seconds: float


@dataclass(frozen=True)
class Follow:
    """Keep the shape's origin on the leader."""


Goal = Hold | Journey | Drive | Follow


@dataclass(frozen=True)
class Pause:
    """A reason why nothing may lead the fleet.

    Attributes:
        until: What ends the pause, as words that follow "until".
        stand: Whether the references stay where the pause found them. Otherwise they follow the
            robots.
        failure: If not empty, commands fail with this reason and are not kept for later.
    """

    until: str
    stand: bool = False
    failure: str = ""
