"""Whether a saved gain's measurements are those of these robots."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import SENSOR_FAULTS, Cause, Finding
from decomp_lqr_ros.robots.profiles import Profiles

_TRIAL = 3.0  # s in which even a delay of a second shows
_PROVEN = 0.3  # m that a robot must have come as expected, before saved profiles count as its own
_ALIKE = 1.3  # ratio within which two calibrations measure one robot
_JITTER = 0.1  # s by which they may differ in its delay


def alike(measured: Profiles, saved: Profiles) -> bool:
    """Whether each robot answers its commands as the saved one did."""
    ratios = [measured[f][:, :-1] / saved[f][:, :-1].clip(1e-9) for f in ("input_gain", "damping")]
    close = (np.abs(np.log(np.clip(ratios, 1e-9, None))) < np.log(_ALIKE)).all()
    return bool(close and (measured["delay"] < saved["delay"] + _JITTER).all())


class Probation:
    """Lasts until the robots are measured. ``unproven`` marks those that have shown too little."""

    def __init__(self, count: int) -> None:
        self.unproven = np.zeros(count, bool)
        self._alarms = 0

    def begin(self) -> None:
        """The saved profiles are put to use, and no robot has shown anything yet."""
        self.unproven[:] = True

    def note(self, travelled: Array, time: float) -> None:
        """Take in each robot's way from its start."""
        self.unproven &= (travelled < _PROVEN) | (time < _TRIAL)

    def contradicted_by(self, finding: Finding) -> bool:
        """Whether the profiles, and not a sensor, are the likely cause."""
        if finding.cause in (Cause.JUMPED, Cause.IMPOSSIBLE):  # no model makes a pose jump
            return False
        return finding.cause in SENSOR_FAULTS and bool(self.unproven[finding.robot] or self._alarms)

    def fails_on_mismatch(self) -> bool:
        """Note a mismatch. The first of a proven robot may be a load, and needs only probing."""
        self._alarms += 1
        return self._alarms > 1 or bool(self.unproven.any())
