"""Checks that name the matrix at fault, and small operations on stacks of matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from decomp_lqr_ros.errors import InputError

Array = NDArray[Any]

ASYMMETRY = 1e-9
"""How far from symmetric a matrix may be, relative to its largest entry."""

_FEW = 100  # numbers, below which a NumPy call's overhead takes most of the time
_ROUNDING_ERRORS = 20  # machine epsilons that a sum of a matrix's entries may be off by
_DIRECTED_GRAPH_ADVICE = (
    ". A quadratic cost has no direction, so for a directed graph give the Laplacian of "
    "graph.to_undirected(). The optimal gain then uses every link both ways"
)


def as_numbers(name: str, value: Any) -> Array:
    """Return ``value`` as a real float array, without a copy where it is one."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if value is None or array.dtype.kind == "c":
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers") from None


def as_finite(name: str, value: Any) -> Array:
    """Return ``value`` as a float array with no NaN or infinity."""
    array = as_numbers(name, value)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise InputError(f"{name} must be finite, but entry {list(where)} is not")
    return array


def check_shape(name: str, found: tuple[int, ...], *allowed: tuple[int, ...]) -> None:
    """Refuse a shape that is none of ``allowed``."""
    if found not in allowed:
        expected = " or ".join(str(shape) for shape in allowed)
        raise InputError(f"{name} must have shape {expected}, but has shape {found}")


def check_square(name: str, shape: tuple[int, ...]) -> None:
    """Refuse anything but a non-empty square matrix."""
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be a square matrix, but has shape {shape}")


def rounding_of(value: Any, least: float) -> float:
    """Return the relative error that sums of ``value``'s numbers may have, at least ``least``.

    It is large for an array of float32.
    """
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", "") != "f":
        return least
    return max(least, _ROUNDING_ERRORS * float(np.finfo(dtype).eps))


def as_symmetric(name: str, value: Any) -> Array:
    """Return a symmetric copy of ``value``; a number counts as a 1×1 matrix."""
    matrix = as_finite(name, value)
    if matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    check_square(name, matrix.shape)
    skew = matrix - matrix.T
    if skew.max() > rounding_of(value, ASYMMETRY) * max(matrix.max(), -matrix.min()):
        raise asymmetry(name, matrix, *np.unravel_index(skew.argmax(), skew.shape))
    return matrix - skew / 2


def asymmetry(name: str, matrix: Any, i: Any, j: Any) -> InputError:
    """Return the error for a matrix whose entries (i, j) and (j, i) differ."""
    message = (
        f"{name} must be symmetric, but entry [{i}, {j}] is {matrix[i, j]:.10g} "
        f"and entry [{j}, {i}] is {matrix[j, i]:.10g}"
    )
    if name == "G1":
        message += _DIRECTED_GRAPH_ADVICE
    return InputError(message)


def transposed(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def symmetrised(stack: Array) -> Array:
    """The symmetric part of each matrix of a stack."""
    return (stack + transposed(stack)) / 2


def diagonals(stack: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return stack.diagonal(axis1=-2, axis2=-1)


def traces(stack: Array) -> Array:
    """The trace of each matrix of a stack."""
    return diagonals(stack).sum(-1)


def kron(left: Array, right: Array) -> Array:
    """The Kronecker product of stacks, which broadcast against each other."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    *stack, a, b, c, d = product.shape
    return product.reshape(*stack, a * b, c * d)


def block_diagonal(blocks: Array) -> Array:
    """Turn blocks of shape ``(..., s, p, q)`` into matrices of shape ``(..., s·p, s·q)``."""
    *stack, count, rows, columns = blocks.shape
    spread = blocks[..., :, :, None, :] * np.eye(count)[:, None, :, None]
    return spread.reshape(*stack, count * rows, count * columns)


def frobenius(stack: Array) -> Array:
    """The Frobenius norm of each matrix of a stack."""
    return np.sqrt(np.einsum("...ij,...ij->...", stack, stack))


def dots(a: Array, b: Array) -> Array:
    """Return the scalar products along the last axis."""
    return np.einsum("...i,...i", a, b)


def lengths(vectors: Array) -> Array:
    """Return the length of each vector along the last axis."""
    if vectors.size < _FEW:
        return np.hypot.reduce(vectors, axis=-1, dtype=float)
    return np.sqrt(dots(vectors, vectors))


def halves(x: Array) -> tuple[Array, Array]:
    """Return views of the positions and the velocities in states ``(..., 2·dimensions)``."""
    dimensions = x.shape[-1] // 2
    return x[..., :dimensions], x[..., dimensions:]
