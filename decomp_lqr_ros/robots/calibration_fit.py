"""Fits each robot's profile to what calibration recorded. This runs off the control thread."""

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

SIGNIFICANT = 8.0
"""Standard errors of an effect that make it certain, and give its direction to within 7°."""

SPOILED = 0.05
"""The share of a pulse's reach that a fit may leave unexplained."""

_FINE_METRES = 0.004  # of errors, up to which it does not matter how they come about
_FINE_RADIANS = 0.02  # the same, for headings
_COLOURED = 0.5  # correlation of successive errors, above which they are not white
_WHITE = 1.5  # times the jitter, which white errors stay well below
_USUAL_RESOLUTION = 0.2  # s in which a sensor must show the motion, for the usual speed of learning
_LEAST_SLOWDOWN = 1.25  # below which learning is not slowed at all
_MOST_SLOWDOWN = 5.0
_FEWEST_POSES = 8  # poses, for a fit's five parameters and its noise
_BIN_SECONDS = 0.04  # s of poses that are averaged into one sample, which bounds the work
_PROBABLE = 5.0  # standard errors that the best of many delays seldom reaches on noise alone
_LEAST_SPOT_TURN = 0.2  # of a small turn, which a robot has made by the end of a round
_TURN_SETTLING = 0.4  # s after a turn, in which a robot completes it
_USUAL_AGE = 0.1  # s of age that a pose gets on its way in any case
_BATCH = 64  # robots, which bounds the memory

Fitter = Callable[[Record, Array], AxisFit]
"""Fits some rows of a record."""


@dataclass(frozen=True, eq=False)
class Recording:
    """What R robots of a kind were commanded in K ticks, and what they reported.

    Attributes:
        rows: The robots' indices in their kind, ``(R,)``.
        pulses: The rounds of all robots of the kind.
        commands: Shape ``(R, K, d + 1)``.
        poses: Their reports, with stamps that count from the first command.
        least_age: The least age at which a pose of each robot arrived, in s.
        interval: The seconds between each robot's poses.
        coarse: The mask of the robots whose poses are known to be infrequent or noisy.
    """

    rows: Array
    pulses: Pulses
    commands: Array
    poses: Readings
    least_age: Array
    interval: Array
    coarse: Array


@dataclass(frozen=True, eq=False)
class Result:
    """What one robot's rounds have shown so far.

    Attributes:
        moved: Whether every command moved it.
        significance: The effect of its weakest command, in standard errors.
        reach: The most metres that a pulse took it.
        displacement: The metres from its first pose to its last.
        delay: The seconds from a command to the arrival of the pose that shows it.
        misfit: The share of the motion that neither the fit nor noise explains.
        noisy: Whether its poses' errors are not small beside its moves.
        rough: Whether they are noisy, and no reported twist makes up for that.
        jittery: Whether those errors vary from pose to pose, as noise does and a knock does not.
        untried_on_spot: Whether it was seen to turn only while it drove.
        findings: What is wrong with it.
    """

    moved: bool
    significance: float
    reach: float
    displacement: float
    delay: float
    misfit: float
    noisy: bool
    rough: bool
    jittery: bool
    untried_on_spot: bool
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Each robot's result and profile, and rough ``first_models`` from its clearest axis."""

    results: list[Result]
    profiles: Profiles
    first_models: Profiles


@dataclass(frozen=True, eq=False)
class _GroupFit:
    """The fit of one group of axes. The arrays have shape ``(R,)``, and mean what ``Result``'s do.

    ``error_models`` holds, by row, the model of the errors of each robot with rough poses.
    ``forwards`` marks the robots that ignore a command to reverse.
    """

    fit: AxisFit
    misfit: Array
    noisy: Array
    jittery: Array
    error_models: dict[int, LocalLevel]
    forwards: Array


def slowdown_for(resolution: Array) -> Array:
    """Return the factor by which learning is slowed, for sensors that need so many seconds."""
    slowdown = np.minimum(resolution / _USUAL_RESOLUTION, _MOST_SLOWDOWN).round(1)
    return np.where(slowdown > _LEAST_SLOWDOWN, slowdown, 1)


def measure(kind: Kind, recording: Recording) -> Measurement:
    """Fit each group of axes that shares its dynamics, and look for mistakes in the set-up."""
    spec = kind.spec.part(recording.rows)
    count = len(recording.rows)
    times, poses, weights = _binned(recording.poses, count, max(_BIN_SECONDS, spec.period))
    heading = poses[..., HEADING].copy()
    # A localiser's corrections since the first pose are no motion.
    poses[..., PLACE] -= poses[..., SHIFT] - poses[:, :1, SHIFT]
    path = _path(poses, heading if kind.in_body else None)
    groups = []
    for inputs, outputs in recording.pulses.groups:
        record = Record(
            period=spec.period,
            commands=recording.commands[..., inputs],
            times=times,
            positions=path[..., outputs],
            weights=weights,
            may_drift=recording.pulses.may_drift,
        )
        groups.append(_fit_group(kind, recording, record, inputs))
    profiles = _profiles(kind, recording, groups, weights)

    results = []
    for row, kept in enumerate(weights > 0):
        result = _result(kind, recording, groups, profiles, row, times[row, kept], poses[row, kept])
        bad_twist = any(each.cause in BAD_TWIST for each in result.findings)
        # An infrequent twist misses what happens in between.
        profiles["by_pose"][row] = bad_twist or slowdown_for(recording.interval)[row] > 1
        results.append(result)
    first_models = _first_models(profiles, groups[0].fit, results)
    profiles.table[(profiles["input_gain"] < 0).any(1)] = 0  # nothing can be driven on that
    return Measurement(results, profiles, first_models)


def _path(poses: Array, heading: Array | None) -> Array:
    """Return the travel and the turn ``(R, S, 4)`` since the first pose.

    With a ``heading (R, S)``, each step is taken in the robot's own frame.
    """
    steps = np.diff(poses[..., POSITION], axis=1)
    if heading is not None:  # a step is the chord of an arc
        turns = np.diff(heading, axis=1)
        steps = turned(steps, -heading[:, :-1] - turns / 2)
        steps[..., :2] /= np.sinc(turns / (2 * np.pi))[..., None]
    travel = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    return np.dstack([travel, poses[..., HEADING] - poses[:, :1, HEADING]])


def _fit_group(kind: Kind, recording: Recording, record: Record, inputs: list[int]) -> _GroupFit:
    """Fit the group of axes with these ``inputs``, and classify the poses' errors."""
    turning = inputs == [kind.spec.dimensions]
    fine = _FINE_RADIANS if turning else _FINE_METRES
    fitted = partial(_fitted, kind, recording, -1 if turning else 0)
    fit = _by_coarseness(fitted, record, recording.coarse)
    forwards = np.zeros(len(recording.rows), bool)
    if 0 in inputs and recording.pulses.one_way is not None:
        record, fit, forwards = _detect_forwards_only(fitted, record, fit)
    misfit = _misfit(record, fit)
    errors = [each[kept] for each, kept in zip(fit.residuals, record.weights > 0, strict=True)]
    sizes = np.array([each.std(0).max() if len(each) > 3 else 0 for each in errors])
    noisy = sizes > np.maximum(fine, np.where(recording.coarse, 0, SPOILED * fit.reach))
    # White errors matter only where velocities must come from the poses.
    white = np.array([_is_uncorrelated(each) for each in errors])
    jitter = _jitter(record)
    white &= sizes < _WHITE * jitter
    rough = noisy & ~(white & kind.spec.has_twist[recording.rows] & ~recording.coarse)
    fit, error_models = _whitened(fitted, record, fit, np.flatnonzero(rough))
    return _GroupFit(
        fit=fit,
        misfit=misfit,
        noisy=noisy,
        jittery=noisy & (jitter > fine),
        error_models=error_models,
        forwards=forwards,
    )


def _is_uncorrelated(errors: Array) -> bool:
    return bool((errors[1:] * errors[:-1]).sum() < _COLOURED * (errors**2).sum())


def _profiles(
    kind: Kind, recording: Recording, groups: list[_GroupFit], weights: Array
) -> Profiles:
    """Return the profiles that the fits of all groups give."""
    dimensions = kind.spec.dimensions
    profiles = Profiles.unknown(len(recording.rows), dimensions)
    for (inputs, _), group in zip(recording.pulses.groups, groups, strict=True):
        fit = group.fit
        profiles["input_gain"][:, inputs] = diagonals(fit.input_gain[:, : len(inputs)])
        for name in ("damping", "rate", "dead_band", "delay", "tilting", "pattern"):
            profiles[name][:, inputs] = getattr(fit, name)[:, None]
        _, scale_error, _, _ = fit.errors.T
        profiles["scale_error"][:, inputs] = np.nan_to_num(scale_error).clip(0, 1)[:, None]
        if 0 in inputs:
            profiles.errors[:, 0] = fit.errors
        elif inputs == [dimensions]:
            profiles.errors[:, 1] = fit.errors
    planar = groups[0]
    profiles["forwards"][:, 0] = planar.forwards
    if not any(1 in inputs for inputs, _ in recording.pulses.groups):  # it gets along y by turning
        profiles.table[:, 1] = profiles.table[:, 0]
    resolution = recording.interval.copy()
    for row, errors in planar.error_models.items():
        scatter = planar.fit.residuals[row, weights[row] > 0].var(0).max()
        profiles["wander"][row] = np.sqrt(max(scatter - errors.white, errors.walk))
        seconds = max(recording.interval[row], kind.spec.period, _BIN_SECONDS)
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
    """Return what the fits show of one ``row``, which had these ``poses`` at these ``times``."""
    own = recording.rows[row]
    pulses = recording.pulses
    fits = [group.fit for group in groups]
    planar = fits[0]
    infrequent = slowdown_for(recording.interval)[row] > 1
    rough = any(row in group.error_models for group in groups)
    significance = np.concatenate([fit.signal_to_noise[row] for fit in fits])
    if len(times) < (_FEWEST_POSES if infrequent else 3):
        significance[:] = 0
    delays = [fit.delay[row] for fit in fits if fit.signal_to_noise[row].max() > _PROBABLE]
    delay = float(max(delays, default=0) + recording.least_age[row])
    wander = profiles["wander"][row, 0]
    on_spot = bool(pulses.separate_axes[own] or pulses.long[own])
    spot_turn = np.nan
    if "turn" in pulses.axes and len(times):
        commands = recording.commands[row]
        spot_turn = _spot_turn(
            commands, kind.spec.period, planar.delay[row], times, poses[:, HEADING]
        )
    threshold = _PROBABLE if recording.coarse[row] else SIGNIFICANT
    evidence = mistakes.Evidence(
        axes=pulses.axes,
        effects=[fit.input_gain[row] for fit in fits],
        significance=np.where(significance > threshold, significance, 0),
        latency=float(planar.delay[row]),
        delay=delay,
        noise=float(np.hypot(planar.noise[row], wander)),
        times=times,
        poses=poses,
        has_twist=bool(kind.spec.has_twist[own]),
        spot_turn=spot_turn if on_spot else np.nan,
    )
    findings = _findings(kind, own, evidence, recording.interval[row], coarse=rough or infrequent)

    moved = bool(significance.min() > _PROBABLE)
    if moved:
        reach = planar.reach[row] * (1 + 2 / significance.min())  # two standard errors more
    else:
        shown = planar.reach[row] if significance[0] > SIGNIFICANT else 0
        reach = max(shown, 3 * planar.noise[row])
    return Result(
        moved=moved,
        significance=float(significance.min()),
        reach=float(reach),
        displacement=float(lengths(poses[-1, POSITION] - poses[0, POSITION]))
        if len(poses)
        else 0.0,
        delay=delay,
        misfit=float(max(group.misfit[row] for group in groups)),
        noisy=any(group.noisy[row] for group in groups),
        rough=rough,
        jittery=any(group.jittery[row] for group in groups),
        untried_on_spot=moved and not on_spot and spot_turn < _LEAST_SPOT_TURN,
        findings=findings,
    )


def _findings(
    kind: Kind, row: int, evidence: mistakes.Evidence, interval: float, coarse: bool
) -> list[Finding]:
    """Return any mistake in the set-up of the kind's robot ``row``, and a note on coarse poses."""
    robot = int(kind.spec.members[row])
    name = kind.spec.names[row]
    findings = []
    if mistake := mistakes.find_mistake(kind, evidence):
        cause, words = mistake
        findings.append(Finding(robot, cause, f"{name} {words}"))
    if coarse:
        words = _coarse_poses_text(interval, evidence.noise)
        findings.append(Finding(robot, Cause.COARSE, f"{name}{words}"))
    return findings


def _spot_turn(commands: Array, period: float, delay: float, times: Array, heading: Array) -> float:
    """Return the share that a robot made of its longest left turn on the spot, or NaN."""
    on_spot = (commands[:, -1] > 0) & (commands[:, 0] == 0)
    edges = np.flatnonzero(np.diff(on_spot, prepend=False, append=False)).reshape(-1, 2)
    edges = edges[edges[:, 0] * period + delay >= times[0] - _TURN_SETTLING]
    if not len(edges):
        return np.nan
    asked = np.array([commands[first:last, -1].sum() * period for first, last in edges])
    latest_longest = len(asked) - 1 - asked[::-1].argmax()
    start, end = edges[latest_longest] * period + delay
    during = np.interp(np.linspace(start, end + _TURN_SETTLING, 20), times, heading)
    return float(np.abs(during - during[0]).max() / asked.max())


def _first_models(profiles: Profiles, fit: AxisFit, results: list[Result]) -> Profiles:
    """Return profiles that copy the clearest axis to all, for robots that obeyed along it."""
    models = Profiles(profiles.table.copy(), profiles.errors)
    rows = np.arange(len(results))
    axis = fit.signal_to_noise.argmax(1)
    effect = fit.input_gain[rows, :, axis]
    along = effect[rows, axis]
    obeyed = (fit.signal_to_noise[rows, axis] > SIGNIFICANT) & (along > 0.9 * lengths(effect))
    for row, result in enumerate(results):
        if any(each.fatal and each.cause is not Cause.NO_MOTION for each in result.findings):
            obeyed[row] = False
    models["input_gain"][:, :-1] = along[:, None]
    models["damping"][:] = 0  # to count on no drag is safe
    models.table[~obeyed] = 0
    return models


def _coarse_poses_text(interval: float, scatter: float) -> str:
    errors = f", and scatter by {100 * scatter:.1f} cm" if scatter > _FINE_METRES else ""
    return (
        f"'s poses come at {1 / interval:.2g} Hz{errors}. Calibration moves it further, and "
        "learning may take longer"
    )


def _fitted(kind: Kind, recording: Recording, axis: int, record: Record, rows: Array) -> AxisFit:
    """Fit some ``rows`` of the record. ``axis`` is the command whose stairs apply."""
    stairs = np.outer(recording.pulses.tops[recording.rows, axis], np.abs(recording.pulses.stairs))
    levels = np.column_stack([np.abs(record.commands).max((1, 2)), stairs])
    # A robot whose clock is behind seems to respond early, by as much as its poses seem old.
    earliest = np.where(np.abs(recording.least_age) > _USUAL_AGE, -recording.least_age, 0)
    parts = (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))
    return _joined([kind.fit(record.of(some), earliest[some], levels[some]) for some in parts])


def _joined(fits: list[AxisFit], order: Array | slice = slice(None)) -> AxisFit:
    """Return the fits of several sets of robots as one, with its rows in this ``order``."""
    arrays = {name: np.concatenate([getattr(fit, name) for fit in fits]) for name in vars(fits[0])}
    return AxisFit(**{name: values[order] for name, values in arrays.items()})


def _by_coarseness(fitted: Fitter, record: Record, coarse: Array) -> AxisFit:
    """Fit every robot, with a simpler model for those with ``coarse`` poses."""
    parts = {flag: np.flatnonzero(coarse == flag) for flag in np.unique(coarse).tolist()}
    fits = [fitted(replace(record, coarse=flag), rows) for flag, rows in parts.items()]
    return _joined(fits, np.argsort(np.concatenate([*parts.values()])))


def _replaced(fit: AxisFit, rows: Array, other: AxisFit, chosen: Array | slice) -> AxisFit:
    """Return the fit, with its ``rows`` taken from the ``chosen`` rows of another."""
    arrays = {name: each.copy() for name, each in vars(fit).items()}
    for name, each in vars(other).items():
        arrays[name][rows] = each[chosen]
    return AxisFit(**arrays)


def _detect_forwards_only(
    fitted: Fitter, record: Record, fit: AxisFit
) -> tuple[Record, AxisFit, Array]:
    """Find the robots that fit far better if their reverse commands count as zero.

    Returns the record and the fit with that change, and the mask of those robots.
    """
    forwards = (_misfit(record, fit) > SPOILED) & (record.commands < 0).any((1, 2))
    rows = np.flatnonzero(forwards)
    if len(rows):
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
    """Refit ``rows`` by generalised least squares. Return the fit and their errors' models."""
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
    """Return the share of each robot's motion that neither the fit nor noise explains."""
    noise = fit.noise / np.sqrt(np.maximum(record.weights.mean(1), 1))
    return np.sqrt((noise**2 - _jitter(record) ** 2).clip(0)) / np.maximum(fit.reach, 1e-9)


def _jitter(record: Record) -> Array:
    """Return each robot's white noise, from second differences, where smooth motion is small."""
    jitter = np.zeros(len(record.positions))
    for row, weights in enumerate(record.weights):
        positions = record.positions[row, weights > 0, 0]
        if len(positions) > 2:
            jitter[row] = np.median(np.abs(np.diff(positions, 2)))
    return jitter


def _binned(poses: Readings, count: int, width: float) -> tuple[Array, Array, Array]:
    """Average the poses over bins of ``width`` seconds. An empty bin repeats the one before it.

    Returns the mean times ``(R, S)``, the mean poses, and the number of readings in each bin.
    """
    bins = ((poses.stamps - poses.stamps.min()) / width + 1e-6).astype(int)
    at = (poses.agents, bins)
    values = np.column_stack([poses.values, poses.stamps])
    heading = poses.values[:, HEADING]
    sums = np.zeros((count, bins.max() + 1, values.shape[1]))
    weights = np.zeros((count, bins.max() + 1))
    base_heading = np.zeros_like(weights)
    base_heading[at] = heading  # headings are averaged around one of their own
    values[:, HEADING] = wrapped(heading - base_heading[at])
    np.add.at(sums, at, values)
    np.add.at(weights, at, 1)
    means = sums / np.maximum(weights, 1)[..., None]
    means[..., HEADING] += base_heading
    filled = weights > 0
    last_filled = np.maximum.accumulate(np.where(filled, np.arange(weights.shape[1]), 0), axis=1)
    first_filled = filled.argmax(1)[:, None]
    means = means[np.arange(count)[:, None], np.maximum(last_filled, first_filled)]
    means[..., HEADING] = np.unwrap(means[..., HEADING])
    return means[..., -1], means[..., :-1], weights
