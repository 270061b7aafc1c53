"""The formation's cost and error, and the phase that the run is in."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.governor import Governor
from decomp_lqr_ros.fleet.health import Health
from decomp_lqr_ros.fleet.messages import Mode
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.fleet.status import Status
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array

_FORMED = 0.05  # metres


@dataclass(frozen=True)
class Monitor:
    """Reads the coordinator's parts, and changes none of them."""

    setup: Setup
    governor: Governor
    health: Health
    reference: Reference

    def status(self, time: float, mode: Mode, x: Array, forces: Array, fresh: Array) -> Status:
        """The figures of the robots that are ``fresh``."""
        d, slots = self.setup.dimensions, self.reference.slots()
        error, forces = (x - slots) * fresh[:, None], forces * fresh[:, None]
        squares = (error[:, :d] ** 2).sum(1)
        worst = float(np.sqrt(squares.max()))
        return Status(
            time,
            *self._phase(mode, fresh, worst, moving=np.abs(slots[:, d:]).max() > 1e-3),
            cost=self.setup.problem.running_cost(error, forces),
            error=float(np.sqrt(squares.sum() / max(fresh.sum(), 1))),
            worst=worst,
            closest=closest_pair(x[fresh, :d])[0],
            delay=self.health.delay,
            delivered=self.health.delivered,
            version=self.governor.version,
            positions=x[:, :d],
            slots=slots[:, :d],
            forces=forces,
            active=fresh,
        )

    def _phase(self, mode: Mode, fresh: Array, worst: float, moving: bool) -> tuple[str, str]:
        """The phase, and what there is to add about it."""
        governor, named = self.governor, self.setup.named
        if mode == Mode.WAIT:
            silent = np.flatnonzero(~(fresh if not fresh.all() else self.health.heard))
            return "waiting", f"Waiting for {named(silent)}"
        lost = "" if fresh.all() else f"Lost {named(np.flatnonzero(~fresh))}"
        if mode == Mode.STOP or governor.failure:
            return "stopped" if mode == Mode.STOP else "failed", governor.failure or lost
        if governor.training:
            return "learning", lost or governor.training.cause
        formed = worst <= _FORMED and governor.in_force
        return (
            "forming" if not formed else "moving" if moving else "holding",
            lost or governor.refusal,
        )
