"""Makes each robot's profile of what calibration recorded, off the control thread."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING, POSITION
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import AxisFit, Record
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots import mistakes
from decomp_lqr_ros.robots.findings import BAD_TWIST, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses

CLEAR = 8.0
"""Standard errors of an effect that leave no doubt, and give its direction to within 7°."""

_BIN = 0.04  # s of poses that are averaged into one sample, which bounds the work
_LIKELY = 5.0  # standard errors that the best of many delays seldom reaches on noise alone
_OLD = 0.1  # s of age that a pose gets on its way in any case
_AT_ONCE = 64  # robots, which bounds the memory


@dataclass(frozen=True, eq=False)
class Recording:
    """The ``commands (R, K, dimensions + 1)`` of some ``rows`` of a kind, and their ``poses``.

    ``youngest`` is the least age at which a pose came. A robot that is in its ``last`` round gets
    no other chance to move.
    """

    rows: Array
    pulses: Pulses
    commands: Array
    poses: Readings
    youngest: Array
    last: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """``delay`` runs from a command to the arrival of the pose that shows it.

    ``misfit`` is the share of the motion that neither the fit nor noise explains.
    """

    profiles: Profiles
    moved: Array
    clarity: Array
    reach: Array
    delay: Array
    misfit: Array
    findings: list[Finding]


def measure(kind: Kind, recording: Recording) -> Measurement:
    """Fit each group of axes that shares its dynamics, and look for mistakes in the set-up."""
    spec, pulses, count = kind.spec.part(recording.rows), recording.pulses, len(recording.rows)
    times, poses, weights = _binned(recording.poses, count, max(_BIN, spec.period))
    heading, steps = poses[..., HEADING], np.diff(poses[..., POSITION], axis=1)
    if kind.in_body:
        steps = turned(steps, -(heading[:, 1:] + heading[:, :-1]) / 2)
    travel = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    path = np.dstack([travel, heading - heading[:, :1]])
    profiles, fits, misfit = Profiles.unknown(count, spec.dimensions), [], np.zeros(count)
    for inputs, outputs in pulses.groups:
        commands, turning = recording.commands[..., inputs], inputs == [spec.dimensions]
        record = Record(spec.period, commands, times, path[..., outputs], weights, pulses.adrift)
        fits.append(fit := _fitted(kind, recording, record, -1 if turning else 0))
        misfit = np.maximum(misfit, _misfit(record, fit))
        profiles["authority"][:, inputs] = fit.authority[:, range(len(inputs)), range(len(inputs))]
        for name in ("damping", "rate", "least", "delay", "tilting", "pattern"):
            profiles[name][:, inputs] = getattr(fit, name)[:, None]
        if turning or 0 in inputs:
            profiles.errors[:, int(turning)] = fit.errors
    if not any(1 in inputs for inputs, _ in pulses.groups):  # it gets along y by turning
        profiles.table[:, 1] = profiles.table[:, 0]
    clarity = np.column_stack([fit.clarity for fit in fits])
    moved, findings = clarity.min(1) > _LIKELY, []
    delays = [np.where(fit.clarity.max(1) > _LIKELY, fit.delay, 0) for fit in fits]
    delay = np.max(delays, axis=0) + recording.youngest
    for row, robot in enumerate(spec.members):
        seen = mistakes.Evidence(
            pulses.axes,
            [fit.authority[row] for fit in fits],
            np.where(clarity[row] > CLEAR, clarity[row], 0),
            float(fits[0].delay[row]),
            float(delay[row]),
            float(fits[0].noise[row]),
            times[row, weights[row] > 0],
            poses[row, weights[row] > 0],
            bool(spec.has_twist[row]),
        )
        if found := mistakes.mistake(kind, seen, bool(recording.last[row])):
            findings.append(Finding(int(robot), found[0], f"{spec.names[row]} {found[1]}"))
            profiles["by_pose"][row] = found[0] in BAD_TWIST
    profiles.table[(profiles["authority"] < 0).any(1)] = 0  # nothing can be driven on that
    at_most = np.maximum(fits[0].reach * (clarity[:, 0] > CLEAR), 3 * fits[0].noise)
    reach = np.where(moved, fits[0].reach, at_most)
    return Measurement(profiles, moved, clarity.min(1), reach, delay, misfit, findings)


def _fitted(kind: Kind, recording: Recording, record: Record, axis: int) -> AxisFit:
    stairs = np.outer(recording.pulses.tops[recording.rows, axis], np.abs(recording.pulses.stairs))
    levels = np.column_stack([np.abs(record.commands).max((1, 2)), stairs])
    # A robot whose clock is behind seems to answer early, by as much as its poses seem old.
    earliest = np.where(np.abs(recording.youngest) > _OLD, -recording.youngest, 0)
    parts = (slice(start, start + _AT_ONCE) for start in range(0, len(levels), _AT_ONCE))
    fits = [vars(kind.fit(record.of(some), earliest[some], levels[some])) for some in parts]
    return AxisFit(**{name: np.concatenate([fit[name] for fit in fits]) for name in fits[0]})


def _misfit(record: Record, fit: AxisFit) -> Array:
    """Noise shows in the second differences of the poses, and smooth motion hardly does."""
    kept = (each[w > 0] for each, w in zip(record.positions, record.weights, strict=True))
    jitter = [
        np.median(np.abs(np.diff(each, 2, axis=0))[:, 0]) if len(each) > 2 else 0 for each in kept
    ]
    noise = fit.noise / np.sqrt(np.maximum(record.weights.mean(1), 1))
    return np.sqrt((noise**2 - np.square(jitter)).clip(0)) / np.maximum(fit.reach, 1e-9)


def _binned(poses: Readings, count: int, width: float) -> tuple[Array, Array, Array]:
    """Each robot's mean times ``(R, S)`` and poses, and how many readings each stands for.

    An empty bin repeats the pose before it.
    """
    bins = ((poses.stamps - poses.stamps.min()) / width + 1e-6).astype(int)
    at, rows = (poses.agents, bins), np.arange(count)[:, None]
    values, heading = np.column_stack([poses.values, poses.stamps]), poses.values[:, HEADING]
    sums = np.zeros((count, bins.max() + 1, values.shape[1]))
    weights = np.zeros((count, bins.max() + 1))
    some = np.zeros_like(weights)
    some[at] = heading  # headings are averaged around one of their own
    values[:, HEADING] = wrapped(heading - some[at])
    np.add.at(sums, at, values)
    np.add.at(weights, at, 1)
    means = sums / np.maximum(weights, 1)[..., None]
    means[..., HEADING] += some
    filled = np.maximum.accumulate((weights > 0) * np.arange(weights.shape[1]), axis=1)
    means = means[rows, np.maximum(filled, (weights > 0).argmax(1)[:, None])]
    means[..., HEADING] = np.unwrap(means[..., HEADING])
    return means[..., -1], means[..., :-1], weights
