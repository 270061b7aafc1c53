"""A map in map_server's format: a YAML file and the image that it names."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.formation.grid import Grid, check_size
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml
from decomp_lqr_ros.readers.text import read_text
from decomp_lqr_ros.scenario import values

_KEYS = {
    "image": values.text,
    "resolution": values.number(0, 1e3, above=True),
    "origin": values.listed(values.number(), 3),
    "negate": values.truth,
    "occupied_thresh": values.number(0, 1),
    "free_thresh": values.number(0, 1),
    "mode": values.choice("trinary", "scale", "raw"),
}

# The values of a cell, as in nav_msgs/OccupancyGrid.
_FREE = 0
_OCCUPIED = 100
_UNKNOWN = -1


def map_settings(path: Path) -> dict[str, Any]:
    """Return the YAML file's values. Other keys are passed over, as map_server does."""
    given = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(given, dict):
        raise InputError(f"{path} is no map: it must have the keys {', '.join(_KEYS)}")
    try:
        known = {"mode": "trinary"} | {key: given[key] for key in _KEYS if key in given}
        return dict(values.entry(*_KEYS, **_KEYS)(known))
    except ValueError as error:
        raise InputError(f"{path}: {str(error).replace('each entry', 'a map')}") from None


def read_map(path: Path) -> Grid:
    """Return the map, whose image has its first row at the top."""
    settings = map_settings(path)
    shade, opaque = _pixels(path.parent / settings["image"])
    occupancy = _occupancy_by_shade(settings).astype(np.int8)[shade]
    if settings["mode"] != "raw":
        occupancy = np.where(opaque, occupancy, np.int8(_UNKNOWN))
    try:
        return Grid.of_map(occupancy[::-1], settings["resolution"], np.array(settings["origin"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _occupancy_by_shade(settings: dict[str, Any]) -> Array:
    """Return the value of a cell for each of the 256 shades of grey, by map_server's rules."""
    shades = np.arange(256)
    if settings["mode"] == "raw":
        return np.where(shades <= _OCCUPIED, shades, _UNKNOWN)
    probability = shades / 255 if settings["negate"] else 1 - shades / 255
    free = settings["free_thresh"]
    occupied = settings["occupied_thresh"]
    if settings["mode"] == "scale":
        occupancy = np.round(_OCCUPIED * (probability - free) / max(occupied - free, 1e-9))
    else:
        occupancy = np.full(len(shades), _UNKNOWN)
    occupancy[probability >= occupied] = _OCCUPIED
    occupancy[probability <= free] = _FREE
    return occupancy


def _pixels(path: Path) -> tuple[Array, Array]:
    """Return each pixel's grey, from 0 to 255, and whether it is opaque."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path) as image:
                check_size(image.height, image.width, str(path))
                if image.mode.startswith("I"):  # 16 bits, which converting would clip
                    return (np.array(image) >> 8).astype(np.uint8), np.array(True)
                grey, alpha = np.moveaxis(np.array(image.convert("RGBA").convert("LA")), 2, 0)
                return grey, alpha == 255
    except Image.DecompressionBombError:
        raise TooLargeError(f"{path} has far more pixels than a map may have") from None
    except (OSError, ValueError, SyntaxError) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or is no image"
        raise InputError(f"Cannot read the map's image {path}: {cause}") from None
