import contextlib

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError, cost, load_gain, solve
from support import paper_problem, point_mass, point_masses


@pytest.fixture(params=["modal", "dense", "neighbour"])
def saved(request, tmp_path):
    plant = point_masses(6, 0.3, 0) if request.param == "dense" else point_mass()
    gain = solve(paper_problem(6), *plant, hops=2 if request.param == "neighbour" else None)
    gain.save(tmp_path / "gain.npz")
    return gain, tmp_path / "gain.npz"


def test_a_saved_gain_comes_back_the_same(saved):
    gain, path = saved
    loaded = load_gain(path)
    assert type(loaded) is type(gain)
    assert np.array_equal(loaded.matrix(), gain.matrix())
    assert np.array_equal(loaded.model.B, gain.model.B)
    assert list(path.parent.iterdir()) == [path]


def test_a_cut_file_is_refused_and_a_changed_byte_never_changes_the_gain(saved):
    gain, path = saved
    whole = path.read_bytes()
    for place in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place])
        with pytest.raises(DecompLqrError, match=r"gain\.npz is damaged"):
            load_gain(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        with contextlib.suppress(DecompLqrError):
            assert np.array_equal(load_gain(path).matrix(), gain.matrix())


def test_a_wrong_array_is_refused_or_leaves_a_gain_that_works(saved):
    _, path = saved
    with np.load(path) as stored:
        arrays = dict(stored)
    for name, value in arrays.items():
        flat = np.atleast_1d(value)
        for wrong in (None, flat[:-1], flat[..., :1], value[None], flat[:0], "text", np.nan, 1.0):
            changed = {k: v for k, v in {**arrays, name: wrong}.items() if v is not None}
            np.savez(path, **changed)
            try:
                gain = load_gain(path)
            except DecompLqrError:
                continue
            N, m, n = gain.shape
            assert gain.matrix().shape == (N * m, N * n)


def test_a_missing_file_and_a_newer_format_are_named(tmp_path):
    with pytest.raises(DecompLqrError, match="Cannot read the gain file"):
        load_gain(tmp_path / "gain.npz")
    np.savez(tmp_path / "gain.npz", format_version=2)
    with pytest.raises(DecompLqrError, match="has gain format 2"):
        load_gain(tmp_path / "gain.npz")


def test_another_fleet_is_refused(saved):
    with pytest.raises(DecompLqrError, match="another fleet: 6 agents"):
        cost(paper_problem(7), saved[0], *point_mass())
    with pytest.raises(DecompLqrError, match=r"x must have shape \(6, 4\)"):
        saved[0](np.ones((7, 4)))
