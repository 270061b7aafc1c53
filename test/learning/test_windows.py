from itertools import pairwise

import numpy as np
import pytest

from decomp_lqr_ros import Trajectory
from decomp_lqr_ros.learning import steps
from decomp_lqr_ros.learning.windows import Windows


def by_definition(t, x, u, hop):
    """One channel's rows and weights, window by window. A step with no input is left out."""
    hann = np.hanning(4 * hop + 1)[1::2]
    known = np.isfinite(u[:-1]).all(1)
    x, dt = x - x[known.argmax()], np.diff(t)[:, None]
    terms = np.nan_to_num(np.c_[(x[1:] + x[:-1]) / 2 * dt, u[:-1] * dt, np.diff(x, axis=0), dt])
    spans = [slice(k, k + 2 * hop) for k in range(0, len(dt) - 2 * hop + 1, hop)]
    weights = np.array([hann * known[span] for span in spans])
    return np.array([w @ terms[span] for w, span in zip(weights, spans, strict=True)]), weights


@pytest.mark.parametrize("seed", range(20))
def test_the_sums_are_their_definition_however_the_samples_arrive(seed):
    rng = np.random.default_rng(seed)
    channels, n, m, hop = rng.integers(1, [5, 5, 4, 8])
    t = np.cumsum(rng.uniform(0.01, 0.03 if seed % 3 else 0.01, 90))
    x = np.cumsum(rng.choice([-1, 1], (90, channels, n)) * rng.uniform(1, 2, (90, channels, n)), 0)
    u = rng.choice([-1, 1], (90, channels, m)) * rng.uniform(1, 2, (90, channels, m))
    if seed % 2:
        u[: rng.integers(30), 0] = u[50:57, -1] = np.nan
    data, windows = Trajectory(t, np.asfortranarray(x), u), Windows(channels, n, m, hop)
    given = []
    for start, stop in pairwise([0, *np.sort(rng.integers(0, 90, seed % 5 * 4)), 90]):
        given.append(windows.add(data.part(slice(start, stop))))
    for k in range(channels):
        rows, weights = by_definition(t, x[:, k], u[:, k], hop)
        assert np.concatenate(given, axis=1)[k] == pytest.approx(rows)
        assert windows.gram[k] == pytest.approx(rows.T @ rows)
        assert windows.lagged[k] == pytest.approx(rows[1:].T @ rows[:-1])
        assert windows.count[k] == weights.any(1).sum()
        edges = np.diff(weights, prepend=0, append=0)
        assert windows.change_variance[k] == pytest.approx((edges**2).sum())


def test_the_quick_proof_passes_no_outlier_or_missing_value():
    rng, passed = np.random.default_rng(0), 0
    for _ in range(400):
        values = rng.standard_normal(rng.integers(1, [60, 20, 5]))
        values *= 10 ** rng.uniform(-6, 6, values.shape[2])
        values.flat[rng.integers(values.size)] *= rng.choice([1, 5, 10, 30, np.nan, np.inf, 1e200])
        if steps.is_clean(values):
            passed += 1
            assert np.abs(values).max() < 1e100
            assert not len(steps._outliers(values)[0])
    assert 50 < passed < 300
