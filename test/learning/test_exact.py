import numpy as np
import pytest

from decomp_lqr_ros import Trajectory, learn
from decomp_lqr_ros.learning.exact import exact_model
from support import full_riccati, paper_problem, point_mass, point_masses, record, relative_error

PLANT = point_mass()


@pytest.mark.parametrize("seed", range(12))
def test_a_clean_record_of_any_plant_gives_that_plant(seed):
    rng = np.random.default_rng(seed)
    count, n, m = rng.integers(1, [20, 5, 4])
    A, B = rng.standard_normal((n, n)) / 2 - np.eye(n), rng.standard_normal((n, m))
    data = record(A, B, count, rng.uniform(2, 6), seed=seed, white=1, feedback=np.zeros((m, n)))
    pushed = Trajectory(data.t, data.x, data.u + rng.standard_normal((count, m)))
    model = exact_model(pushed)
    assert relative_error(np.hstack([model.A, model.B]), np.hstack([A, B])) < 1e-9


def test_learn_takes_the_short_cut_to_scipys_gain(monkeypatch):
    monkeypatch.setattr("decomp_lqr_ros.learning.learn.studied", None)
    problem = paper_problem(12)
    gain = learn(problem, record(*PLANT, 12))
    assert relative_error(gain.matrix(), full_riccati(problem, *PLANT)[0]) < 1e-9


@pytest.mark.parametrize("flaw", [np.nan, np.inf, 1e200, 0.1])
@pytest.mark.parametrize("name", ["x", "u"])
def test_one_bad_value_anywhere_is_left_to_the_full_fit_or_does_no_harm(name, flaw):
    rng, clean = np.random.default_rng(0), record(*PLANT, 12, 2)
    assert exact_model(clean)
    for step in range(len(clean.t) - 1):
        data = Trajectory(clean.t, clean.x.copy(), clean.u.copy())
        values = getattr(data, name)[step]
        values.flat[rng.integers(values.size)] += flaw
        if model := exact_model(data):  # nothing depends on a position
            assert (name, flaw) == ("x", 0.1)
            assert relative_error(np.hstack([model.A, model.B]), np.hstack(PLANT)) < 1e-9


@pytest.mark.parametrize(
    "flaw", ["noisy", "one differs", "late", "no probing", "steady input", "still", "short"]
)
def test_records_that_need_care_are_left_to_the_full_fit(flaw):
    A, B = point_masses(40, 0, 0)
    B[37] *= 1.001 if flaw == "one differs" else 1
    options = {"noisy": {"noise": (1e-5, 1e-4)}, "no probing": {"probe": 0}}.get(flaw, {})
    data = record(A, B, 40, 0.3 if flaw == "short" else 5, **options)
    t, x, u = data.t, data.x, data.u
    if flaw == "late":
        t, x, u = t[1:], x[:-1], u[1:]
    if flaw == "steady input":
        u = np.dstack([u, np.full((len(t), 40), 0.3)])
    if flaw == "still":
        x, u = 0 * x, 0 * u
    assert exact_model(Trajectory(t, x, u)) is None


@pytest.mark.parametrize("name", ["x", "u"])
def test_wild_samples_do_not_pass_for_probing(name):
    data = record(*PLANT, 12, probe=0)
    getattr(data, name)[[13, 25], 3, [0, 1]] += 40  # inside blocks of ten steps
    assert exact_model(data) is None
