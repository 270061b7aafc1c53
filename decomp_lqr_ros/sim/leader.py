"""A simulated leader: a differential drive that is driven as ``plant.leader`` says."""

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING, apart
from decomp_lqr_ros.estimation.reports import padded_reports
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import origins_of, pose_from


class SimulatedLeader:
    """The leader's true motion, and its reports.

    Attributes:
        place: Its true x, y, z and heading.
        error: An offset ``(4,)`` that is added to its reports.
        silent: Set this to stop its reports.
    """

    def __init__(self, scenario: Scenario, name: str) -> None:
        self._scenario = scenario
        d = scenario.dimensions
        self.place = pose_from(scenario.robots.start(name) or (0, 0), d)
        self._origin = origins_of(scenario.robots, [name], d)[0]
        self._twist = np.zeros(2)
        self._rng = np.random.default_rng([scenario.seed, 13])
        self.silent = False
        self.error = np.zeros(4)

    def advance(self, time: float, seconds: float) -> None:
        """Drive on for ``seconds`` from ``time``, within the plant's rate limits."""
        plant = self._scenario.plant
        due = (entry for entry in plant.leader if entry["time"] <= time)
        entry = max(due, key=lambda entry: entry["time"], default={})
        most = np.multiply(plant.acceleration, seconds)
        before = self._twist.copy()
        target = np.array([entry.get("speed", 0), entry.get("turn", 0)])
        self._twist += (target - before).clip(-most, most)
        metres, turn = (before + self._twist) * seconds / 2
        self.place += np.append(metres * facing(self.place[HEADING] + turn / 2, 3), turn)

    def sense(self, now: float) -> Readings:
        """Return its report, whose robot index is the one after the last agent's."""
        noise = self._rng.normal(0, self._scenario.plant.noise[0], 4)
        offset = apart(self.place + self.error, self._origin) + noise
        position = turned(offset[:3], -self._origin[HEADING])
        quaternion = [0, 0, np.sin(offset[HEADING] / 2), np.cos(offset[HEADING] / 2)]
        numbers = np.array([[*position, *quaternion]])
        report = Readings(
            np.array([self._scenario.count]), np.array([now]), padded_reports(numbers)
        )
        return report.where(np.array([not self.silent]))
