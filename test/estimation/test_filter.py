"""The Kalman filter, against the matrix exponential, a Riccati solution and its own statistics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.stats import chi2

from decomp_lqr_ros.estimation import kalman
from decomp_lqr_ros.estimation.estimator import Conditions, Estimator
from decomp_lqr_ros.estimation.filter import FILTERED
from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.motion import InputHistory, Motion

PERIOD = 0.05


def motion(count=1, gain=0.8, damping=0.5, delay=0.0, gust=1.0, coasts=True):
    ones = np.ones((count, 3))
    arrays = (value * ones for value in (gain, damping, delay, gust))
    return Motion(*arrays, ones > 0, ones > 0, np.full(count, 5.0), coasts).completed()


def exact(gain, damping, seconds):
    """The step of (p, v, w, u), with w and u held."""
    return expm(seconds * np.array([[0, 1, 0, 0], [0, -damping, gain, gain], [0] * 4, [0] * 4]))


class Plant:
    """Robots that obey the model exactly, with inputs that act ``late`` periods late."""

    def __init__(self, model, noise=(0.0, 0.0), late=0, true=None):
        self.estimator = Estimator(model, PERIOD)
        self.filter = self.estimator.filter
        self.noise = noise
        self.now = 0.0
        every = np.ones(len(model.gain), bool)
        self.conditions = Conditions(every, every, *np.zeros((3, len(every))))
        self.step = exact(*(true or (model.gain[0, 0], model.damping[0, 0])), PERIOD)
        self.x, self.rng = np.zeros((4, *model.gain.shape)), np.random.default_rng(0)
        self.sent = [0 * self.x[0]] * late
        self.jostle = np.zeros((3, 3))

    def run(self, u, seconds, sensor=lambda z: z):
        rows = np.arange(self.x.shape[1])
        for _ in range(round(seconds / PERIOD)):
            self.sent.append(np.broadcast_to(u, self.x[0].shape))
            self.x[3], self.now = self.sent.pop(0), self.now + PERIOD
            self.x = np.tensordot(self.step, self.x, 1)
            self.x[:3] += np.tensordot(self.jostle, self.rng.normal(size=self.x[:3].shape), 1)
            self.estimator.advance(self.now, self.sent_planar(u), 1, 0.0, self.conditions)
            z = self.x[:2] + np.reshape(self.noise, (2, 1, 1)) * self.rng.normal(
                size=self.x[:2].shape
            )
            self.estimator.observe(rows, np.full(len(rows), self.now), sensor(z), self.conditions)
        return self

    def sent_planar(self, u):
        return np.broadcast_to(u, self.x[0].shape)

    @property
    def state(self):
        return State(self.estimator.health.state[0])


@pytest.mark.parametrize("damping", [0, 0.3, 40])
def test_a_step_between_any_two_stamps_is_the_matrix_exponential(damping):
    model, history = motion(damping=damping), InputHistory((1, 3), PERIOD)
    for u in (1.0, -2.0, 0.5):
        history.add(u, 1)
    ago, seconds = np.full((1, 3), 0.02), np.full((1, 3), 0.11)
    x = np.array([0.3, -1, 0.2, 0])
    for u, span in ((1.0, 0.03), (-2.0, 0.05), (0.5, 0.03)):
        x = exact(0.8, damping, span) @ np.append(x[:3], u)
    forced, impulse = history.effect(history.step(model, ago, seconds), np.arange(1))
    ours = model.transition(seconds)[..., 0, 0] @ [0.3, -1, 0.2] + forced[:, 0, 0]
    np.testing.assert_allclose(ours, x[:3], atol=1e-6)
    assert impulse[0, 0] == pytest.approx(0.03 - 0.1 + 0.015)


def test_the_covariance_settles_at_scipys_riccati_solution():
    F, Q, R = exact(0.8, 0.5, PERIOD)[:3, :3], np.array([0, 1e-3, 4e-4]), np.array([1e-4, 1e-2])
    x, P = np.zeros(3), np.eye(3)
    for _ in range(2000):
        for state in (0, 1):
            x, P = kalman.correct(x, P, state, 0.0, R[state])
        x, P = kalman.predict(x, P, F, 0 * x, Q)
    noise = (F @ np.diag(Q) @ F.T + np.diag(Q)) / 2
    np.testing.assert_allclose(P, solve_discrete_are(F.T, np.eye(3, 2), noise, np.diag(R)), 1e-6)


def test_a_state_that_is_not_free_stays_and_the_covariance_is_josephs():
    root = np.random.default_rng(1).normal(size=(3, 3))
    P, free = root @ root.T, np.array([True, True, False])
    x, after = kalman.correct(np.zeros(3), P, 0, 1.0, 0.3, free)
    K = free * P[0] / (P[0, 0] + 0.3)
    rest = np.eye(3) - np.outer(K, [1, 0, 0])
    np.testing.assert_allclose(x, K)
    np.testing.assert_allclose(after, rest @ P @ rest.T + 0.3 * np.outer(K, K))


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("twist", [True, False])
def test_errors_and_innovations_are_as_large_as_the_covariance_says(twist, told):
    """NEES and NIS over 900 axes, with the exact effect of the model's white noise.

    A filter that is not ``told`` its sensor's noise estimates it, and errs on the cautious side.
    """
    plant, kept = Plant(motion(300), noise=(0.01, 0.05)), np.array([1, 1 if twist else np.nan])
    density = 0.01 * np.array([0, 0.8**2, 1 / 1.5**2])
    steps = [exact(0.8, 0.5, t)[:3, :3] for t in PERIOD * (np.arange(50) + 0.5) / 50]
    plant.jostle = np.linalg.cholesky(PERIOD * np.mean([F * density @ F.T for F in steps], axis=0))
    readings = []
    if told:
        plant.filter.noise.variance[:] = np.reshape(plant.noise, (2, 1, 1)) ** 2
        plant.filter.noise.update = lambda *_: None
    for _ in range(200):
        own = plant.filter
        x, P, R = own.x[:, FILTERED].copy(), own.P[:, :, FILTERED].copy(), own.noise.variance[0]
        F, R = own.motion.transition(np.full((300, 3), PERIOD)), R.copy()
        plant.run(0.0, PERIOD, lambda z: readings.append(z) or z * kept[:, None, None])
    x, P = kalman.predict(x, P, F, 0 * x, PERIOD * density[:, None, None])
    nis = np.mean((readings[-1][0] - x[0]) ** 2 / (P[0, 0] + R))
    error, P = plant.x[:3] - own.x[:, FILTERED], np.moveaxis(own.P[:, :, FILTERED], (0, 1), (2, 3))
    error = np.moveaxis(error, 0, 2)[..., None]
    nees = np.mean(error.swapaxes(2, 3) @ np.linalg.solve(P, error))
    for value, freedom in ((nis, 1), (nees, 3)):
        low, high = np.array(chi2.interval(0.9999, 900 * freedom)) / 900
        assert (low if told else 0.8 * freedom) < value < high
    assert (plant.estimator.health.state == State.HEALTHY).all()


def test_the_sensors_noise_is_found():
    found = Plant(motion(100), noise=(0.004, 0.08)).run(0.0, 12).filter.noise.variance
    np.testing.assert_allclose(np.sqrt(found.mean((1, 2))), [0.004, 0.08], rtol=0.15)


def test_the_state_ahead_is_where_the_robot_is_once_the_delay_has_passed():
    plant = Plant(motion(delay=6 * PERIOD), late=6).run(1.0, 3).run(-2.0, 0.2)
    estimate = plant.estimator.estimate()
    np.testing.assert_allclose(estimate.now[:2], plant.x[:2], atol=1e-5)
    np.testing.assert_allclose(estimate.ahead[:2], plant.run(9.0, 0.3).x[:2], atol=1e-5)


def test_a_steady_disturbance_is_estimated():
    plant = Plant(motion(), noise=(0.001, 0.01)).run(0.0, 2)
    plant.x[2] = 0.7
    np.testing.assert_allclose(plant.run(-0.7, 10).estimator.estimate().now[2], 0.7, atol=0.03)
    assert plant.state == State.HEALTHY


@pytest.mark.parametrize("gain", [-3, 0.01, 30])
@pytest.mark.parametrize("damping", [-5, -1e-3, 0, 100])
def test_the_filter_stays_with_the_sensor_under_any_model(gain, damping):
    plant = Plant(motion(gain=gain, damping=damping), noise=(0.01, 0.05), true=(1, 0))
    for k in range(30):
        plant.run(0.3 * (-1) ** k, 1)
        assert np.abs(plant.filter.x[0, FILTERED, :, :2] - plant.x[0, :, :2]).max() < 0.15
    assert np.isfinite(plant.estimator.estimate().ahead).all()


def cruising(**more):
    return Plant(motion(gain=5, damping=5, gust=0.25, **more), noise=(0.002, 0.01)).run(FORWARD, 5)


FORWARD = np.array([[0.4, 0, 0]])


def shifted(metres):
    return lambda z: z + np.outer([metres, 0], [0, 1, 0])[:, None]


def test_a_correction_is_followed_and_a_jump_is_reckoned_through():
    plant = cruising().run(FORWARD, 1, shifted(0.06))
    assert plant.state == State.HEALTHY
    assert plant.estimator.estimate().now[0, 0, 1] == pytest.approx(0.06, abs=0.01)
    plant = cruising().run(FORWARD, 1, shifted(0.5))
    assert plant.state == State.JUMPED
    estimate = plant.estimator.estimate()
    np.testing.assert_allclose(estimate.now[0], plant.x[0], atol=0.03)
    np.testing.assert_allclose(estimate.elsewhere, [[0, 0.5]], atol=0.03)
    assert plant.run(FORWARD, 0.5).state == State.HEALTHY


def test_a_frozen_pose_fails_the_stuck_test():
    plant = cruising()
    frozen = plant.x[:2] * np.reshape([1, 0], (2, 1, 1))
    assert plant.run(FORWARD, 0.3, lambda z: frozen).state == State.BRIDGING_FREEZE
    np.testing.assert_allclose(plant.estimator.estimate().now[0], plant.x[0], atol=0.02)


def test_the_cusum_lets_a_gust_pass_and_finds_a_robot_that_stays_held():
    plant = cruising()
    plant.estimator.use(replace(plant.filter.motion, steady=np.zeros((1, 3), bool)))
    plant.x[2] = -FORWARD
    assert plant.run(FORWARD, 1).state == State.HEALTHY
    assert plant.run(FORWARD, 1).state == State.UNRESPONSIVE


def test_a_robot_with_no_model_is_followed_at_any_speed():
    model = replace(motion(), known=np.zeros((1, 3), bool))
    plant = Plant(model, noise=(0.01, np.nan), true=(1, 0)).run(FORWARD, 20)
    assert plant.x[1, 0, 0] == pytest.approx(8)
    assert plant.estimator.estimate().now[0, 0, 0] == pytest.approx(plant.x[0, 0, 0], abs=0.05)
    assert plant.state == State.HEALTHY
