"""Makes each robot's profile of what calibration recorded, off the control thread."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING, PLACE, POSITION, SHIFT
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import AxisFit, Record
from decomp_lqr_ros.learning.local_level import LocalLevel
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots import mistakes
from decomp_lqr_ros.robots.findings import BAD_TWIST, Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses

CLEAR = 8.0
"""Standard errors of an effect that leave no doubt, and give its direction to within 7°."""

SPOILED = 0.05
"""The share of a pulse's reach that a fit may leave unexplained."""

_FINE = (0.004, 0.02)  # m and rad of errors, up to which it does not matter how they come about
_COLOURED = 0.5  # correlation of neighbouring errors
_USUAL = 0.2  # s in which a sensor must show the motion, for the usual pace of learning
_SLOWDOWNS = (1.25, 5.0)  # the least that is worth it, and the most
_FEWEST = 16  # poses, for a fit's seven parameters and its noise
_BIN = 0.04  # s of poses that are averaged into one sample, which bounds the work
_LIKELY = 5.0  # standard errors that the best of many delays seldom reaches on noise alone
_OLD = 0.1  # s of age that a pose gets on its way in any case
_AT_ONCE = 64  # robots, which bounds the memory

Fitter = Callable[[Record, Array], AxisFit]


@dataclass(frozen=True, eq=False)
class Recording:
    """The ``commands (R, K, dimensions + 1)`` of some ``rows`` of a kind, and their ``poses``.

    ``youngest`` is the least age at which a pose came, and ``interval`` the time between poses.
    """

    rows: Array
    pulses: Pulses
    commands: Array
    poses: Readings
    youngest: Array
    interval: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """``delay`` runs from a command to the arrival of the pose that shows it.

    ``misfit`` is the share of the motion that neither the fit nor noise explains. A robot's
    poses are ``rough`` if their errors are not small beside its moves. It has ``strayed`` so far
    from where it began.
    """

    profiles: Profiles
    moved: Array
    clarity: Array
    reach: Array
    delay: Array
    misfit: Array
    rough: Array
    strayed: Array
    findings: list[Finding]


def slowdown_for(resolution: Array) -> Array:
    """How much slower robots are learned, if a sensor needs so many seconds to show the motion."""
    slowdown = np.minimum(resolution / _USUAL, _SLOWDOWNS[1]).round(1)
    return np.where(slowdown > _SLOWDOWNS[0], slowdown, 1)


def measure(kind: Kind, recording: Recording) -> Measurement:
    """Fit each group of axes that shares its dynamics, and look for mistakes in the set-up."""
    spec, pulses, count = kind.spec.part(recording.rows), recording.pulses, len(recording.rows)
    times, poses, weights = _binned(recording.poses, count, max(_BIN, spec.period))
    heading, turns = poses[..., HEADING].copy(), np.diff(poses[..., HEADING], axis=1)
    poses[..., PLACE] -= poses[..., SHIFT] - poses[:, :1, SHIFT]
    steps = np.diff(poses[..., POSITION], axis=1)
    if kind.in_body:  # a step is the chord of an arc
        steps = turned(steps, -heading[:, :-1] - turns / 2)
        steps[..., :2] /= np.sinc(turns / (2 * np.pi))[..., None]
    travel = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    path = np.dstack([travel, poses[..., HEADING] - poses[:, :1, HEADING]])
    profiles, fits, misfit = Profiles.unknown(count, spec.dimensions), [], np.zeros(count)
    rough, resolution = np.zeros(count, bool), recording.interval.copy()
    for inputs, outputs in pulses.groups:
        commands, turning = recording.commands[..., inputs], inputs == [spec.dimensions]
        record = Record(spec.period, commands, times, path[..., outputs], weights, pulses.adrift)
        fitted = partial(_fitted, kind, recording, -1 if turning else 0)
        fit = fitted(record, np.arange(count))
        if 0 in inputs and pulses.one_way is not None:
            record, fit, profiles["forwards"][:, 0] = _either_way(fitted, record, fit)
        misfit = np.maximum(misfit, _misfit(record, fit))
        fit, levels = _whitened(fitted, record, fit, _FINE[turning], spec.has_twist)
        fits.append(fit)
        rough[[*levels]] = True
        for row, level in levels.items() if 0 in inputs else ():
            scatter = fit.residuals[row, weights[row] > 0].var(0).max()
            profiles["wander"][row] = np.sqrt(max(scatter - level.white, 0))
            seconds = max(recording.interval[row], spec.period, _BIN)
            densities = np.sqrt([[level.walk / seconds], [level.white * seconds]])
            (needed,) = kind.resolution(recording.rows[[row]], *densities)
            resolution[row] = max(resolution[row], needed)
        profiles["input_gain"][:, inputs] = fit.input_gain[
            :, range(len(inputs)), range(len(inputs))
        ]
        for name in ("damping", "rate", "dead_band", "delay", "tilting", "pattern"):
            profiles[name][:, inputs] = getattr(fit, name)[:, None]
        if turning or 0 in inputs:
            profiles.errors[:, int(turning)] = fit.errors
    if not any(1 in inputs for inputs, _ in pulses.groups):  # it gets along y by turning
        profiles.table[:, 1] = profiles.table[:, 0]
    profiles["slowdown"][:] = slowdown_for(resolution)[:, None]
    clarity = np.column_stack([fit.clarity for fit in fits])
    slow = slowdown_for(recording.interval) > 1
    clarity[slow & ((weights > 0).sum(1) < _FEWEST)] = 0
    moved, findings = clarity.min(1) > _LIKELY, []
    delays = [np.where(fit.clarity.max(1) > _LIKELY, fit.delay, 0) for fit in fits]
    delay = np.max(delays, axis=0) + recording.youngest
    for row, robot in enumerate(spec.members):
        seen = mistakes.Evidence(
            pulses.axes,
            [fit.input_gain[row] for fit in fits],
            np.where(clarity[row] > CLEAR, clarity[row], 0),
            float(fits[0].delay[row]),
            float(delay[row]),
            float(np.hypot(fits[0].noise[row], profiles["wander"][row, 0])),
            times[row, weights[row] > 0],
            poses[row, weights[row] > 0],
            bool(spec.has_twist[row]),
        )
        if found := mistakes.mistake(kind, seen):
            findings.append(Finding(int(robot), found[0], f"{spec.names[row]} {found[1]}"))
            profiles["by_pose"][row] = found[0] in BAD_TWIST
        profiles["by_pose"][row] += slow[row]  # a rare twist misses what happens in between
        if rough[row] or slow[row]:
            how = _coarse(recording.interval[row], profiles["wander"][row, 0], fits[0].noise[row])
            findings.append(Finding(int(robot), Cause.COARSE, f"{spec.names[row]}{how}"))
    profiles.table[(profiles["input_gain"] < 0).any(1)] = 0  # nothing can be driven on that
    at_most = np.maximum(fits[0].reach * (clarity[:, 0] > CLEAR), 3 * fits[0].noise)
    reach = np.where(moved, fits[0].reach, at_most)
    strayed = lengths(poses[:, -1, POSITION] - poses[:, 0, POSITION])
    return Measurement(
        profiles, moved, clarity.min(1), reach, delay, misfit, rough, strayed, findings
    )


def _coarse(interval: float, wander: float, noise: float) -> str:
    scatter = np.hypot(wander, noise)
    errors = f", and scatter by {100 * scatter:.1f} cm" if scatter > _FINE[0] else ""
    return (
        f"'s poses come at {1 / interval:.2g} Hz{errors}. Calibration moves it further, and "
        "learning may take longer"
    )


def _fitted(kind: Kind, recording: Recording, axis: int, record: Record, rows: Array) -> AxisFit:
    """The fit of some ``rows`` of the record."""
    stairs = np.outer(recording.pulses.tops[recording.rows, axis], np.abs(recording.pulses.stairs))
    levels = np.column_stack([np.abs(record.commands).max((1, 2)), stairs])
    # A robot whose clock is behind seems to answer early, by as much as its poses seem old.
    earliest = np.where(np.abs(recording.youngest) > _OLD, -recording.youngest, 0)
    parts = (rows[start : start + _AT_ONCE] for start in range(0, len(rows), _AT_ONCE))
    fits = [vars(kind.fit(record.of(some), earliest[some], levels[some])) for some in parts]
    return AxisFit(**{name: np.concatenate([fit[name] for fit in fits]) for name in fits[0]})


def _replaced(fit: AxisFit, rows: Array, other: AxisFit, chosen: Array | slice) -> AxisFit:
    """The fit, with its ``rows`` taken from the ``chosen`` ones of another."""
    arrays = {name: each.copy() for name, each in vars(fit).items()}
    for name, each in vars(other).items():
        arrays[name][rows] = each[chosen]
    return AxisFit(**arrays)


def _either_way(fitted: Fitter, record: Record, fit: AxisFit) -> tuple[Record, AxisFit, Array]:
    """The record and the fit, without reverse commands for the robots that then fit far better."""
    forwards = (_misfit(record, fit) > SPOILED) & (record.commands < 0).any((1, 2))
    if len(rows := np.flatnonzero(forwards)):
        other = fitted(replace(record, commands=record.commands.clip(0)), rows)
        spreads = (each.std(1)[:, 0] for each in (fit.residuals[rows], 3 * other.residuals))
        forwards[rows] = better = np.greater(*spreads) & (other.input_gain[:, 0, 0] > 0)
        fit = _replaced(fit, rows[better], other, better)
    commands = np.where(forwards[:, None, None], record.commands.clip(0), record.commands)
    return replace(record, commands=commands), fit, forwards


def _whitened(
    fitted: Fitter, record: Record, fit: AxisFit, fine: float, has_twist: Array
) -> tuple[AxisFit, dict[int, LocalLevel]]:
    """The fit, made anew for the robots whose errors matter, and the models of those errors.

    White ones matter only where velocities must come from the poses.
    """
    levels, whitening, weights = {}, None, record.weights.copy()
    for row, errors in enumerate(fit.residuals):
        kept = np.flatnonzero(weights[row])
        if len(kept) < 4 or errors[kept].std(0).max() < max(fine, SPOILED * fit.reach[row]):
            continue
        white = (errors[kept[1:]] * errors[kept[:-1]]).sum() < _COLOURED * (errors[kept] ** 2).sum()
        if not (white and has_twist[row]):
            if whitening is None:
                whitening = np.zeros((*weights.shape, weights.shape[1]))
            levels[row] = level = LocalLevel.of(errors[kept])
            whitening[row, kept[:, None], kept], weights[row, kept] = (
                level.whitening(),
                ~level.jumps,
            )
    if len(rows := np.array([*levels])):
        other = fitted(replace(record, weights=weights, whitening=whitening), rows)
        fit = _replaced(fit, rows, other, slice(None))
        levels = {row: LocalLevel.of(fit.residuals[row, record.weights[row] > 0]) for row in levels}
    return fit, levels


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
