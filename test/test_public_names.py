"""What a release offered is still there. Names are added to this list, and never taken out."""

import inspect
from importlib import import_module

import pytest

from decomp_lqr_ros.scenario.keys import KEYS

RELEASED = {
    "": "DecompLqrError Gain Problem Trajectory certify cost decompose learn load_gain solve",
    ".errors": (
        "DecompLqrError DecompLqrWarning InputError IllPosedError DataError TooLargeError "
        "TooFewHopsError MissingExtraError"
    ),
    ".lqr.loading": "gain_from load_gain",
    ".lqr.orthogonal": "algorithm_1",
    ".lqr.wellposed": "check_well_posed",
    ".learning.baseline": "conventional_adp",
    ".nodes.arrays": "unpack",
}
ARGUMENTS = {
    "Problem": "G1 G2 Q0 R0",
    "Trajectory": "t x u",
    "solve": "problem A B hops decomposition",
    "cost": "problem gain A B x0",
    "learn": "problem trajectory method data refine hops decomposition initial_gain",
    "certify": "problem gain A B period delay x0",
    "decompose": "problem method",
    "load_gain": "path",
}
RELEASED_KEYS = {
    "": (
        "agents dimensions graph shape spacing path schedule rate duration seed out gain "
        "report rviz host hosts namespace use_sim_time"
    ),
    "plant.": "mass drag spread noise push friction reversed changes loss delay",
    "cost.": "anchor Q0 R0 G2",
    "learning.": "method data decomposition learners refine probing timeout",
    "control.": "max_force max_speed safe_distance hops",
    "robots.": (
        "source state command drive twist_frame look_ahead max_turn_rate smoothing "
        "state_topic command_topic each per_process"
    ),
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import(module):
    if module.startswith(".nodes"):
        pytest.importorskip("std_msgs")
    found = import_module(f"decomp_lqr_ros{module}")
    assert all(callable(getattr(found, name)) for name in RELEASED[module].split())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_released_arguments_keep_their_names_and_order(name):
    taken = inspect.signature(getattr(import_module("decomp_lqr_ros"), name)).parameters
    released = ARGUMENTS[name].split()
    assert list(taken)[: len(released)] == released


def test_released_scenario_keys_remain():
    assert {
        section + key for section, keys in RELEASED_KEYS.items() for key in keys.split()
    } <= set(KEYS)
