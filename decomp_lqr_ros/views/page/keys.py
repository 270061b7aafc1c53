"""The keys that drive the formation. The camera has W, A, S, D and the arrows."""

from collections.abc import Callable
from typing import Any

import viser

Direction = tuple[float, float, float]
"""Forwards, to the left and anticlockwise, as shares of the usual speeds."""

_KEYS: tuple[tuple[str, str, bool, Direction], ...] = (
    ("Forwards", "I", False, (1, 0, 0)),
    ("Backwards", "K", False, (-1, 0, 0)),
    ("Turn left", "J", False, (0, 0, 1)),
    ("Turn right", "L", False, (0, 0, -1)),
    ("Left", "J", True, (0, 1, 0)),
    ("Right", "L", True, (0, -1, 0)),
)
_HINT = "Hold I or K to drive, J or L to turn, and Shift with J or L to go sideways."


def add_keys(gui: viser.GuiApi, drive: Callable[[Direction], None]) -> None:
    """Call ``drive`` for each stroke of a key. A held one repeats."""
    for label, key, shifted, direction in _KEYS:
        hotkey: Any = key
        command = gui.add_command(label, hotkey=hotkey, modifier="shift" if shifted else None)
        command.on_trigger(lambda _, direction=direction: drive(direction))
    gui.add_html(f'<div style="padding:0 .75em .5em; font-size:.8em">{_HINT}</div>')
