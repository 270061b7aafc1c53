"""Tells a plant that no model of ours fits from a noisy sensor."""

import numpy as np

from decomp_lqr_ros.learning.coupling import centred, fitted
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals

_NOTABLE = 0.01  # of a state's squared changes
_BEYOND_NOISE = 30.0  # times the variance that the noise explains
_AGENTS, _SAMPLES, _PAST = 12, 2000, 4


def misfit_in(windows: Windows, sample: Trajectory) -> str:
    """Words for what a model for each agent leaves unexplained, if noise cannot be the cause.

    The noise is bounded by how well a ``sample``'s states are predicted from the last few.
    """
    n, p, some = (
        windows.n,
        windows.n + windows.m,
        slice(None, None, len(windows.gram) // _AGENTS + 1),
    )
    gram, freedom = centred(windows.gram[some]), (windows.count[some] - 1 - p).clip(0).sum()
    if freedom < p:
        return ""
    theta, squares = fitted(gram, p)
    shares = squares.sum(0) / np.maximum(diagonals(gram)[:, p:].sum(0), 1e-300)
    if shares.max() < _NOTABLE or (noise := _noise(sample.part(slice(_SAMPLES)).of(some))) is None:
        return ""
    explained = windows.change_gain[some].sum() * noise
    explained += windows.integral_gain[some] @ (theta[..., :n] ** 2 @ noise)
    if not (unfit := (shares > _NOTABLE) & (squares.sum(0) > _BEYOND_NOISE * explained)).any():
        return ""
    state = int(np.argmax(shares * unfit))
    return (
        f"No model of ours fits the data: {np.sqrt(shares[state]):.0%} of the motion of state "
        f"{state} is left unexplained, which is far more than the sensor's noise. The agents may "
        "be nonlinear, disturbed, coupled other than along the graph, or have states that are "
        "not given"
    )


def _noise(data: Trajectory) -> Array | None:
    count, variances = len(data.t) - _PAST, []
    for x, u in zip(data.x.swapaxes(0, 1), data.u.swapaxes(0, 1), strict=True):
        past = np.hstack([np.hstack([x, u])[k : k + count] for k in range(_PAST)] + [x[_PAST:]])
        rows = past[np.isfinite(past).all(1)] if count > 0 else past[:0]
        if len(rows) > 3 * rows.shape[1]:
            given, wanted = np.split(rows - rows.mean(0), [-x.shape[1]], axis=1)
            variances.append(
                (wanted - given @ np.linalg.lstsq(given, wanted, rcond=None)[0]).var(0)
            )
    return np.mean(variances, axis=0) if variances else None
