"""Units in a table's header, and their factors to SI."""

import math
import re

Units = dict[str, float]
"""The factor to SI for each spelling of a unit."""


def _spelled(*groups: tuple[float, str]) -> Units:
    """Return the units of ``groups``, each a factor and its spellings with spaces between."""
    return {word: factor for factor, words in groups for word in words.split()}


LENGTH = _spelled(
    (1, "m meter meters metre metres"),
    (0.01, "cm centimeters centimetres"),
    (0.001, "mm millimeters millimetres"),
    (1000, "km"),
    (0.0254, "in inch inches"),
    (0.3048, "ft feet"),
    (0.9144, "yd yards"),
)
TIME = _spelled(
    (1, "s sec secs second seconds"),
    (1e-3, "ms msec milliseconds"),
    (1e-6, "us µs μs usec microseconds"),
    (1e-9, "ns nsec nanosec nanoseconds"),
    (60, "min"),
)
SPEED = {f"{name}/{second}": factor for name, factor in LENGTH.items() for second in ("s", "sec")}
SPEED |= _spelled((1, "mps m_s ms-1 ms^-1"), (0.01, "cm_s"), (0.001, "mm_s"), (1 / 3.6, "km/h kph"))
FORCE = _spelled((1, "n newton newtons"), (1e-3, "mn"), (1e3, "kn"), (4.4482216152605, "lbf"))
ANGLE = _spelled((1, "rad rads radian radians"), (math.pi / 180, "deg degs degree degrees °"))
PLAIN = _spelled((1, "- 1"))

_BRACKETED = re.compile(r"(.*?)\s*[\[({](.*)[\])}]")
_SUFFIXED = re.compile(r"([_/ ]+(?:in )?)")


def readings_of(title: str) -> list[tuple[str, str]]:
    """Return each way to read a title as a name and a unit: x, x [mm], x (mm), x_mm or x/mm."""
    title = title.strip().lower()
    if found := _BRACKETED.fullmatch(title):
        return [(_bare(found[1]), unit_word(found[2]))]
    readings = [(_bare(title), "")]
    for separator in _SUFFIXED.finditer(title):
        readings.append((_bare(title[: separator.start()]), title[separator.end() :]))
    return readings


def unit_word(text: str) -> str:
    """Return a unit without its brackets and spaces."""
    return re.sub(r"[\s\[\](){}]", "", text.lower())


def _bare(name: str) -> str:
    return re.sub(r"[\s_.\-%#\"']", "", name)
