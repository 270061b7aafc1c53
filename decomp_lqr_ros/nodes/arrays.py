"""Named arrays in one ``Float64MultiArray``, with a layout that labels every axis."""

import array
import math
from itertools import groupby
from typing import Any

import numpy as np
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from decomp_lqr_ros.lqr.matrices import Array


def dimensions(labels: list[str], shape: tuple[int, ...]) -> list[MultiArrayDimension]:
    """Return the layout of one array of this ``shape``, whose axes have these ``labels``."""
    return [
        MultiArrayDimension(label=label, size=size, stride=math.prod(shape[k:]))
        for k, (label, size) in enumerate(zip(labels, shape, strict=True))
    ]


def doubles(*values: Any) -> array.array:
    """Return all numbers of ``values`` in the form that rclpy takes without checking each one."""
    return array.array("d", b"".join(np.asarray(value, dtype=float).tobytes() for value in values))


def pack(arrays: dict[str, Any]) -> Float64MultiArray:
    """Return one message of all ``arrays``. A number is labelled ``name``, an axis ``name:0``."""
    message = Float64MultiArray(data=doubles(*arrays.values()))
    for name, value in arrays.items():
        shape = np.shape(value)
        if shape:
            labels = [f"{name}:{axis}" for axis in range(len(shape))]
            message.layout.dim.extend(dimensions(labels, shape))
        else:
            message.layout.dim.extend(dimensions([name], (1,)))
    return message


def unpack(message: Float64MultiArray) -> dict[str, Array]:
    """Return a message's arrays by name. Raises ``ValueError`` if layout and data disagree."""
    data = np.array(message.data)
    start = 0
    arrays = {}
    for name, group in groupby(message.layout.dim, lambda axis: axis.label.partition(":")[0]):
        shape = tuple(axis.size for axis in group if ":" in axis.label)
        arrays[name] = data[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    if start != len(data) or not arrays:
        raise ValueError("its layout does not describe its data")
    return arrays
