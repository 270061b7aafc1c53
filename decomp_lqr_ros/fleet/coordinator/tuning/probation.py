"""Judges whether the calibration that was saved with a gain describes the present robots."""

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
    axes = np.s_[:, :-1]  # the last column is the turn's
    ratios = [
        measured[name][axes] / saved[name][axes].clip(1e-9) for name in ("input_gain", "damping")
    ]
    close = (np.abs(np.log(np.clip(ratios, 1e-9, None))) < np.log(_ALIKE)).all()
    return bool(close and (measured["delay"] < saved["delay"] + _JITTER).all())


class Probation:
    """The time in which saved profiles are used on robots that have not been measured.

    ``unproven`` marks the robots that have not yet moved far enough to confirm their profiles.
    """

    def __init__(self, count: int) -> None:
        self.unproven = np.zeros(count, bool)
        self._alarms = 0

    def begin(self) -> None:
        """The saved profiles are put to use, and no robot has shown anything yet."""
        self.unproven[:] = True

    def note(self, travelled: Array, time: float) -> None:
        """Take in the metres that each robot has ``travelled`` by the run's ``time``."""
        self.unproven &= (travelled < _PROVEN) | (time < _TRIAL)

    def contradicted_by(self, finding: Finding) -> bool:
        """Whether wrong profiles, and not a sensor, are the likely cause of a ``finding``."""
        if finding.cause in (Cause.JUMPED, Cause.IMPOSSIBLE):  # no model makes a pose jump
            return False
        return finding.cause in SENSOR_FAULTS and bool(self.unproven[finding.robot] or self._alarms)

    def fails_on_mismatch(self) -> bool:
        """Count a model mismatch, and return whether it calls for a new calibration.

        The first mismatch among proven robots may be a load, which needs only probing.
        """
        self._alarms += 1
        return self._alarms > 1 or bool(self.unproven.any())
