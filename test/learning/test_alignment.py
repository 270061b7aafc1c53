import numpy as np

from decomp_lqr_ros.learning.alignment import Aligner, Readings

NOTHING = Readings.none(1)


def test_late_repeated_and_reordered_readings_give_the_same_samples():
    rng = np.random.default_rng(0)
    stamps = np.tile(np.arange(21) / 50, 2)
    readings = Readings(np.repeat([0, 1], 21), stamps, rng.normal(size=(42, 1)))
    aligner = Aligner((2, 1, 1), 0.0, 0.02, 0.25)
    for chosen in np.array_split(rng.permutation(np.tile(np.arange(42), 2)), 5):
        aligner.add(readings.where(chosen), readings.where(chosen))
    pieces = [aligner.take(0.2), aligner.take(0.4)]
    expected = readings.values.reshape(2, 21).T[:20]
    for name in "xu":
        found = np.concatenate([getattr(piece, name) for piece in pieces])
        np.testing.assert_allclose(found[..., 0], expected)


def test_states_are_interpolated_and_held_inputs_averaged():
    aligner = Aligner((1, 1, 1), 1.0, 0.1, 0.25)
    states = Readings.of_rows([(0, t, 3 * t) for t in (0.95, 1.07, 1.21)], 1)
    inputs = Readings.of_rows([(0, 0.98, 1), (0, 1.025, 5), (0, 1.075, 9), (0, 1.22, 0)], 1)
    aligner.add(states, inputs)
    data = aligner.take(1.2)
    np.testing.assert_allclose(data.x.ravel(), [3.0, 3.3])
    np.testing.assert_allclose(data.u.ravel(), [0.25 * 1 + 0.5 * 5 + 0.25 * 9, 9])


def test_a_long_silence_and_an_unheard_robot_give_nan():
    aligner = Aligner((2, 1, 1), 0.0, 0.1, 0.25)
    aligner.add(Readings.of_rows([(1, t, 1) for t in (0, 0.1, 0.5, 0.6)], 1), NOTHING)
    data = aligner.take(0.7)
    assert np.isfinite(data.x[:, 1, 0]).tolist() == [True, True, False, False, False, True, True]
    assert np.isnan(data.x[:, 0]).all()
    assert np.isnan(data.u).all()
