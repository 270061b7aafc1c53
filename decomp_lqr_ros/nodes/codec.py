"""The roles' messages to and from standard ROS messages.

Every ``read_…`` raises one of ``MALFORMED`` for a message that is not what it should be.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict
from itertools import count, takewhile
from typing import Any

import numpy as np
from std_msgs.msg import Float64MultiArray, String

from decomp_lqr_ros.fleet.latest_states import LARGEST
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    FleetState,
    Kappa,
    Mode,
    Orders,
    Report,
    Samples,
)
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.gain import as_gain
from decomp_lqr_ros.lqr.loading import gain_from
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.nodes.arrays import dimensions, doubles, pack, unpack
from decomp_lqr_ros.scenario.setup import Setup

MALFORMED = (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError)


class OtherScenarioError(ValueError):
    """The message comes from a node with a different scenario."""


def write_state(state: FleetState) -> Float64MultiArray:
    """The stamp, and from ``data_offset`` on the array (agent, state)."""
    message = Float64MultiArray(data=doubles(state.stamp, state.x))
    message.layout.dim = dimensions(["agent", "state"], state.x.shape)
    message.layout.data_offset = 1
    return message


def read_state(message: Float64MultiArray, setup: Setup) -> FleetState:
    """The fleet's state."""
    data = np.array(message.data)
    return FleetState(_stamp(data[0]), _sane(data[1:].reshape(setup.problem.N, setup.problem.n)))


def write_orders(orders: Orders) -> Float64MultiArray:
    """The orders."""
    names = ("scenario", "stamp", "mode", "active", "reference", "acceleration")
    arrays = {name: getattr(orders, name) for name in names}
    if orders.response:
        arrays |= {"authority": orders.response.authority, "damping": orders.response.damping}
    if orders.traffic:
        arrays |= {"traffic_stamp": orders.traffic.stamp, "traffic": orders.traffic.x}
    return pack(arrays)


def read_orders(message: Float64MultiArray, setup: Setup) -> Orders:
    """The orders."""
    arrays, N, d = _ours(message, setup), setup.problem.N, setup.dimensions
    response = traffic = None
    if "authority" in arrays:
        response = Response(_sane(arrays["authority"], N, d), _sane(arrays["damping"], N, d))
    if "traffic" in arrays:
        traffic = FleetState(_stamp(arrays["traffic_stamp"]), _sane(arrays["traffic"], N, 2 * d))
    return Orders(
        setup.fingerprint,
        _stamp(arrays["stamp"]),
        Mode(int(arrays["mode"])),
        _sane(arrays["active"], N) > 0,
        _sane(arrays["reference"], N, 2 * d),
        _sane(arrays["acceleration"], N, d),
        response,
        traffic,
    )


def write_broadcast(broadcast: Broadcast) -> Float64MultiArray:
    """The version, and the gain in its own factored form."""
    head = {
        "version": broadcast.version,
        "scenario": broadcast.scenario,
        "members": broadcast.members,
    }
    return pack(head | (broadcast.gain.arrays() if broadcast.gain else {}))


def read_broadcast(message: Float64MultiArray, setup: Setup) -> Broadcast:
    """The gain."""
    arrays, problem = _ours(message, setup), setup.problem
    version = int(arrays.pop("version"))
    members = _members(arrays.pop("members"), setup)
    gain = as_gain(gain_from(arrays), len(members), problem.n, problem.m) if arrays else None
    return Broadcast(setup.fingerprint, version, members, gain)


def write_samples(samples: Samples) -> Float64MultiArray:
    """Times, ξ and v, and the blocks Φ and Ψ of the learner's clusters."""
    data = samples.data
    arrays = {
        "scenario": samples.scenario,
        "epoch": samples.epoch,
        "t": data.t,
        "xi": data.x,
        "v": data.u,
    }
    for k, group in enumerate(samples.groups):
        arrays |= {f"Phi_{k}": group.Phi, f"Psi_{k}": group.Psi}
    return pack(arrays)


def read_samples(message: Float64MultiArray, setup: Setup) -> Samples:
    """The samples. NaN in ξ or v marks a missing one."""
    arrays, problem = _ours(message, setup), setup.problem
    data = Trajectory(arrays["t"], arrays["xi"], arrays["v"])
    groups = tuple(map(Clusters, _numbered(arrays, "Phi"), _numbered(arrays, "Psi")))
    modes = sum(group.count * group.size for group in groups) or data.x.shape[1]
    check_shape("xi", data.x.shape, (max(len(data.t), 1), modes, problem.n))
    check_shape("v", data.u.shape, (len(data.t), modes, problem.m))
    return Samples(setup.fingerprint, int(arrays["epoch"]), groups, data)


def write_kappa(kappa: Kappa) -> Float64MultiArray:
    """κ for each group of clusters, or the model."""
    arrays = {
        name: getattr(kappa, name) for name in ("scenario", "epoch", "learner", "uncertainty")
    }
    arrays |= {f"kappa_{k}": stack for k, stack in enumerate(kappa.stacks)}
    return pack(arrays | (asdict(kappa.model) if kappa.model else {}))


def read_kappa(message: Float64MultiArray, setup: Setup) -> Kappa:
    """A learner's result."""
    arrays = _ours(message, setup)
    model = Model(_sane(arrays["A"]), _sane(arrays["B"])) if "A" in arrays else None
    epoch = int(arrays["epoch"])
    learner = abs(int(arrays["learner"]))
    stacks = _numbered(arrays, "kappa")
    return Kappa(
        setup.fingerprint, epoch, learner, tuple(stacks), model, float(arrays["uncertainty"])
    )


def write_report(report: Report) -> String:
    """The report as JSON."""
    return String(data=json.dumps(asdict(report)))


def read_report(message: String, setup: Setup) -> Report:
    """A report. One from another scenario is returned as such, so that its node can be named."""
    entries: dict[str, Any] = json.loads(message.data)
    scenario, node = int(entries["scenario"]), str(entries["node"])
    if scenario != setup.fingerprint:
        return Report(scenario, node)
    if not 0 <= entries["delay"] < 10:
        raise ValueError("its delay is out of range")
    return Report(
        scenario,
        node,
        tuple(map(str, entries["problems"])),
        tuple(_members(np.array(entries["members"], dtype=float), setup).tolist()),
        bool(entries["ready"]),
        bool(entries["stopped"]),
        float(entries["delay"]),
        int(entries["ticks"]),
        int(entries["missed"]),
    )


def _ours(message: Float64MultiArray, setup: Setup) -> dict[str, Array]:
    arrays = unpack(message)
    if int(arrays.pop("scenario")) != setup.fingerprint:
        raise OtherScenarioError
    return arrays


def _sane(values: Array, *shape: int) -> Array:
    if not (np.abs(values) < LARGEST).all():
        raise ValueError("it holds a number that is not finite")
    return values.reshape(shape or values.shape)


def _stamp(value: Any) -> float:
    if not np.isfinite(value):
        raise ValueError("its stamp is not finite")
    return float(value)


def _members(values: Array, setup: Setup) -> Array:
    if values.ndim != 1 or not np.isin(values, setup.everyone).all():
        raise ValueError("it names agents that are not in the fleet")
    return values.astype(int)


def _numbered(arrays: dict[str, Array], name: str) -> Iterator[Array]:
    return (
        _sane(arrays[key])
        for key in takewhile(arrays.__contains__, (f"{name}_{k}" for k in count()))
    )
