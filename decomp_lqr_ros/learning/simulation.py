"""A linear fleet's response under a gain, with probing and noise so that it can be learned from."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.closed_loop import loop_matrices
from decomp_lqr_ros.lqr.cost import as_start
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.limits import check_samples
from decomp_lqr_ros.lqr.loops import in_modes
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape
from decomp_lqr_ros.lqr.plant import Plant, is_system, plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.sampled import discretise

_WAVES, _WHITE = 8, 0.3  # sinusoids in an input's probing, and the share of white noise
_FASTEST = (6.0, 0.5)  # rad/s, and rad a sample


def response(
    problem: Problem,
    gain: Gain | Array,
    A: Any,
    B: Any = None,
    x0: Any = None,
    t: Any = None,
    *,
    dt: Any = None,
    probing: float = 0.0,
    noise: Any = 0.0,
    seed: int = 0,
) -> Trajectory:
    """The states and inputs at the times ``t``, from ``x0`` at the first of them.

    It is exact for the continuous loop. With ``probing``, the RMS of a signal that is added to
    every input, or with sensor ``noise``, whose σ may be given for each state, the loop is sampled:
    each input is held until the next time, and the states are those that were measured.
    """
    if is_system(A) and B is not None:  # the later arguments have moved up by one
        B, x0, t = None, B, x0 if t is None else t
    plant = plant_of(problem, A, B, dt, gain)
    N = plant.problem.N
    n = plant.problem.n
    m = plant.problem.m
    gain = as_gain(gain, N, n, m)
    state = as_start(x0, N, n)
    times = _times(t, plant.dt)
    noise = as_finite("noise", noise)
    probing = float(as_finite("probing", probing).max())
    check_shape("noise", noise.shape, (), (n,))
    check_samples(len(times) * N * (n + m))
    rng = np.random.default_rng(seed)
    held = bool(plant.dt or probing or noise.any())
    step = _held(plant) if held else _continuous(plant, gain)
    x = noise * rng.standard_normal((len(times), N, n))
    u = probing * _probing(times, N, m, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        for k, seconds in enumerate(np.append(np.diff(times), 0).tolist()):
            x[k] += state
            u[k] += gain(x[k])
            state = step(state, u[k], float(f"{seconds:.12g}")) if seconds else state
    return Trajectory(times, x, u)


def _times(t: Any, dt: float) -> Array:
    times = as_finite("t", t)
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise InputError("t must be a list of times that increase")
    if dt and not np.allclose(np.diff(times), dt, rtol=1e-6):
        raise InputError(f"In discrete time, t must go in steps of dt = {dt:g}")
    return times


def _probing(times: Array, N: int, m: int, rng: np.random.Generator) -> Array:
    fastest = min(_FASTEST[0], _FASTEST[1] * len(times) / max(np.ptp(times), 1e-300))
    signal = _WHITE * rng.standard_normal((len(times), N, m))
    for _ in range(_WAVES):
        speeds = rng.uniform(fastest / 12, fastest, (N, m))
        phases = rng.uniform(0, 7, (N, m))
        signal += np.sqrt(2 * (1 - _WHITE**2) / _WAVES) * np.sin(
            times[:, None, None] * speeds + phases
        )
    return signal


def _held(plant: Plant) -> Callable[[Array, Array, float], Array]:
    model = plant.model

    @cache
    def sampled(seconds: float) -> tuple[Array, Array]:
        return (model.A, model.B) if plant.dt else discretise(model.A, model.B, seconds)

    def step(x: Array, u: Array, seconds: float) -> Array:
        F, G = sampled(seconds)
        return (F @ x[..., None] + G @ u[..., None])[..., 0]

    return step


def _continuous(plant: Plant, gain: Gain) -> Callable[[Array, Array, float], Array]:
    modal = in_modes(gain, plant.model)
    stacks = loop_matrices(plant, modal or gain)
    ends = np.cumsum([each.shape[0] * each.shape[1] for each in stacks])[:-1]

    @cache
    def transitions(seconds: float) -> list[Array]:
        return [np.array([linalg.expm(M * seconds) for M in each]) for each in stacks]

    def step(x: Array, u: Array, seconds: float) -> Array:
        pairs = zip(
            transitions(seconds), np.split((modal.T @ x if modal else x).ravel(), ends), strict=True
        )
        later = np.concatenate([(F @ xi.reshape(len(F), -1, 1)).ravel() for F, xi in pairs])
        return modal.T_inv @ later.reshape(x.shape) if modal else later.reshape(x.shape)

    return step
