"""A linear fleet's response under a gain, with probing and noise so that it can be learned from."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.closed_loop import in_modes, loop_matrices
from decomp_lqr_ros.lqr.cost import as_start
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.limits import check_samples
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape
from decomp_lqr_ros.lqr.plant import Plant, is_system, plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.sampled import discretise

_WAVES = 8  # sinusoids in each input's probing
_WHITE = 0.3  # the RMS of the probing's white noise, relative to the whole signal's
_FASTEST = 6.0  # rad/s of a sinusoid
_FASTEST_PER_SAMPLE = 0.5  # rad
_FREQUENCY_RANGE = 12  # from the slowest sinusoid to the fastest

_Step = Callable[[Array, Array, float], Array]
"""Takes the state, the input and some seconds, and returns the state after those seconds."""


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
    """Return the states and inputs at the times ``t``, from ``x0`` at the first of them.

    It is exact for the continuous loop. With ``probing``, the RMS of a signal that is added to
    every input, or with sensor ``noise``, whose σ may be given for each state, the loop is sampled:
    each input is held until the next time, and the states are those that were measured.
    """
    if is_system(A) and B is not None:  # the later arguments have moved up by one
        if t is None:
            t = x0
        x0 = B
        B = None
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
    is_sampled = plant.dt or probing or noise.any()
    step = _sampled_step(plant) if is_sampled else _continuous_step(plant, gain)
    x = noise * rng.standard_normal((len(times), N, n))
    u = probing * _probing(times, N, m, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        for k, seconds in enumerate(np.append(np.diff(times), 0).tolist()):
            x[k] += state
            u[k] += gain(x[k])
            if seconds:
                # Rounded, equal intervals share one cached transition matrix.
                state = step(state, u[k], float(f"{seconds:.12g}"))
    return Trajectory(times, x, u)


def _times(t: Any, dt: float) -> Array:
    times = as_finite("t", t)
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise InputError("t must be a list of times that increase")
    if dt and not np.allclose(np.diff(times), dt, rtol=1e-6):
        raise InputError(f"In discrete time, t must go in steps of dt = {dt:g}")
    return times


def _probing(times: Array, N: int, m: int, rng: np.random.Generator) -> Array:
    """Return independent probing signals ``(S, N, m)`` with an RMS of 1."""
    fastest = min(_FASTEST, _FASTEST_PER_SAMPLE * len(times) / max(np.ptp(times), 1e-300))
    amplitude = np.sqrt(2 * (1 - _WHITE**2) / _WAVES)
    signal = _WHITE * rng.standard_normal((len(times), N, m))
    for _ in range(_WAVES):
        frequencies = rng.uniform(fastest / _FREQUENCY_RANGE, fastest, (N, m))
        phases = rng.uniform(0, 7, (N, m))  # a little over one turn
        signal += amplitude * np.sin(times[:, None, None] * frequencies + phases)
    return signal


def _sampled_step(plant: Plant) -> _Step:
    """Return the step of the plant under an input that is held."""
    model = plant.model

    @cache
    def sampled(seconds: float) -> tuple[Array, Array]:
        return (model.A, model.B) if plant.dt else discretise(model.A, model.B, seconds)

    def step(x: Array, u: Array, seconds: float) -> Array:
        A_d, B_d = sampled(seconds)
        return (A_d @ x[..., None] + B_d @ u[..., None])[..., 0]

    return step


def _continuous_step(plant: Plant, gain: Gain) -> _Step:
    """Return the exact step of the continuous closed loop, which needs no input."""
    modal = in_modes(gain, plant.model)
    stacks = loop_matrices(plant, modal or gain)
    ends = np.cumsum([stack.shape[0] * stack.shape[1] for stack in stacks])[:-1]

    @cache
    def transitions(seconds: float) -> list[Array]:
        return [np.array([linalg.expm(M * seconds) for M in stack]) for stack in stacks]

    def step(x: Array, u: Array, seconds: float) -> Array:
        xi = modal.T @ x if modal else x
        parts = []
        for matrices, states in zip(transitions(seconds), np.split(xi.ravel(), ends), strict=True):
            parts.append((matrices @ states.reshape(len(matrices), -1, 1)).ravel())
        later = np.concatenate(parts).reshape(x.shape)
        return modal.T_inv @ later if modal else later

    return step
