"""Makes each robot's profile of what calibration recorded, off the control thread."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING, PLACE, POSITION, SHIFT
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.local_level import LocalLevel
from decomp_lqr_ros.lqr.matrices import Array, diagonals, lengths
from decomp_lqr_ros.robots import mistakes
from decomp_lqr_ros.robots.findings import BAD_TWIST, Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses

CLEAR = 8.0
"""Standard errors of an effect that leave no doubt, and give its direction to within 7°."""

SPOILED = 0.05
"""The share of a pulse's reach that a fit may leave unexplained."""

_FINE_METRES = 0.004  # of errors, up to which it does not matter how they come about
_FINE_RADIANS = 0.02
_COLOURED = 0.5  # correlation of neighbouring errors
_WHITE = 1.5  # times the jitter, which white errors stay well below
_USUAL = 0.2  # s in which a sensor must show the motion, for the usual pace of learning
_LEAST_SLOWDOWN = 1.25  # that is worth it
_MOST_SLOWDOWN = 5.0
_FEWEST = 8  # poses, for a fit's five parameters and its noise
_BIN = 0.04  # s of poses that are averaged into one sample, which bounds the work
_LIKELY = 5.0  # standard errors that the best of many delays seldom reaches on noise alone
_SHOWN = 0.2  # of a small turn, which a robot has made by the end of a round
_SETTLES = 0.4  # s after a turn, in which a robot completes it
_OLD = 0.1  # s of age that a pose gets on its way in any case
_AT_ONCE = 64  # robots, which bounds the memory

Fitter = Callable[[Record, Array], AxisFit]


@dataclass(frozen=True, eq=False)
class Recording:
    """The ``commands (R, K, dimensions + 1)`` of some ``rows`` of a kind, and their ``poses``.

    ``youngest`` is the least age at which a pose came, and ``interval`` the time between poses.
    Some robots' poses are known to be ``coarse``.
    """

    rows: Array
    pulses: Pulses
    commands: Array
    poses: Readings
    youngest: Array
    interval: Array
    coarse: Array


@dataclass(frozen=True, eq=False)
class Result:
    """One robot has ``moved`` on every command, or not, by at least ``clarity`` standard errors.

    A pulse took it ``reach`` metres at most, and it has ``strayed`` so far from where it began.
    ``delay`` runs from a command to the arrival of the pose that shows it. ``misfit`` is the share
    of the motion that neither the fit nor noise explains. Its poses are ``blurred`` if their errors
    are not small beside its moves, and ``rough`` if no twist makes up for that either. Noise
    makes them ``jittery``, and a knock does not. It is ``untried_on_spot`` if it was seen to turn
    only while it drove.
    """

    moved: bool
    clarity: float
    reach: float
    strayed: float
    delay: float
    misfit: float
    blurred: bool
    rough: bool
    jittery: bool
    untried_on_spot: bool
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Each robot's result and profile. Its ``first_models`` rest on whichever axis is clearest."""

    results: list[Result]
    profiles: Profiles
    first_models: Profiles


@dataclass(frozen=True, eq=False)
class _GroupFit:
    """The ``fit`` of one group of axes, with the ``levels`` of the errors of rough poses by row."""

    fit: AxisFit
    misfit: Array
    blurred: Array
    jittery: Array
    levels: dict[int, LocalLevel]
    forwards: Array


def slowdown_for(resolution: Array) -> Array:
    """How much slower robots are learned, if a sensor needs so many seconds to show the motion."""
    slowdown = np.minimum(resolution / _USUAL, _MOST_SLOWDOWN).round(1)
    return np.where(slowdown > _LEAST_SLOWDOWN, slowdown, 1)


def measure(kind: Kind, recording: Recording) -> Measurement:
    """Fit each group of axes that shares its dynamics, and look for mistakes in the set-up."""
    spec = kind.spec.part(recording.rows)
    count = len(recording.rows)
    times, poses, weights = _binned(recording.poses, count, max(_BIN, spec.period))
    heading = poses[..., HEADING].copy()
    poses[..., PLACE] -= poses[..., SHIFT] - poses[:, :1, SHIFT]
    path = _path(poses, heading if kind.in_body else None)
    groups = []
    for inputs, outputs in recording.pulses.groups:
        commands = recording.commands[..., inputs]
        record = Record(
            spec.period, commands, times, path[..., outputs], weights, recording.pulses.adrift
        )
        groups.append(_fit_group(kind, recording, record, inputs))
    profiles = _profiles(kind, recording, groups, weights)

    results = []
    for row, kept in enumerate(weights > 0):
        result = _result(kind, recording, groups, profiles, row, times[row, kept], poses[row, kept])
        bad_twist = any(each.cause in BAD_TWIST for each in result.findings)
        # A rare twist misses what happens in between.
        profiles["by_pose"][row] = bad_twist or slowdown_for(recording.interval)[row] > 1
        results.append(result)
    first_models = _first_models(profiles, groups[0].fit, results)
    profiles.table[(profiles["input_gain"] < 0).any(1)] = 0  # nothing can be driven on that
    return Measurement(results, profiles, first_models)


def _path(poses: Array, heading: Array | None) -> Array:
    """The way and the turn since the first pose, in the robot's frame if it has a ``heading``."""
    steps = np.diff(poses[..., POSITION], axis=1)
    if heading is not None:  # a step is the chord of an arc
        turns = np.diff(heading, axis=1)
        steps = turned(steps, -heading[:, :-1] - turns / 2)
        steps[..., :2] /= np.sinc(turns / (2 * np.pi))[..., None]
    travel = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    return np.dstack([travel, poses[..., HEADING] - poses[:, :1, HEADING]])


def _fit_group(kind: Kind, recording: Recording, record: Record, inputs: list[int]) -> _GroupFit:
    turning = inputs == [kind.spec.dimensions]
    fine = _FINE_RADIANS if turning else _FINE_METRES
    fitted = partial(_fitted, kind, recording, -1 if turning else 0)
    fit = _by_coarseness(fitted, record, recording.coarse)
    forwards = np.zeros(len(recording.rows), bool)
    if 0 in inputs and recording.pulses.one_way is not None:
        record, fit, forwards = _either_way(fitted, record, fit)
    misfit = _misfit(record, fit)
    errors = [each[kept] for each, kept in zip(fit.residuals, record.weights > 0, strict=True)]
    sizes = np.array([each.std(0).max() if len(each) > 3 else 0 for each in errors])
    blurred = sizes > np.maximum(fine, np.where(recording.coarse, 0, SPOILED * fit.reach))
    # White errors matter only where velocities must come from the poses.
    white = np.array([(e[1:] * e[:-1]).sum() < _COLOURED * (e**2).sum() for e in errors])
    jitter = _jitter(record)
    white &= sizes < _WHITE * jitter
    rough = blurred & ~(white & kind.spec.has_twist[recording.rows] & ~recording.coarse)
    fit, levels = _whitened(fitted, record, fit, np.flatnonzero(rough))
    return _GroupFit(fit, misfit, blurred, blurred & (jitter > fine), levels, forwards)


def _profiles(
    kind: Kind, recording: Recording, groups: list[_GroupFit], weights: Array
) -> Profiles:
    dimensions = kind.spec.dimensions
    profiles = Profiles.unknown(len(recording.rows), dimensions)
    for (inputs, _), group in zip(recording.pulses.groups, groups, strict=True):
        fit = group.fit
        profiles["input_gain"][:, inputs] = diagonals(fit.input_gain[:, : len(inputs)])
        for name in ("damping", "rate", "dead_band", "delay", "tilting", "pattern"):
            profiles[name][:, inputs] = getattr(fit, name)[:, None]
        profiles["scale_error"][:, inputs] = np.clip(np.nan_to_num(fit.errors[:, [1]]), 0, 1)
        if 0 in inputs:
            profiles.errors[:, 0] = fit.errors
        elif inputs == [dimensions]:
            profiles.errors[:, 1] = fit.errors
    level = groups[0]
    profiles["forwards"][:, 0] = level.forwards
    if not any(1 in inputs for inputs, _ in recording.pulses.groups):  # it gets along y by turning
        profiles.table[:, 1] = profiles.table[:, 0]
    resolution = recording.interval.copy()
    for row, errors in level.levels.items():
        scatter = level.fit.residuals[row, weights[row] > 0].var(0).max()
        profiles["wander"][row] = np.sqrt(max(scatter - errors.white, errors.walk))
        seconds = max(recording.interval[row], kind.spec.period, _BIN)
        drift = np.sqrt([errors.walk / seconds])
        jitter = np.sqrt([errors.white * seconds])
        (needed,) = kind.resolution(recording.rows[[row]], drift, jitter)
        resolution[row] = max(resolution[row], needed)
    profiles["slowdown"][:] = slowdown_for(resolution)[:, None]
    return profiles


def _result(
    kind: Kind,
    recording: Recording,
    groups: list[_GroupFit],
    profiles: Profiles,
    row: int,
    times: Array,
    poses: Array,
) -> Result:
    """What the fits show of one ``row``, which had these ``poses``."""
    own = recording.rows[row]
    robot = int(kind.spec.members[own])
    name = kind.spec.names[own]
    pulses = recording.pulses
    fits = [group.fit for group in groups]
    level = fits[0]
    rare = slowdown_for(recording.interval)[row] > 1
    rough = any(row in group.levels for group in groups)
    clarity = np.concatenate([fit.clarity[row] for fit in fits])
    if len(times) < (_FEWEST if rare else 3):
        clarity[:] = 0
    delays = [fit.delay[row] for fit in fits if fit.clarity[row].max() > _LIKELY]
    delay = float(max(delays, default=0) + recording.youngest[row])
    wander = profiles["wander"][row, 0]
    on_spot = bool(pulses.apart[own] or pulses.long[own])
    spot_turn = np.nan
    if "turn" in pulses.axes and len(times):
        commands = recording.commands[row]
        spot_turn = _spot_turn(
            commands, kind.spec.period, level.delay[row], times, poses[:, HEADING]
        )
    seen = mistakes.Evidence(
        axes=pulses.axes,
        effects=[fit.input_gain[row] for fit in fits],
        clarity=np.where(clarity > (_LIKELY if recording.coarse[row] else CLEAR), clarity, 0),
        latency=float(level.delay[row]),
        delay=delay,
        noise=float(np.hypot(level.noise[row], wander)),
        times=times,
        poses=poses,
        has_twist=bool(kind.spec.has_twist[own]),
        spot_turn=spot_turn if on_spot else np.nan,
    )
    findings = []
    if found := mistakes.mistake(kind, seen):
        findings.append(Finding(robot, found[0], f"{name} {found[1]}"))
    if rough or rare:
        how = _coarse(recording.interval[row], float(np.hypot(wander, level.noise[row])))
        findings.append(Finding(robot, Cause.COARSE, f"{name}{how}"))

    moved = bool(clarity.min() > _LIKELY)
    at_most = max(level.reach[row] if clarity[0] > CLEAR else 0, 3 * level.noise[row])
    return Result(
        moved=moved,
        clarity=float(clarity.min()),
        reach=float(level.reach[row] * (1 + 2 / clarity.min()) if moved else at_most),
        strayed=float(lengths(poses[-1, POSITION] - poses[0, POSITION])) if len(poses) else 0.0,
        delay=delay,
        misfit=float(max(group.misfit[row] for group in groups)),
        blurred=any(group.blurred[row] for group in groups),
        rough=rough,
        jittery=any(group.jittery[row] for group in groups),
        untried_on_spot=moved and not on_spot and spot_turn < _SHOWN,
        findings=findings,
    )


def _spot_turn(commands: Array, period: float, delay: float, times: Array, heading: Array) -> float:
    """The share that a robot has made of its longest left turn on the spot, under ``commands``."""
    on_spot = (commands[:, -1] > 0) & (commands[:, 0] == 0)
    edges = np.flatnonzero(np.diff(on_spot, prepend=False, append=False)).reshape(-1, 2)
    edges = edges[edges[:, 0] * period + delay >= times[0] - _SETTLES]
    if not len(edges):
        return np.nan
    asked = np.array([commands[first:last, -1].sum() * period for first, last in edges])
    first, last = edges[len(asked) - 1 - asked[::-1].argmax()] * period + delay
    during = np.interp(np.linspace(first, last + _SETTLES, 20), times, heading)
    return float(np.abs(during - during[0]).max() / asked.max())


def _first_models(profiles: Profiles, fit: AxisFit, results: list[Result]) -> Profiles:
    """Profiles with the clearest axis for all, for robots that went as told along that one."""
    models = Profiles(profiles.table.copy(), profiles.errors)
    rows = np.arange(len(results))
    axis = fit.clarity.argmax(1)
    effect = fit.input_gain[rows, :, axis]
    along = effect[rows, axis]
    as_told = (fit.clarity[rows, axis] > CLEAR) & (along > 0.9 * lengths(effect))
    as_told &= [all(f.cause is Cause.NO_MOTION or not f.fatal for f in r.findings) for r in results]
    models["input_gain"][:, :-1] = along[:, None]
    models["damping"][:] = 0  # to count on no drag is safe
    models.table[~as_told] = 0
    return models


def _coarse(interval: float, scatter: float) -> str:
    errors = f", and scatter by {100 * scatter:.1f} cm" if scatter > _FINE_METRES else ""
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
    return _joined([kind.fit(record.of(some), earliest[some], levels[some]) for some in parts])


def _joined(fits: list[AxisFit], order: Array | slice = slice(None)) -> AxisFit:
    names = vars(fits[0])
    return AxisFit(**{n: np.concatenate([getattr(fit, n) for fit in fits])[order] for n in names})


def _by_coarseness(fitted: Fitter, record: Record, coarse: Array) -> AxisFit:
    """Every robot's fit, which is a plainer one for those with ``coarse`` poses."""
    parts = {flag: np.flatnonzero(coarse == flag) for flag in np.unique(coarse).tolist()}
    fits = [fitted(replace(record, coarse=flag), rows) for flag, rows in parts.items()]
    return _joined(fits, np.argsort(np.concatenate([*parts.values()])))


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
        other = fitted(replace(record, commands=record.commands.clip(0), coarse=True), rows)
        better = fit.residuals[rows].std(1)[:, 0] > 3 * other.residuals.std(1)[:, 0]
        better &= other.input_gain[:, 0, 0] > 0
        forwards[rows] = better
        fit = _replaced(fit, rows[better], other, better)
    commands = np.where(forwards[:, None, None], record.commands.clip(0), record.commands)
    return replace(record, commands=commands), fit, forwards


def _whitened(
    fitted: Fitter, record: Record, fit: AxisFit, rows: Array
) -> tuple[AxisFit, dict[int, LocalLevel]]:
    """The fit, by generalised least squares for some ``rows``, and their errors' models."""
    if not len(rows):
        return fit, {}
    weights = record.weights.copy()
    whitening = np.zeros((*weights.shape, weights.shape[1]))
    kept = {row: np.flatnonzero(weights[row]) for row in rows.tolist()}
    for row, samples in kept.items():
        level = LocalLevel.of(fit.residuals[row, samples])
        whitening[row, samples[:, None], samples] = level.whitening()
        weights[row, samples] = ~level.breaks
    other = fitted(replace(record, weights=weights, whitening=whitening, coarse=True), rows)
    fit = _replaced(fit, rows, other, slice(None))
    return fit, {row: LocalLevel.of(fit.residuals[row, samples]) for row, samples in kept.items()}


def _misfit(record: Record, fit: AxisFit) -> Array:
    """The share of each robot's motion that neither the fit nor noise explains."""
    noise = fit.noise / np.sqrt(np.maximum(record.weights.mean(1), 1))
    return np.sqrt((noise**2 - _jitter(record) ** 2).clip(0)) / np.maximum(fit.reach, 1e-9)


def _jitter(record: Record) -> Array:
    """Noise shows in the second differences of the poses, and smooth motion hardly does."""
    kept = (each[w > 0, 0] for each, w in zip(record.positions, record.weights, strict=True))
    return np.array([np.median(np.abs(np.diff(each, 2))) if len(each) > 2 else 0 for each in kept])


def _binned(poses: Readings, count: int, width: float) -> tuple[Array, Array, Array]:
    """Each robot's mean times ``(R, S)`` and poses, and how many readings each stands for.

    An empty bin repeats the pose before it.
    """
    bins = ((poses.stamps - poses.stamps.min()) / width + 1e-6).astype(int)
    at = (poses.agents, bins)
    values = np.column_stack([poses.values, poses.stamps])
    heading = poses.values[:, HEADING]
    sums = np.zeros((count, bins.max() + 1, values.shape[1]))
    weights = np.zeros((count, bins.max() + 1))
    some = np.zeros_like(weights)
    some[at] = heading  # headings are averaged around one of their own
    values[:, HEADING] = wrapped(heading - some[at])
    np.add.at(sums, at, values)
    np.add.at(weights, at, 1)
    means = sums / np.maximum(weights, 1)[..., None]
    means[..., HEADING] += some
    filled = np.maximum.accumulate(np.where(weights > 0, np.arange(weights.shape[1]), 0), axis=1)
    means = means[np.arange(count)[:, None], np.maximum(filled, (weights > 0).argmax(1)[:, None])]
    means[..., HEADING] = np.unwrap(means[..., HEADING])
    return means[..., -1], means[..., :-1], weights
