"""Robots whose poses are in doubt: a glitch is bridged, and one that lasts stops its robot."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.agent.leeway import BRIDGED, GUST_SECONDS
from decomp_lqr_ros.fleet.findings import Cause, Finding
from decomp_lqr_ros.lqr.matrices import Array

_BETWEEN_GUSTS = 3.0  # s; a robot that is held up more often than that is blocked


@dataclass
class Suspicion:
    """Why a robot is in doubt, and ``since`` when, and since when it has ``agreed`` again.

    It is named after ``patience`` seconds.
    """

    cause: Cause
    seen: str
    since: float
    agreed: float = np.inf
    patience: float = BRIDGED


class Suspects:
    """``each`` holds the suspicions by row, and ``findings`` those that have lasted."""

    def __init__(self, members: Array, names: tuple[str, ...]) -> None:
        self._members, self._names = members, names
        self.each: dict[int, Suspicion] = {}
        self.findings: dict[int, Finding] = {}
        self._excused = np.full(len(members), -np.inf)

    @property
    def excused(self) -> Array:
        """Which robots may yet turn out to have stood in a gust."""
        waited = [row for row, each in self.each.items() if each.patience > BRIDGED]
        return self.marked(waited) & ~self.marked(self.findings)

    def excuse(self, row: int, seconds: float) -> None:
        """A living pose has stood still for ``seconds``. Until a gust would have ended, one from
        ahead cannot be told from a wall."""
        each = self.each[row]
        if abs(each.since - self._excused[row]) > _BETWEEN_GUSTS:
            each.patience += max(GUST_SECONDS - seconds, 0)
            self._excused[row] = each.since

    def press(self, frozen: Array) -> None:
        """No gust excuses the rows whose pose has turned out to be ``frozen``."""
        for row, each in self.each.items():
            if row in frozen:
                each.patience = BRIDGED

    def marked(self, rows: dict[int, Suspicion] | dict[int, Finding] | list[int]) -> Array:
        """A mask of some rows."""
        mask = np.zeros(len(self._members), bool)
        mask[list(rows)] = True
        return mask

    def rows(self, *causes: Cause) -> list[int]:
        """Those that are suspected for one of the ``causes``."""
        return [row for row, suspicion in self.each.items() if suspicion.cause in causes]

    def settle(self, robots: Array, bad: Array, now: float) -> list[int]:
        """Name the robots whose glitch lasts, and return those whose poses agree again."""
        cleared = []
        for row, each in self.each.items():
            if row not in robots:
                continue
            each.agreed = np.inf if bad[robots == row][-1] else min(each.agreed, now)
            if now - each.agreed >= (BRIDGED if row in self.findings else 0):
                cleared.append(row)
            elif now - each.since >= each.patience and row not in self.findings:
                robot, way = int(self._members[row]), "Only formation/start accepts the new pose"
                if each.cause != Cause.JUMPED:
                    way = "If it is blocked or had no power, call formation/start"
                text = f"is stopped: {each.seen}. It rejoins when its pose agrees again. {way}"
                self.findings[row] = Finding(robot, each.cause, f"{self._names[robot]} {text}")
        return cleared
