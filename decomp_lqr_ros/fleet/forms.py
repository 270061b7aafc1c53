"""Writes and reads any message of ``fleet/messages.py``, from the annotations of its fields.

A field's ``Form`` says which labelled arrays of floats stand for its value, and what a reader
checks. A plain ``int``, ``float``, ``bool`` or ``IntEnum`` needs none, and any other field names
its form: ``Q0: Annotated[Array, Numbers("n", "n")]``. A field that is None is left out.

Every function that reads raises one of ``MALFORMED`` for a message that breaks its description.
"""

import math
from dataclasses import dataclass, is_dataclass
from functools import cache
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from decomp_lqr_ros.estimation.intake import LARGEST
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

MALFORMED = (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError)
"""The errors that reading a malformed message may raise."""

Arrays = dict[str, Any]
"""Numbers and arrays, by their labels."""

Message = TypeVar("Message")


class OtherScenarioError(ValueError):
    """The message comes from a node with a different scenario."""


class Form:
    """How a field is sent. Most forms are one array, which is labelled with the field's name.

    Those define ``to_array`` and ``from_array``. Others override ``labels``, ``write``, ``read``.
    """

    def to_array(self, value: Any) -> Any:
        """Return the array that stands for ``value``."""
        return value

    def from_array(self, array: Array, setup: Setup) -> Any:
        """Check a received ``array``, and return the value that it stands for."""
        raise NotImplementedError

    def labels(self, name: str) -> tuple[str, ...]:
        """Return the labels of the arrays of the field ``name``."""
        return (name,)

    def write(self, name: str, value: Any) -> Arrays:
        """Return the arrays that stand for the ``value`` of the field ``name``."""
        return {name: self.to_array(value)}

    def read(self, name: str, arrays: Arrays, setup: Setup) -> Any:
        """Take the field's arrays out of ``arrays``, and return its value."""
        return self.from_array(arrays.pop(name), setup)


class Scalar(Form):
    """One number of the type ``kind``, which must be finite unless ``finite`` is False.

    ``sent_as`` is its ``struct`` code in a compact setpoint. By default it takes eight bytes.
    """

    def __init__(self, kind: type, sent_as: str = "", finite: bool = True) -> None:
        self.kind = kind
        self.sent_as = sent_as or ("d" if kind is float else "q")
        self._finite = finite

    def from_array(self, array: Any, setup: Setup) -> Any:
        number = array.item() if isinstance(array, np.ndarray) else array
        if self._finite and not math.isfinite(number):
            raise ValueError("it holds a number that is not finite")
        return self.kind(number)


class Numbers(Form):
    """An array of this ``shape``, or of any if none is given, with magnitudes under ``limit``.

    A length is a number, -1 for any, or one of N (robots), n (states of each), m (inputs of each),
    d (dimensions of space) and d + 1. With no ``limit``, the array may hold NaN and infinities.
    """

    def __init__(self, *shape: int | str, limit: float | None = LARGEST) -> None:
        self.shape = shape
        self.limit = limit

    def shape_in(self, setup: Setup) -> tuple[int, ...]:
        """Return the shape, with the lengths that its names have in this fleet."""
        problem = setup.problem
        return _shape(self.shape, problem.N, problem.n, problem.m, setup.dimensions)

    def from_array(self, array: Array, setup: Setup) -> Array:
        if self.limit is not None:
            check_magnitudes(array, self.limit)
        return array.reshape(self.shape_in(setup)) if self.shape else array


class PerRobot(Numbers):
    """An array of the setpoint with a row of this ``shape`` for each of the N robots.

    In a compact setpoint (``fleet/wire.py``), a process gets only the rows that it needs.

    Args:
        sent_as: The NumPy type in a compact setpoint. Several types share the columns equally:
            with two, the first half of each row has the first type, and the rest the second.
        kind: The type of the array that the receiver gets.
        fill: The value of the rows that were not sent. If it is NaN, any row may hold NaN.
        limit: The magnitude from which a number is refused.
        whole_fleet: Every process gets all rows, or none if the gain is neighbour-only.
    """

    def __init__(
        self,
        *shape: int | str,
        sent_as: str | tuple[str, ...],
        kind: type = float,
        fill: float = 0.0,
        limit: float = math.inf,
        whole_fleet: bool = False,
    ) -> None:
        super().__init__("N", *shape, limit=limit)
        codes = [sent_as] if isinstance(sent_as, str) else sent_as
        self.sent_as = [np.dtype(code) for code in codes]
        self.kind = kind
        self.fill = fill
        self.whole_fleet = whole_fleet


class RobotIndices(Form):
    """The indices ``(k,)`` of some of the fleet's robots."""

    def from_array(self, array: Array, setup: Setup) -> Array:
        check_robots(array, setup)
        return array.astype(int)


class Parts(Form):
    """An object of the class ``kind``, sent as the arrays that are its attributes ``parts``.

    An array is labelled with its attribute's name, unless ``labels`` gives that another label.
    """

    def __init__(self, kind: Any, labels: dict[str, str] | None = None, **parts: Numbers) -> None:
        self._kind = kind
        self._parts = parts
        self._labels = {part: part for part in parts} | (labels or {})

    def labels(self, name: str) -> tuple[str, ...]:
        return tuple(self._labels.values())

    def write(self, name: str, value: Any) -> Arrays:
        return {label: getattr(value, part) for part, label in self._labels.items()}

    def read(self, name: str, arrays: Arrays, setup: Setup) -> Any:
        parts = {
            part: form.read(self._labels[part], arrays, setup) for part, form in self._parts.items()
        }
        return self._kind(**parts)


class Numbered(Form):
    """A tuple of values of one ``form``. Their labels end in ``_0``, ``_1`` and so on."""

    def __init__(self, form: Form, label: str = "") -> None:
        self._form = form
        self._label = label

    def write(self, name: str, value: Any) -> Arrays:
        return {
            f"{label}_{k}": array
            for k, each in enumerate(value)
            for label, array in self._form.write(self._label or name, each).items()
        }

    def read(self, name: str, arrays: Arrays, setup: Setup) -> tuple[Any, ...]:
        name = self._label or name
        labels = self._form.labels(name)
        values: list[Any] = []
        while f"{labels[0]}_{len(values)}" in arrays:
            own = {label: arrays.pop(f"{label}_{len(values)}") for label in labels}
            values.append(self._form.read(name, own, setup))
        return tuple(values)


class Unlabelled(Form):
    """Marks a field that is left out of the labelled arrays. A reader gets its default."""


@dataclass(frozen=True)
class Field:
    """A field of a message, with its ``form``. An ``optional`` one may be None."""

    name: str
    form: Form
    optional: bool


@cache
def fields_of(kind: type) -> tuple[Field, ...]:
    """Return the fields of the message class ``kind`` that are sent as labelled arrays."""
    fields = []
    for name, hint in _hints(kind).items():
        plain_type, form = get_args(hint) if get_origin(hint) is Annotated else (hint, Scalar(hint))
        if not isinstance(form, Unlabelled):
            fields.append(Field(name, form, optional=type(None) in get_args(plain_type)))
    return tuple(fields)


def to_arrays(message: Any) -> Arrays:
    """Return the labelled arrays that stand for a ``message``."""
    arrays: Arrays = {}
    for field in fields_of(type(message)):  # type: ignore[arg-type]
        value = getattr(message, field.name)
        if value is not None:
            arrays |= field.form.write(field.name, value)
        elif isinstance(field.form, PerRobot) and math.isnan(field.form.fill):
            # One NaN stands for that of every robot. It is for outside subscribers: the agents
            # read the compact setpoint of ``fleet/wire.py``.
            arrays[field.name] = math.nan
    return arrays


def from_arrays(kind: type[Message], arrays: Arrays, setup: Setup) -> Message:
    """Check labelled ``arrays``, and return the message of the class ``kind`` that they hold."""
    # Every message has a field ``scenario``, which is its sender's fingerprint.
    if int(arrays["scenario"]) != setup.fingerprint:
        raise OtherScenarioError
    unread = dict(arrays)
    values: dict[str, Any] = {}
    for field in fields_of(kind):  # type: ignore[arg-type]
        if field.optional and _is_left_out(field, unread):
            values[field.name] = None
        else:
            values[field.name] = field.form.read(field.name, unread, setup)
    return _checked(kind(**values), setup)


def from_json(hint: Any, value: Any, setup: Setup) -> Any:
    """Check a ``value`` that was parsed from JSON, and return it as the type ``hint``."""
    if get_origin(hint) is Annotated:
        plain_type, form = get_args(hint)
        checked = form.from_array(np.array(value, float), setup)
        return plain_type(np.asarray(checked).tolist())
    if get_origin(hint) is tuple:
        return tuple(from_json(get_args(hint)[0], each, setup) for each in value)
    if isinstance(hint, type) and is_dataclass(hint):
        values = {name: from_json(each, value[name], setup) for name, each in _hints(hint).items()}
        return _checked(hint(**values), setup)
    return hint(value)


def check_magnitudes(array: Array, limit: float) -> None:
    """Raise ``ValueError`` if the ``array`` holds NaN, or a magnitude of ``limit`` or more."""
    if not np.abs(array).max(initial=0) < limit:  # unlike >=, this catches NaN
        raise ValueError("it holds a number that is not finite, or is too large")


def check_robots(indices: Array, setup: Setup) -> None:
    """Raise ``ValueError`` unless ``indices (k,)`` are those of robots of the fleet."""
    valid = (indices >= 0) & (indices < setup.problem.N) & (indices == indices.round())
    if indices.ndim != 1 or not valid.all():
        raise ValueError("it names agents that are not in the fleet")


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


@cache
def _shape(shape: tuple[int | str, ...], N: int, n: int, m: int, d: int) -> tuple[int, ...]:
    lengths = {"N": N, "n": n, "m": m, "d": d, "d + 1": d + 1}
    return tuple(lengths[each] if isinstance(each, str) else each for each in shape)


def _is_left_out(field: Field, unread: Arrays) -> bool:
    # A form with no fixed labels, such as ``GainArrays``, takes all that earlier fields have left.
    labels = field.form.labels(field.name) or unread
    return not any(label in unread for label in labels)


def _checked(message: Message, setup: Setup) -> Message:
    """Return the ``message``, once its own ``check``, if it has one, has compared its fields."""
    if hasattr(message, "check"):
        message.check(setup)
    return message
