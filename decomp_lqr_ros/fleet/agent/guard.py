"""Puts a group's inputs, and the moves of its calibration, through the safety filter."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths
from decomp_lqr_ros.robots.calibration import FARTHEST_MOVE, KEPT_APART, LEAST_MOVE
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Situation, Wanted
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints, Gaps, Scene, Sight
from decomp_lqr_ros.safety.filter import gaps_in, safe_inputs
from decomp_lqr_ros.scenario.setup import Setup

_UNCHANGED = 1e-6  # of the input limit
_CALIBRATING = 2 * FARTHEST_MOVE + 0.1  # m that two robots' moves can take up between them
_FORESIGHT = 1.5  # times the top speed, from which a gap must stop a robot to be of no concern
_BY_LIMIT, _BY_FILTER = 1, 2  # what has cut an input, as a track tells it


class Guard:
    """For the robots of one kind."""

    def __init__(self, setup: Setup, kind: Kind) -> None:
        self._setup = setup
        self._kind = kind
        self._horizon = 0.0

    def reach(self, sight: float) -> float:
        """The distance within which other robots matter, if lidars see as far as ``sight``."""
        closing = 2 * STALE_SECONDS * self._setup.control.max_speed
        heeded = max(self._horizon + closing, sight, _CALIBRATING)
        return float(heeded) + self._kind.spec.safe_distance * self._kind.downwash

    def safe_inputs(
        self, wanted: Wanted, situation: Situation, tracks: Array, sight: Sight | None
    ) -> tuple[Array, Constraints]:
        """The safe inputs, and all that are allowed. This fills in the tracks' stop and cut."""
        kind = self._kind
        points, tracks["stop"] = kind.stopping(situation.ahead)
        retrying = tracks["health"] == State.RETRYING
        margin = tracks["doubt"].clip(0) + np.where(retrying, 0, lengths(tracks["elsewhere"]))
        scene = self._scene(points, margin, situation, sight, wanted.landing)
        self._horizon = scene.horizon
        gaps = gaps_in(scene)
        if retrying.any():  # such a robot is in one of two places, which may be far apart
            other = gaps_in(replace(scene, points=points + tracks["elsewhere"]))
            gaps = Gaps.joined([gaps, other.where(retrying[other.rows])], points.shape[1])
        allowed, brake = kind.constraints(gaps, situation)
        safe = safe_inputs(wanted.u, allowed, kind.limit, brake, wanted.astray)

        unfiltered = limited(wanted.u, kind.limit[:, None])
        changes = np.array([lengths(safe - unfiltered), lengths(unfiltered - wanted.u)])
        cut = np.select(changes > _UNCHANGED * kind.limit, [_BY_FILTER, _BY_LIMIT])
        tracks["cut"] = np.where(situation.fit, cut, 0)
        # A robot that is not healthy has only a guess to dodge by, so it just stops.
        return np.where(situation.fit[:, None], safe, unfiltered), allowed

    def safe_moves(
        self, moves: Array, home: Array, situation: Situation, sight: Sight | None
    ) -> Array:
        """Calibration's ``moves``, cut to the gaps around robots that set out from ``home``.

        Any robot may go a little way, or one among close neighbours could never be calibrated.
        With no model every margin is wide, so the moves' own bound stands in for those.
        """
        position = halves(situation.x)[0]
        if not (moves[:, :-1].any(1) & (lengths(position - home) > LEAST_MOVE)).any():
            return moves
        traffic = replace(situation.traffic, margin=np.zeros_like(situation.traffic.margin))
        scene = self._scene(position, np.zeros(len(home)), situation, sight, landing=False)
        scene = replace(scene, traffic=traffic, safe_distance=KEPT_APART * scene.safe_distance)
        gaps = gaps_in(scene)
        approached = dots(gaps.normals, (home - position)[gaps.rows]) > LEAST_MOVE
        return self._kind.restrained(moves, gaps.where(approached), situation)

    def _scene(
        self,
        points: Array,
        margin: Array,
        situation: Situation,
        sight: Sight | None,
        landing: Array | bool,
    ) -> Scene:
        kind = self._kind
        fast = _FORESIGHT * kind.spec.max_speed
        reaction = kind.reaction + 2 * situation.traffic.age.max(initial=0)
        return Scene(
            members=kind.spec.members,
            points=points,
            margin=margin,
            horizon=(fast * (reaction + fast / (2 * BRAKING_SHARE * kind.braking))).max(),
            traffic=situation.traffic,
            walls=situation.walls,
            safe_distance=kind.spec.safe_distance,
            wall_distance=self._setup.world.keep,
            downwash=kind.downwash,
            landing=np.broadcast_to(landing, len(points)),
            steered=situation.steered and situation.led,
            acceleration=kind.braking.max(),
            speed=self._setup.control.max_speed,
            sight=sight,
        )
