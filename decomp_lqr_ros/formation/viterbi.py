"""The cheapest sequence of states on a grid, by dynamic programming (Viterbi, 1967)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.workload import Work, count


def cheapest_states(
    costs: Array,
    moves: Sequence[Sequence[float]],
    first: Array | None = None,
    last: Array | None = None,
) -> Array:
    """The index ``(stages, axes)`` of a state at each stage, for the least total cost.

    ``costs (stages, ...)`` is that of being in each state. Between two stages, a move by n cells
    along an axis costs ``moves[axis][n − 1]``, and no longer move is allowed. The ``first`` and the
    ``last`` state may be given. If the last cannot be reached, the nearest to it is taken.
    """
    count(Work.STAGE, len(costs))
    totals = np.array(costs, float)
    if first is not None:
        totals[0] = np.inf
        totals[0][tuple(first)] = 0
    for stage in range(1, len(totals)):
        totals[stage] += _after_best_move(totals[stage - 1], moves)

    ending = totals[-1]
    if last is not None:
        away = np.abs(np.moveaxis(np.indices(ending.shape), 0, -1) - last).sum(-1)
        ending = np.where(np.isfinite(ending), away, np.inf)
    states = [np.array(np.unravel_index(ending.argmin(), ending.shape))]

    reach = np.array([len(each) for each in moves])
    move_costs = reduce(np.add.outer, (np.array([*each[::-1], 0, *each]) for each in moves))
    padded = np.pad(totals, [(0, 0), *zip(reach, reach, strict=True)], constant_values=np.inf)
    for before in padded[-2::-1]:
        window = tuple(map(slice, states[-1], states[-1] + move_costs.shape))
        best = (before[window] + move_costs).argmin()
        states.append(states[-1] - reach + np.unravel_index(best, move_costs.shape))
    return np.array(states[::-1])


def _after_best_move(totals: Array, moves: Sequence[Sequence[float]]) -> Array:
    """The least cost of arriving in each state. The axes' costs add, so they are taken in turn."""
    for axis, move_costs in enumerate(moves):
        before = totals.swapaxes(0, axis)
        after = before.copy()
        for cells, cost in enumerate(move_costs, 1):
            np.minimum(after[cells:], before[:-cells] + cost, out=after[cells:])
            np.minimum(after[:-cells], before[cells:] + cost, out=after[:-cells])
        totals = after.swapaxes(0, axis)
    return totals
