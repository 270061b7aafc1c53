"""Finds the kinds in this folder, and the one that a scenario's keys choose."""

import pkgutil
from functools import cache
from importlib import import_module

from decomp_lqr_ros import robots
from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.robots.kind import Kind


@cache
def kinds() -> list[type[Kind]]:
    """Return every subclass of ``Kind`` in this folder that names a ``drive``."""
    found = []
    for entry in pkgutil.iter_modules(robots.__path__):
        module = import_module(f"{robots.__name__}.{entry.name}")
        for each in vars(module).values():
            defined_here = isinstance(each, type) and each.__module__ == module.__name__
            if defined_here and issubclass(each, Kind) and hasattr(each, "drive"):
                found.append(each)
    return found


def drives() -> list[str]:
    """Return the choices for ``robots.drive``."""
    return sorted({kind.drive for kind in kinds()})


def kind_for(drive: str, command: str, takes_off: bool) -> type[Kind]:
    """Return the kind with this ``robots.drive`` and ``robots.command``, or raise InputError."""
    candidates = [kind for kind in kinds() if kind.drive == drive and kind.takes_off == takes_off]
    for kind in candidates:
        if command in kind.takes:
            return kind
    if not candidates:
        needed = "cannot fly, so leave out" if takes_off else "flies, so it needs"
        raise InputError(f"robots.drive {drive} {needed} altitude")
    what = "altitude" if takes_off else f"robots.drive {drive}"
    commands = " or ".join(each for kind in candidates for each in kind.takes)
    raise InputError(f"{what} needs robots.command {commands}")
