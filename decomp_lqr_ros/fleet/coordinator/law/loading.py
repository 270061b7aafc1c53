"""Imports the law that ``controller`` names. Only a run that the user has started calls this."""

import importlib
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.law.blame import raised
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.scenario.object_name import ObjectName
from decomp_lqr_ros.scenario.values import nearest

_MODULE = "decomp_lqr_controller"  # for a law's file, whose own name may be that of a library


def law_of(controller: str | Law | type | None) -> Law | None:
    """The function, or a new instance of the class, that is given or named."""
    found = imported(controller) if isinstance(controller, str) else controller
    if not inspect.isclass(found):
        return found
    try:
        law = found()
    except Exception as error:
        raise InputError(f"controller: making a {found.__name__} {raised(error, found)}") from None
    if not callable(law):
        raise InputError(f"controller: the class {found.__name__} has no __call__(self, view)")
    return law


def imported(controller: str) -> Any:
    """The function or the class of ``file.py:name`` or ``module:name``."""
    named = ObjectName.parse(controller)
    source = named.source
    name = named.name
    is_file = named.is_in_file
    if is_file and not Path(source).is_file():
        raise InputError(f"controller: there is no file {source}")
    try:
        module = _from_file(Path(source)) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"controller: importing {source} {raised(error, source)}") from None
    found = getattr(module, name, None)
    if not callable(found):
        names = [each for each, value in vars(module).items() if callable(value)]
        raise InputError(f"controller: {source} has no function {name}.{nearest(name, names)}")
    return found


def _from_file(path: Path) -> ModuleType:
    """The file is run anew, and may import those beside it."""
    if (folder := str(path.parent)) not in sys.path:
        sys.path.append(folder)
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
