"""A simulated link, which delays messages and loses them as the scenario's ``plant`` says."""

from collections import deque
from typing import Any

import numpy as np

from decomp_lqr_ros.scenario.keys import Scenario

Queue = deque[tuple[int, Any]]
"""Messages on their way, each with the tick at which it arrives."""


class Network:
    """Whatever agents send or hear takes ``delay`` seconds. ``ticks`` counts the periods."""

    def __init__(self, scenario: Scenario) -> None:
        self._plant = scenario.plant
        self._period = 1 / scenario.rate
        self._rng = np.random.default_rng([scenario.seed, 5])
        self.delay = scenario.plant.delay
        self.ticks = 0

    def survives(self, count: int) -> np.ndarray:
        """Return the mask of those of ``count`` best-effort messages that are not lost."""
        return self._rng.random(count) >= self._plant.loss

    def send(self, queue: Queue, message: Any, reliable: bool = False) -> None:
        """Put a message in the ``queue``, unless it is lost. None overtakes another.

        A stall loses best-effort messages, and a ``reliable`` one waits for its end.
        """
        every, lasting = self._plant.stalls
        to_next = every - self.ticks * self._period % every if every else np.inf
        stalled = to_next if to_next < lasting else 0.0
        if not reliable and (self._rng.random() < self._plant.loss or stalled):
            return
        jitter = self._rng.uniform(-1, 1) * self._plant.jitter if self._plant.jitter else 0.0
        queue.append((self.ticks + round((stalled + self.delay + jitter) / self._period), message))

    def arrived(self, queue: Queue) -> list[Any]:
        """Remove the messages that are due from the ``queue``, and return them."""
        messages = []
        while queue and queue[0][0] <= self.ticks:
            messages.append(queue.popleft()[1])
        return messages
