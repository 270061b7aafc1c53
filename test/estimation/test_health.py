"""The table of health, read as a graph."""

import re
from pathlib import Path

import pytest

from decomp_lqr_ros.estimation.health import TABLE, Event, Source, State

BELIEVING = {Event.ACCEPT, Event.INITIAL_POSE, Event.AGREES, Event.KEEPS_AGREEING}


def reachable(start, events):
    found = {start}
    for _ in State:
        found |= {TABLE[state].next.get(event, state) for state in found for event in events}
    return found


def test_every_state_has_a_row_can_be_reached_and_leads_back_to_health():
    assert set(TABLE) == reachable(State.UNSEEN, Event) == set(State)
    assert all(State.HEALTHY in reachable(state, Event) for state in State)


@pytest.mark.parametrize("jumped", [State.BRIDGING_JUMP, State.JUMPED, State.JUMPED_AND_FALSE])
def test_only_accept_an_initial_pose_and_agreement_end_a_jump(jumped):
    others = reachable(jumped, set(Event) - BELIEVING)
    assert all(TABLE[state].source is Source.RECKONING for state in others)


def test_the_manual_has_a_row_for_every_state():
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    assert re.findall(r"^\| `([A-Z_]+)` \|", manual, re.MULTILINE) == [each.name for each in State]
