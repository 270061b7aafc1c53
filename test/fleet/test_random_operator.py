"""A random operator breaks no promise. ``decomp-lqr bench operators`` runs a thousand seeds."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.operators import Operator

LONG = [pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 20)]


@pytest.mark.parametrize("seed", [*range(4), *LONG])
def test_no_promise_is_broken(seed):
    operator = Operator(seed).work()
    assert not operator.promises.broken, operator.story


def test_the_judge_sees_a_fleet_that_moves_with_no_command():
    operator = Operator(0)
    trial = operator.trial
    trial.run(30, lambda _: operator.promises.watch() or operator.promises.at_rest)
    assert not operator.promises.broken
    trial.coordinator.commands.go_to(np.array([3.0, 0, 0, 0]))  # which the operator never gave
    trial.run(10, lambda _: operator.promises.watch())
    assert operator.promises.broken
