"""The guarantee of a learned gain, against SciPy's answers on the true plant."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, optimize

from decomp_lqr_ros import Problem, Trajectory, guarantee, learn, load_gain, solve
from decomp_lqr_ros.bench.guarantees import learned_from
from decomp_lqr_ros.errors import DecompLqrWarning, InputError
from support import full_cost, full_riccati, paper_problem, point_mass, point_masses, record, whole

NOISE = (0.01, 0.05)
LINE = Problem.from_graph(nx.path_graph(3), np.eye(2), np.eye(1))


def true_gap(problem, gain, A, B):
    ours = full_cost(problem, gain.matrix(), A, B)
    return np.trace(ours) / np.trace(full_riccati(problem, A, B)[1]) - 1


def on_a_line(spread=0.0, **options):
    """A gain for three masses on a line."""
    masses = 1 + spread * np.array([-1, 0, 1])
    A, B = zip(*(point_mass(mass, dimensions=1) for mass in masses), strict=True)
    return learn(LINE, record(A, B, 3, 10, noise=NOISE, **options), refine=True)


@pytest.mark.parametrize("spread", [0, 0.03, 0.5])
@pytest.mark.parametrize("refine", [False, True])
def test_the_bound_covers_the_true_gap_and_is_not_idle(spread, refine):
    problem = paper_problem(8)
    plant = point_masses(8, spread, 0)
    gain = learn(problem, record(*plant, 8, 10, noise=NOISE), refine=refine)
    found = guarantee(problem, gain)
    assert found.stable
    assert true_gap(problem, gain, *plant) < found.gap < (0.05 if spread > 0.1 else 0.005)


@pytest.mark.parametrize(
    "options", [{"hops": 1}, {"method": "adp"}, {"decomposition": "orthogonal"}]
)
def test_on_clean_data_the_bound_is_the_gains_own_gap(options):
    problem = paper_problem(8)
    gain = learn(problem, record(*point_mass(), 8, 8), **options)
    expected = true_gap(problem, gain, *point_mass())
    assert guarantee(problem, gain).gap == pytest.approx(expected, rel=0.01, abs=1e-8)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_scipys_optimiser_finds_no_worse_plant_in_the_set(spread):
    gain = on_a_line(spread)
    plants = gain.evidence.plants()
    axes = plants.directions(0.99)
    assert plants.centre.mixed == bool(spread)

    def gap_at(z):
        z = z.reshape(axes.shape[:2])
        unit = z / np.linalg.norm(z, axis=1, keepdims=True)
        theta = plants.theta + np.einsum("kj,kjab->kab", unit, axes)
        return true_gap(LINE, gain, theta[..., :2], theta[..., 2:])

    bound = guarantee(LINE, gain).gap
    starts = np.random.default_rng(0).standard_normal((3, axes[..., 0, 0].size))
    found = [optimize.minimize(lambda z: -gap_at(z) / bound, z, tol=1e-3).fun for z in starts]
    assert -min(found) == pytest.approx(1, abs=0.05)


def test_coverage_holds_on_random_fleets_with_both_kinds_of_noise():
    outcomes = [learned_from(10.0, seed) for seed in range(30)]
    assert all(each.true <= each.bound for each in outcomes)
    assert np.median([each.bound for each in outcomes]) < 0.01


def test_the_bound_falls_with_more_data_and_rises_with_the_confidence():
    problem = paper_problem(6)
    short, long = (learn(problem, record(*point_mass(), 6, s, noise=NOISE)) for s in (5, 40))
    assert guarantee(problem, long).gap < guarantee(problem, short).gap / 4
    assert guarantee(problem, short, 0.5).gap < guarantee(problem, short, 0.999).gap


def test_a_gain_for_another_graph_is_judged_on_the_problem_that_is_given():
    gain = on_a_line()
    ring = Problem.from_graph(nx.cycle_graph(3), np.eye(2), np.eye(1))
    gap = true_gap(ring, gain, *point_mass(dimensions=1))
    assert gap < guarantee(ring, gain).gap < 2 * gap


def test_a_set_that_holds_unstable_loops_gives_no_guarantee():
    found = guarantee(LINE, on_a_line(probe=0.06), 1 - 1e-15)
    assert (found.stable, found.gap) == (False, np.inf)
    assert "cannot be shown to stabilise" in str(found)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_saved_gain_keeps_its_guarantee(tmp_path, spread):
    gain = on_a_line(spread)
    gain.save(tmp_path / "gain.npz")
    assert guarantee(LINE, load_gain(tmp_path / "gain.npz")) == guarantee(LINE, gain)


def test_a_gain_that_was_not_learned_is_told_to_have_no_set():
    gain = solve(LINE, *point_mass(dimensions=1))
    for each in (gain, gain.matrix()):
        assert guarantee(LINE, each).gap == np.inf
        assert "no confidence set" in guarantee(LINE, each).reason


def test_a_plant_of_another_form_gets_no_guarantee_and_the_reason(tmp_path):
    data = record(*point_mass(dimensions=1), 3, 20, noise=(0.002, 0.002))
    squashed = Trajectory(data.t, data.x, data.u + 0.5 * data.u**3)
    with pytest.warns(DecompLqrWarning, match="No model of ours fits"):
        learn(LINE, squashed).save(tmp_path / "gain.npz")
    assert "No model of ours fits" in guarantee(LINE, load_gain(tmp_path / "gain.npz")).reason
    with pytest.warns(DecompLqrWarning, match="late"):
        late = learn(LINE, Trajectory(data.t[:-10], data.x[:-10], data.u[10:]))
    assert "200 ms late" in guarantee(LINE, late).reason


@pytest.mark.parametrize("confidence", [0, 1, 99, "high", [0.9, 0.99]])
def test_a_wrong_confidence_is_named(confidence):
    with pytest.raises(InputError, match="confidence"):
        guarantee(LINE, solve(LINE, *point_mass(dimensions=1)), confidence)


# Dean, Mania, Matni, Recht and Tu, arXiv 1710.01688, section 6.
DEAN = (1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1)), np.eye(3))


def steps_of(A, B, count, steps, process, sensor, feedback=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = sensor * rng.standard_normal((steps, count, len(A)))
    u = rng.standard_normal((steps, count, B.shape[1]))
    state = np.zeros(x.shape[1:])
    for k in range(steps):
        x[k] += state
        u[k] -= feedback * x[k]
        state = state @ A.T + u[k] @ B.T + process * rng.standard_normal(state.shape)
    return Trajectory(np.arange(steps), x, u)


def discrete_gap(problem, gain, A, B):
    A, B, Q, R = whole(problem, A, B)
    K = gain.matrix()
    ours = linalg.solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K)
    return np.trace(ours) / np.trace(linalg.solve_discrete_are(A, B, Q, R)) - 1


@pytest.mark.parametrize(
    ("count", "steps", "process", "sensor", "feedback"),
    [(20, 200, 1, 0, 0), (1, 6000, 0.1, 0, 0.3), (20, 1000, 0.2, 0.5, 0.5)],
)
def test_deans_unstable_plant_is_learned_in_discrete_time(count, steps, process, sensor, feedback):
    problem = Problem(np.eye(count), None, 1e-3 * np.eye(3), np.eye(3))
    gain = learn(problem, steps_of(*DEAN, count, steps, process, sensor, feedback), dt=1)
    found = guarantee(problem, gain)
    assert gain.dt == 1
    assert discrete_gap(problem, gain, *DEAN) < min(found.gap, 0.05)


def test_sensor_noise_in_the_loop_does_not_bias_a_discrete_model():
    data = steps_of(*DEAN, 50, 2000, process=0.5, sensor=1, feedback=0.5)
    model = learn(Problem(np.eye(50), None, 1, 1), data, dt=1).model
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack(DEAN), atol=0.03)


def test_rollouts_that_are_parted_by_gaps_are_learned_from():
    """The paper's own experiment: short rollouts from rest, with noise as large as the input."""
    rollouts = steps_of(*DEAN, 1000, 7, process=1, sensor=0)
    x, u = (values.swapaxes(0, 1).reshape(-1, 1, 3) for values in (rollouts.x, rollouts.u))
    t = np.ravel(10 * np.arange(1000)[:, None] + np.arange(7))
    problem = Problem([[1]], None, 1e-3 * np.eye(3), np.eye(3))
    model = learn(problem, Trajectory(t, x, u), dt=1).model
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack(DEAN), atol=0.06)


def test_discrete_learning_names_a_wrong_step_and_a_wrong_option():
    problem = Problem(np.eye(2), None, 1, 1)
    data = steps_of(*DEAN, 2, 50, process=0.1, sensor=0)
    with pytest.raises(InputError, match="samples are 1 apart"):
        learn(problem, data, dt=0.1)
    with pytest.raises(InputError, match="continuous time"):
        learn(problem, data, dt=1, method="adp")
