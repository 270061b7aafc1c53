"""Makes each robot's profile of what the gentle start recorded, off the control thread."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.agent import mistakes
from decomp_lqr_ros.fleet.agent.frames import HEADING, POSITION, wrapped
from decomp_lqr_ros.fleet.findings import BAD_TWIST, Finding
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import AxisFit, Record, fit_axes
from decomp_lqr_ros.learning.velocity_loop import fit_loops
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.profiles import UNLIMITED, Profiles
from decomp_lqr_ros.scenario.setup import Setup

CLEAR = 8.0
"""Standard errors of an effect that leave no doubt, and give its direction to within 7°."""

TILTING = 1.5
"""The m/s² by which a drone's command may change on an axis, which tilts it by 9°."""

_BIN = 0.04  # s of poses that are averaged into one sample, which bounds the work
_LIKELY = 5.0  # standard errors that the best of many delays seldom reaches on noise alone
_OLD = 0.1  # s of age that a pose gets on its way in any case
_AT_ONCE = 64  # robots, which bounds the memory


@dataclass(frozen=True, eq=False)
class Recording:
    """The ``robots``' ``commands (R, K, dimensions + 1)``, and their ``poses`` by row.

    ``youngest`` is the least age at which a pose came, and ``stairs`` holds the small commands'
    shares of the top speed. A robot that is in its ``last`` round gets no other chance to move.
    """

    robots: Array
    commands: Array
    poses: Readings
    youngest: Array
    stairs: Array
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


def measure(setup: Setup, recording: Recording) -> Measurement:
    """Fit each group of axes that shares its dynamics, and look for mistakes in the set-up."""
    d, count = setup.dimensions, len(recording.robots)
    times, poses, weights = _binned(recording.poses, count, max(_BIN, setup.period))
    heading, steps = poses[..., HEADING], np.diff(poses[..., POSITION], axis=1)
    if setup.by_velocity and setup.robots.command_frame == "body":
        steps = turned(steps, -(heading[:, 1:] + heading[:, :-1]) / 2)
    travel = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    path = np.dstack([travel, heading - heading[:, :1]])
    groups = [([0], [0, 1, 2]), ([2], [3])] if setup.differential else [(list(range(d)), [0, 1, 2])]
    if setup.by_velocity and d == 3:  # a drone climbs by other means than it flies across
        groups = [([0, 1], [0, 1]), ([2], [2])]
    profiles, fits, misfit = Profiles.unknown(count, d), [], np.zeros(count)
    for inputs, outputs in groups:
        commands, adrift = recording.commands[..., inputs], not setup.by_velocity or d == 3
        record = Record(setup.period, commands, times, path[..., outputs], weights, adrift)
        fits.append(fit := _fitted(setup, recording, record, turning=inputs == [d]))
        misfit = np.maximum(misfit, _misfit(record, fit))
        own = fit.authority[:, range(len(inputs)), range(len(inputs))]
        rate = fit.rate if setup.by_velocity else np.full(count, UNLIMITED)
        rate = np.full(count, TILTING) if setup.flying else rate
        shared = np.column_stack([fit.damping, rate, fit.least, fit.delay])
        profiles.table[:, inputs, 0], profiles.table[:, inputs, 1:5] = own, shared[:, None]
        profiles["tilting"][:, inputs] = fit.tilting[:, None]
    profiles.errors[:, 0] = fits[0].errors
    if setup.differential:
        profiles.table[:, 1], profiles.errors[:, 1] = profiles.table[:, 0], fits[1].errors
    clarity = np.column_stack([fit.clarity for fit in fits])
    moved, findings = clarity.min(1) > _LIKELY, []
    delays = [np.where(fit.clarity.max(1) > _LIKELY, fit.delay, 0) for fit in fits]
    delay = np.max(delays, axis=0) + recording.youngest
    for row, robot in enumerate(recording.robots):
        seen = mistakes.Evidence(
            [fit.authority[row] for fit in fits],
            np.where(clarity[row] > CLEAR, clarity[row], 0),
            float(fits[0].delay[row]),
            float(delay[row]),
            float(fits[0].noise[row]),
            times[row, weights[row] > 0],
            poses[row, weights[row] > 0],
        )
        if found := mistakes.mistake(setup, seen, bool(recording.last[row])):
            findings.append(Finding(int(robot), found[0], f"{setup.names[robot]} {found[1]}"))
            profiles["by_pose"][row] = found[0] in BAD_TWIST
    if setup.by_velocity:  # no drive can stand behind a command that seems to act backwards
        profiles.table[(profiles["authority"] < 0).any(1)] = 0
    at_most = np.maximum(fits[0].reach * (clarity[:, 0] > CLEAR), 3 * fits[0].noise)
    reach = np.where(moved, fits[0].reach, at_most)
    return Measurement(profiles, moved, clarity.min(1), reach, delay, misfit, findings)


def _fitted(setup: Setup, recording: Recording, record: Record, turning: bool) -> AxisFit:
    levels = None
    if setup.by_velocity:
        stairs = recording.stairs * (setup.robots.max_turn_rate if turning else setup.limit)
        largest = np.abs(record.commands).max((1, 2))
        levels = np.column_stack([largest, np.tile(stairs, (len(largest), 1))])
    # A robot whose clock is behind seems to answer early, by as much as its poses seem old.
    fits, earliest = [], -recording.youngest * (np.abs(recording.youngest) > _OLD)
    if setup.flying:
        return fit_loops(record, earliest)
    for start in range(0, len(record.times), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        steps = levels if levels is None else levels[some]
        fits.append(vars(fit_axes(record.of(some), earliest[some], steps)))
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
