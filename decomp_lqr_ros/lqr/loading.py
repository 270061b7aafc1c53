"""A gain from its arrays or its file, with every part checked."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.archive import read_archive
from decomp_lqr_ros.lqr.confidence.confidence_set import evidence_from
from decomp_lqr_ros.lqr.gain import DenseGain, Gain, ModalGain, NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape
from decomp_lqr_ros.lqr.model import as_model


def gain_from(arrays: dict[str, Array]) -> Gain:
    """Rebuild a gain from ``Gain.arrays``, refusing parts that do not fit together."""
    try:
        finite = {
            name: as_finite(name, array) for name, array in arrays.items() if name != "gap_bound"
        }
        gain = _assembled(arrays | finite)
        N, m, n = gain.shape
        check_shape("The input", gain(np.ones((N, n))).shape, (N, m))
    except KeyError as error:
        raise InputError(f"it has no array {error}") from None
    except (ValueError, TypeError, IndexError, ZeroDivisionError, StopIteration) as error:
        raise InputError(f"its arrays do not fit together ({error})") from None
    return gain


def _assembled(arrays: dict[str, Array]) -> Gain:
    """Return the form of gain that the arrays' names show."""
    if "K" in arrays:
        return DenseGain(arrays["K"])
    if "coefficients" in arrays:
        return _neighbour_gain(arrays)
    count = sum(name.startswith("kappa_") for name in arrays)
    stacks = tuple(arrays[f"kappa_{k}"] for k in range(max(count, 1)))
    return ModalGain(arrays["T"], arrays["T_inv"], stacks, by_agent=bool(arrays["by_agent"].item()))


def _neighbour_gain(arrays: dict[str, Array]) -> NeighbourGain:
    indices = arrays["G1_indices"].astype(int)
    indptr = arrays["G1_indptr"].astype(int)
    weights = arrays["weights"]
    low, high = arrays["interval"].tolist()
    N = len(weights)
    G1 = sparse.csr_matrix((arrays["G1_data"], indices, indptr), shape=(N, N))
    G1.check_format()
    if not (0 < low < high and weights.min() > 0):
        raise ValueError("the interval and the weights must be positive")
    gap_bound = float(arrays["gap_bound"])
    return NeighbourGain(G1, weights, (low, high), arrays["coefficients"], gap_bound=gap_bound)


def load_gain(path: str | PathLike[str]) -> Gain:
    """Return the gain in an archive that ``Gain.save`` or a run wrote.

    ``readers.gain_file`` also reads files that hold only a matrix K.
    """
    arrays = read_archive(Path(path))
    agents = tuple(str(name) for name in arrays.pop("agents", np.array([])).ravel())
    set_arrays = {name: arrays.pop(name) for name in list(arrays) if name.startswith("set_")}
    try:
        gain = gain_from(arrays)
        N, m, n = gain.shape
        check_shape("agents", (len(agents),), (0,), (N,))
        model = as_model(arrays["A"], arrays.get("B"), N, n, m) if "A" in arrays else None
        evidence = evidence_from(set_arrays, N, n, m)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    dt = float(arrays.get("dt", np.zeros(1)).max(initial=0))
    return replace(
        gain, model=model, agents=agents, drives=arrays.get("drives"), dt=dt, evidence=evidence
    )
