"""Converts what earlier releases stored of the robots to today's form, as it is loaded.

A table of profiles has had 6, 7, 9, 12 and 13 fields. New fields were always appended, and zero
stands for what the release did not measure.

The first releases also divided each wheeled robot's twist by its calibrated scale s, so that a
gain's input u was a true speed. Today the input is the twist itself, u/s. A gain from then has a
table of 6 or 7 fields, or one whose field ``scaled`` is set. With S = diag(s), the same closed loop
has the gain S⁻¹K and the input matrix BS.
"""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.lqr.gain import DenseGain, Gain, ModalGain, NeighbourGain
from decomp_lqr_ros.lqr.limits import MAX_MATRIX_ENTRIES
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model, as_model
from decomp_lqr_ros.robots.profiles import FIELDS, Profiles

_FIELD_COUNTS = (6, 7, 9, 12, len(FIELDS))
_SCALED = FIELDS.index("scaled")


def migrate_gain(gain: Gain, wheeled: Array) -> Gain:
    """Return a stored gain with its K, its model and its ``drives`` in today's form.

    ``wheeled (N,)`` marks the gain's robots that take twists and do not fly. A gain whose
    ``drives`` are missing or damaged is returned as it is.

    The conversion is exact, and a factored gain becomes dense if its robots' scales differ. A gain
    that cannot become dense, being neighbour-only or too large, is converted by the mean scale.
    """
    N, m, n = gain.shape
    if gain.drives is None or gain.drives.shape not in [(N, m + 1, k) for k in _FIELD_COUNTS]:
        return gain
    scale = _input_scale(gain.drives, wheeled)
    gain = replace(gain, drives=migrate_table(gain.drives))
    if (scale == 1).all():
        return gain

    fits_in_memory = N * m * N * n <= MAX_MATRIX_ENTRIES
    if isinstance(gain, NeighbourGain):
        scale = scale.mean(0)
        gain = replace(gain, coefficients=gain.coefficients / scale[:, None], gap_bound=np.inf)
    elif isinstance(gain, ModalGain) and ((scale == scale[0]).all() or not fits_in_memory):
        scale = scale.mean(0)
        stacks = (stack / np.resize(scale, stack.shape[1])[:, None] for stack in gain.stacks)
        gain = replace(gain, stacks=tuple(stacks))
    else:
        blocks = gain.matrix().reshape(N, m, N, n) / scale[:, :, None, None]
        gain = DenseGain(
            blocks, model=gain.model, agents=gain.agents, drives=gain.drives, dt=gain.dt
        )
    model = _rescaled(gain.model, scale, N) if gain.model else None
    # A confidence set would be one of models for the old input.
    return replace(gain, model=model, evidence=None)


def migrate_model(model: Model, table: Array, wheeled: Array) -> Model:
    """Return the model of a fleet in today's form, given the ``table`` that was stored with it."""
    scale = _input_scale(table, wheeled)
    return model if (scale == 1).all() else _rescaled(model, scale, len(table))


def migrate_table(table: Array) -> Array:
    """Return a stored table of profiles with all of today's fields, and ``scaled`` cleared."""
    migrated = np.zeros((*table.shape[:-1], len(FIELDS)))
    migrated[..., : table.shape[-1]] = table
    migrated[..., _SCALED] = 0
    return migrated


def _input_scale(table: Array, wheeled: Array) -> Array:
    """Return the stored input for a twist of 1, ``(N, dimensions)``, which is 1 in today's form."""
    profiles = Profiles(migrate_table(table))
    divided = wheeled[:, None] & (profiles["input_gain"] > 0)
    if table.shape[-1] > _SCALED:
        divided &= table[..., _SCALED] != 0
    return np.where(divided, profiles.scale, 1)[:, :-1]


def _rescaled(model: Model, scale: Array, count: int) -> Model:
    """Return the model with the input matrix BS, for a ``scale`` of shape (m,) or (count, m)."""
    n, m = model.B.shape[-2:]
    return as_model(model.A, model.B * scale[..., None, :], count, n, m)
