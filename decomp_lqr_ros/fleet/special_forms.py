"""The forms of those fields of messages that are not plain arrays. See ``fleet/forms.py``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from decomp_lqr_ros.estimation.scan import planar
from decomp_lqr_ros.fleet.forms import (
    Arrays,
    Form,
    Numbers,
    check_magnitudes,
    check_robots,
    fields_of,
)
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.loading import gain_from
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_LATEST_STAMP = 1e12  # s, which bounds the numbers of arrays that hold stamps


class TrackRows(Form):
    """Tracks of the type ``track_type(dimensions)``, as rows of floats. No tracks are left out."""

    def __init__(self, track_type: Callable[[int], np.dtype]) -> None:
        self._track_type = track_type

    def write(self, name: str, value: Array) -> Arrays:
        if not len(value):
            return {}
        return {name: np.ascontiguousarray(value).view(float).reshape(len(value), -1)}

    def from_array(self, array: Array, setup: Setup) -> Array:
        check_magnitudes(array, _LATEST_STAMP)
        tracks = array.view(self._track_type(setup.dimensions)).ravel()
        if not len(tracks):
            raise ValueError("it holds no track")
        check_robots(tracks["robot"], setup)
        return tracks


class SampleRows(Form):
    """``Readings`` as rows of a robot, a stamp, and its position, velocity and correction."""

    def to_array(self, value: Readings) -> Array:
        return np.column_stack([value.agents, value.stamps, value.values])

    def from_array(self, array: Array, setup: Setup) -> Readings:
        check_magnitudes(array, _LATEST_STAMP)
        readings = Readings.of_rows(array, 3 * setup.dimensions)
        check_robots(readings.agents, setup)
        return readings


class Flat(Form):
    """An array ``(k,)`` of records or complex numbers of this ``dtype``, as floats in one row."""

    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype

    def to_array(self, value: Array) -> Array:
        return value.view(float)

    def from_array(self, array: Array, setup: Setup) -> Array:
        check_magnitudes(array, _LATEST_STAMP)
        return array.view(self._dtype)


class Joined(Form):
    """A tuple of dataclasses of the class ``kind``, whose fields are arrays of any lengths.

    Each field's arrays are joined into one. ``counts (objects, fields)`` holds their lengths.
    """

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self._fields = fields_of(kind)

    def labels(self, name: str) -> tuple[str, ...]:
        return ("counts", *(field.name for field in self._fields))

    def write(self, name: str, value: tuple[Any, ...]) -> Arrays:
        if not value:
            return {}
        counts = [[len(getattr(each, field.name)) for field in self._fields] for each in value]
        arrays: Arrays = {"counts": counts}
        for field in self._fields:
            joined = np.concatenate([getattr(each, field.name) for each in value])
            arrays |= field.form.write(field.name, joined)
        return arrays

    def read(self, name: str, arrays: Arrays, setup: Setup) -> tuple[Any, ...]:
        if not len(arrays.get("counts", ())):
            return ()
        counts = Numbers(-1, len(self._fields)).read("counts", arrays, setup).astype(int)
        pieces = []
        for field, lengths in zip(self._fields, counts.T, strict=True):
            joined = field.form.read(field.name, arrays, setup)
            if lengths.min() < 0 or lengths.sum() != len(joined):
                raise ValueError(f"its counts do not describe its {field.name}")
            ends = lengths.cumsum().tolist()
            pieces.append([joined[start:end] for start, end in zip([0, *ends], ends, strict=False)])
        return tuple(map(self._kind, *pieces))


class Points(Form):
    """Points ``(k,)`` that are complex numbers, as rows of x and y."""

    def to_array(self, value: Array) -> Array:
        return planar(value)

    def from_array(self, array: Array, setup: Setup) -> Array:
        return Numbers(len(array), 2).from_array(array, setup) @ [1, 1j]


class PriorRows(Form):
    """The ``Prior`` of one robot, as a row of input gains above a row of dampings."""

    def to_array(self, value: Prior) -> Array:
        return np.array([value.input_gain, value.damping])

    def from_array(self, array: Array, setup: Setup) -> Prior:
        input_gain, damping = Numbers(2, "m").from_array(array, setup)
        return Prior(input_gain, damping)


class WallOutline(Form):
    """``Walls`` as their ``points`` and ``normals``. The reader's own scenario gives the arena."""

    def labels(self, name: str) -> tuple[str, ...]:
        return ("points", "normals")

    def write(self, name: str, value: Walls) -> Arrays:
        return {"points": value.points, "normals": value.normals}

    def read(self, name: str, arrays: Arrays, setup: Setup) -> Walls:
        points = Numbers(-1, 2).read("points", arrays, setup)
        normals = Numbers(len(points), 2).read("normals", arrays, setup)
        return Walls(points, normals, setup.world.arena)


class GainArrays(Form):
    """A gain, as the arrays of a gain file. Their labels vary, so it is a message's last field."""

    def labels(self, name: str) -> tuple[str, ...]:
        return ()

    def write(self, name: str, value: Gain) -> Arrays:
        return value.arrays()

    def read(self, name: str, arrays: Arrays, setup: Setup) -> Gain:
        gain = gain_from(arrays)
        # A dense K is read as one block, which is then split by agents.
        blocks, inputs_per_block, _ = gain.shape
        problem = setup.problem
        return as_gain(gain, blocks * inputs_per_block // problem.m, problem.n, problem.m)
