"""Decomposed multi-agent LQR: learn a fleet's optimal gain from data and hold a formation.

The sign is ``u = -Kx``. A fleet's state has shape ``(N, n)`` and its input ``(N, m)``;
flattened, they go agent by agent. Nothing here needs ROS, but a live ``Fleet``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.version import __version__ as __version__

if TYPE_CHECKING:
    from decomp_lqr_ros.fleet.coordinator.law.view import View
    from decomp_lqr_ros.learning.learn import iterates, learn
    from decomp_lqr_ros.learning.simulation import response
    from decomp_lqr_ros.learning.trajectory import Trajectory
    from decomp_lqr_ros.lqr.closed_loop import cost_matrix, poles
    from decomp_lqr_ros.lqr.confidence.guarantee import guarantee
    from decomp_lqr_ros.lqr.cost import cost
    from decomp_lqr_ros.lqr.decomposition import decompose
    from decomp_lqr_ros.lqr.gain import Gain
    from decomp_lqr_ros.lqr.problem import Problem
    from decomp_lqr_ros.lqr.solve import solve
    from decomp_lqr_ros.lqr.stability.certificate import certify
    from decomp_lqr_ros.readers.gain_file import load_gain
    from decomp_lqr_ros.script.fleet import Fleet

__all__ = [
    "DecompLqrError",
    "Fleet",
    "Gain",
    "Problem",
    "Trajectory",
    "View",
    "certify",
    "cost",
    "cost_matrix",
    "decompose",
    "guarantee",
    "iterates",
    "learn",
    "load_gain",
    "poles",
    "response",
    "solve",
]

# Loaded on first use, so that `--help` does not wait for SciPy and a node can still
# choose its BLAS threads.
_HOMES = {
    "Fleet": "script.fleet",
    "Gain": "lqr.gain",
    "Problem": "lqr.problem",
    "Trajectory": "learning.trajectory",
    "View": "fleet.coordinator.law.view",
    "certify": "lqr.stability.certificate",
    "cost": "lqr.cost",
    "cost_matrix": "lqr.closed_loop",
    "decompose": "lqr.decomposition",
    "guarantee": "lqr.confidence.guarantee",
    "iterates": "learning.learn",
    "learn": "learning.learn",
    "load_gain": "readers.gain_file",
    "poles": "lqr.closed_loop",
    "response": "learning.simulation",
    "solve": "lqr.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
