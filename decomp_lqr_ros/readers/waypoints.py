"""What a file of waypoints can hold, whether it is a table or a list."""

import re
from dataclasses import dataclass
from pathlib import Path

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.columns import AXES, ID, TIME
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import Chunk

QUATERNION = ("qx", "qy", "qz", "qw")
FRAME = Column("frame", "frameid headerframeid coordinateframe referenceframe coordinatesystem")

# A column called name is left out, because it names the waypoint.
COLUMNS = [
    TIME,
    *(Column(c.name, f"{c.aliases} poseposition{c.name}", c.units) for c in AXES),
    Column("heading", "yaw theta psi", units.ANGLE),
    *(
        Column(f"q{part}", f"quat{part} orientation{part} poseorientation{part}", units.PLAIN)
        for part in "xyzw"
    ),
    Column("north", "xned yenu", units.LENGTH),
    Column("east", "yned xenu", units.LENGTH),
    Column("down", "zned", units.LENGTH),
    Column("up", "zenu", units.LENGTH),
    Column("sec", "secs headerstampsec", units.PLAIN),
    Column("nanosec", "nsec nsecs headerstampnanosec", units.PLAIN),
    FRAME,
    Column("agent", "robot"),
    ID,
]

_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long|longitude)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Waypoints:
    """A file's ``rows`` by the names of ``COLUMNS``, in SI units and in the file's own frame.

    ``with_unit`` names the columns that state a unit. ``frames`` has the frames' names.
    """

    rows: Chunk
    with_unit: frozenset[str]
    frames: frozenset[str]
    is_table: bool


def refuse_gps(path: Path, titles: str) -> None:
    """Refuse waypoints with no x and y, if their keys or ``titles`` are those of a GPS fix."""
    if _LATITUDE.search(titles) and _LONGITUDE.search(titles):
        raise InputError(
            f"{path} has GPS waypoints, with latitude and longitude, but a path needs x and y in "
            "metres in the world frame. Convert them, as robot_localization's /fromLL service does"
        )
