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
from decomp_lqr_ros.scenario import values as v

_KEYS = {
    "image": v.text,
    "resolution": v.number(0, 1e3, above=True),
    "origin": v.listed(v.number(), 3),
    "negate": v.truth,
    "occupied_thresh": v.number(0, 1),
    "free_thresh": v.number(0, 1),
    "mode": v.choice("trinary", "scale", "raw"),
}


def map_settings(path: Path) -> dict[str, Any]:
    """The YAML file's values. Other keys are passed over, as map_server does."""
    given = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(given, dict):
        raise InputError(f"{path} is no map: it must have the keys {', '.join(_KEYS)}")
    try:
        known = {"mode": "trinary"} | {key: given[key] for key in _KEYS if key in given}
        return dict(v.entry(*_KEYS, **_KEYS)(known))
    except ValueError as error:
        raise InputError(f"{path}: {str(error).replace('each entry', 'a map')}") from None


def read_map(path: Path) -> Grid:
    """The map, whose image has its first row at the top."""
    settings = map_settings(path)
    shade, opaque = _pixels(path.parent / settings["image"])
    if settings["mode"] == "raw":
        table = np.where(np.arange(256) <= 100, np.arange(256), -1)
        opaque = opaque | True
    else:
        chance = np.arange(256) / 255 if settings["negate"] else 1 - np.arange(256) / 255
        free = settings["free_thresh"]
        occupied = settings["occupied_thresh"]
        scaled = np.round(100 * (chance - free) / max(occupied - free, 1e-9))
        between = scaled if settings["mode"] == "scale" else -1
        table = np.where(chance <= free, 0, np.where(chance >= occupied, 100, between))
    occupancy = np.where(opaque, table.astype(np.int8)[shade], np.int8(-1))
    try:
        return Grid.of_map(occupancy[::-1], settings["resolution"], np.array(settings["origin"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _pixels(path: Path) -> tuple[Array, Array]:
    """Each pixel's grey, from 0 to 255, and whether it is opaque."""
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
