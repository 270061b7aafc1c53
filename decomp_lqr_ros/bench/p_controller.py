"""The peer of ``bench peer``: a P controller that has the true poses and turns the wheels."""

import math
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.bench.ir_sim import TOP_SPEED
from decomp_lqr_ros.bench.trials import AT_REST, FORMED, TOP_TURN_RATE, Trial, as_complex
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array

_STANDING = 0.01  # m/s, below which a slot stands
_LIMITS = np.array([TOP_SPEED, 0, TOP_TURN_RATE])  # forward, sideways and turn


@dataclass(frozen=True, eq=False)
class Tracking:
    """The true distances from the slots, ``errors (ticks, N)``, and since when all were formed."""

    errors: Array
    formed_at: float


def track(trial: Trial, gain: float, slots: Array) -> Tracking:
    """Drive a trial's robots along ``slots (ticks, N, 2)``, with a proportional ``gain`` in 1/s.

    Each slot's speed and turn rate are fed forward, as they are to our controller.
    """
    robots = trial.robots
    period = trial.setup.period
    velocities = np.gradient(as_complex(slots), period, axis=0)
    accelerations = np.gradient(velocities, period, axis=0)
    squared_speeds = np.maximum(np.abs(velocities) ** 2, _STANDING**2)
    turn_rates = (accelerations * velocities.conj()).imag / squared_speeds

    errors = []
    formed_at = math.inf
    for tick in range(len(slots)):
        headings = robots.body.heading
        to_slots = slots[tick] - trial.positions
        errors.append(np.linalg.norm(to_slots, axis=1))
        ahead, aside = turned(to_slots, -headings).T
        in_body_frame = velocities[tick] * np.exp(-1j * headings)
        commands = np.where(
            np.abs(velocities[tick, :, None]) > _STANDING,
            _to_moving_slots(gain, ahead, aside, in_body_frame, turn_rates[tick]),
            _to_standing_slots(gain, ahead, aside),
        )
        robots.advance(commands.clip(-_LIMITS, _LIMITS), period)
        if errors[-1].max() < FORMED and trial.speeds.max() < AT_REST:
            formed_at = min(formed_at, (tick + 1) * period)
        else:
            formed_at = math.inf
    return Tracking(np.array(errors), formed_at)


def _to_standing_slots(gain: float, ahead: Array, aside: Array) -> Array:
    """The twists ``(N, 3)`` that turn towards each slot, forwards or backwards, and drive to it."""
    bearings = np.arctan2(aside * np.sign(ahead), np.abs(ahead))
    twists = np.column_stack([gain * ahead, np.zeros_like(ahead), 2 * gain * bearings])
    is_far = np.hypot(ahead, aside) > FORMED / 4
    return np.where(is_far[:, None], twists, 0.0)


def _to_moving_slots(
    gain: float, ahead: Array, aside: Array, velocities: Array, turn_rates: Array
) -> Array:
    """The twists ``(N, 3)`` for slots whose ``velocities`` are complex, in each robot's frame."""
    forward = velocities.real + gain * ahead
    sideways = velocities.imag + gain * aside
    heading_errors = sideways * np.sign(velocities.real) / np.abs(velocities).clip(_STANDING)
    return np.column_stack([forward, np.zeros_like(ahead), turn_rates + 2 * gain * heading_errors])
