"""A kind of robot on its own, with no fleet around it."""

import numpy as np

from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.robots.profiles import UNLIMITED, Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Gaps


def kind_of(words, **fields):
    """The kind that ``words`` choose, calibrated with the same ``fields`` on every axis."""
    setup = resolve(load_scenario(words.split("  ")))
    profiles = Profiles.unknown(setup.problem.N, setup.dimensions)
    for name, value in ({"rate": UNLIMITED} | fields).items():
        profiles[name][:] = value
    (kind,) = setup.kinds(profiles=profiles)
    return kind


def situation(kind, x=None, heading=0.0):
    count, d = kind.applied.shape
    x, everyone = np.zeros((count, 2 * d)) if x is None else x, np.ones(count, bool)
    flags, calm = (Mode.TRACK, True, True, *[everyone] * 3), np.zeros((count, d + 1))
    return Situation(
        *flags,
        x,
        x,
        np.full(count, heading),
        calm[:, :d],
        calm,
        ~everyone,
        ~everyone,
        calm[:, 0],
        calm[:, 0],
        None,
        None,
    )


def commanded(kind, u, x=None, heading=0.0, steered=True):
    """The first robot's command for the input ``u``, with nothing in its way."""
    seen = situation(kind, x, heading)
    allowed, _ = kind.constraints(Gaps.joined([], kind.spec.dimensions), seen)
    bend = np.zeros(1) if steered else None
    return kind.command(Wanted(np.array([u], float), ~seen.healthy, bend=bend), seen, allowed)[0]
