"""The goal's handle sends a goal when it is let go, and at no other time."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

from decomp_lqr_ros.views.page.goal import GoalHandle
from decomp_lqr_ros.views.page.server import Server


@pytest.mark.parametrize(
    ("phases", "connected", "count"),
    [("start update end", True, 1), ("start end", True, 0), ("start update end", False, 0)],
)
def test_neither_a_click_nor_a_lost_browser_sends_one(phases, connected, count, monkeypatch):
    server, sent = Server(0, print), []
    monkeypatch.setattr(server, "get_clients", lambda: {7: None} if connected else {})
    goal = GoalHandle(server, False, sent.append)
    goal._handle.position, goal._handle.wxyz = (2, 1, 0), (np.cos(0.25), 0, 0, np.sin(0.25))
    for phase in phases.split():
        asyncio.run(goal._dragged(SimpleNamespace(phase=phase, client_id=7)))
    server.close()
    assert sent == [pytest.approx([2, 1, 0, 0.5])] * count
