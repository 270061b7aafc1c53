"""The keys that drive the formation. The camera has W, A, S, D and the arrows."""

import numpy as np

HINT = "Hold I or K to drive, J or L to turn, and Shift with J or L to go sideways."

_SPEED = 0.5  # m/s, unless the robots are slower
_TURN = 0.5  # rad/s, likewise
_TWISTS = {
    "i": (_SPEED, 0, 0, 0),
    "I": (_SPEED, 0, 0, 0),
    "k": (-_SPEED, 0, 0, 0),
    "K": (-_SPEED, 0, 0, 0),
    "j": (0, 0, 0, _TURN),
    "l": (0, 0, 0, -_TURN),
    "J": (0, _SPEED, 0, 0),
    "L": (0, -_SPEED, 0, 0),
}


def twist_of(held: str) -> list[float]:
    """The velocity ``(x, y, z, turn)`` for the ``held`` keys, which are capitals under Shift."""
    twists = [_TWISTS[key] for key in set(held) if key in _TWISTS]
    return list(np.reshape(twists, (-1, 4)).sum(0).tolist())
