"""The messages of ``fleet/messages.py``, to and from the ROS messages that carry them.

Every function that reads raises one of ``fleet.forms.MALFORMED`` for a malformed message.
"""

import json
from dataclasses import asdict
from typing import Any

from std_msgs.msg import Float64MultiArray, String, UInt8MultiArray

from decomp_lqr_ros.fleet.forms import Message, from_arrays, from_json, to_arrays
from decomp_lqr_ros.fleet.messages import Broadcast, FleetState, Report
from decomp_lqr_ros.nodes.arrays import dimensions, doubles, pack, unpack
from decomp_lqr_ros.scenario.setup import Setup

BYTES = UInt8MultiArray
"""The ROS type of the compact messages of ``fleet/wire.py``, which are published as raw CDR."""


def write(message: Any) -> Float64MultiArray:
    """Return a message as labelled arrays."""
    arrays = to_arrays(message)
    if isinstance(message, Broadcast):  # subscribers may read the gain's version as data[0]
        arrays = {"version": message.version} | arrays
    return pack(arrays)


def read(kind: type[Message], message: Float64MultiArray, setup: Setup) -> Message:
    """Return the message of the class ``kind`` that these labelled arrays hold."""
    return from_arrays(kind, unpack(message), setup)


def write_state(state: FleetState) -> Float64MultiArray:
    """Return the stamp, followed from ``data_offset`` on by the array (agent, state)."""
    message = Float64MultiArray(data=doubles(state.stamp, state.x))
    message.layout.dim = dimensions(["agent", "state"], state.x.shape)
    message.layout.data_offset = 1
    return message


def write_report(report: Report) -> String:
    """Return a report as JSON."""
    return String(data=json.dumps(asdict(report), default=lambda member: member.value))


def read_report(message: String, setup: Setup) -> Report:
    """Return the report in a message. Of one from another scenario, only its sender is read."""
    entries = json.loads(message.data)
    scenario = int(entries["scenario"])
    if scenario != setup.fingerprint:
        return Report(scenario, node=str(entries["node"]))
    return from_json(Report, entries, setup)
