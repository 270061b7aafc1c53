"""Puts a group's inputs, and the moves of its calibration, through the safety filter."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.messages import Limiter
from decomp_lqr_ros.formation.transforms import limited, wrapped
from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths
from decomp_lqr_ros.perception.free_space import CREEP
from decomp_lqr_ros.robots.calibration import FARTHEST_MOVE, KEPT_APART, LEAST_MOVE
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Situation, Wanted
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints, Gaps, Scene, Sight
from decomp_lqr_ros.safety.filter import gaps_in, safe_inputs
from decomp_lqr_ros.safety.qp import nearest_safe
from decomp_lqr_ros.safety.scans import blind_gaps, depths_along
from decomp_lqr_ros.scenario.setup import Setup

_UNCHANGED = 1e-6  # share of the input limit, below which an input counts as not cut
_CALIBRATION_REACH = 2 * FARTHEST_MOVE + 0.1  # m that two robots' moves can take up between them
_HORIZON_SPEED = 1.5  # times the top speed; a gap that stops a robot from there is of no concern
_SLOWED = 0.8  # share of its input, below which a robot counts as blocked
_IN_VIEW = 0.5  # rad from the middle of its field of view, to within which a robot turns


class Guard:
    """Applies the safety filter to the R robots of one kind.

    Attributes:
        blocked_by_unknown: ``(R,)`` mask of the robots that were last kept out of space which their
            lidars do not show.
    """

    def __init__(self, setup: Setup, kind: Kind) -> None:
        self._setup = setup
        self._kind = kind
        self.blocked_by_unknown = np.zeros(len(kind.spec.members), bool)
        self._turning_to_look = np.zeros(len(kind.spec.members), bool)
        self._horizon = 0.0
        self._widest = kind.spec.radii.max() + setup.radii.max()

    def reach(self, lidar_reach: float) -> float:
        """Return the metres within which other robots matter, if lidars see ``lidar_reach`` far."""
        closing = 2 * STALE_SECONDS * self._setup.control.max_speed
        gap = max(self._horizon + closing, lidar_reach, _CALIBRATION_REACH)
        return float(gap + self._widest * self._kind.downwash)

    def safe_inputs(
        self, wanted: Wanted, situation: Situation, tracks: Array, sight: Sight | None
    ) -> tuple[Wanted, Constraints]:
        """Return ``wanted`` with safe inputs, and the constraints that those meet.

        This also fills in the fields ``stop`` and ``cut`` of the ``tracks``.
        """
        kind = self._kind
        points, tracks["stop"] = kind.stopping(situation.ahead)
        gaps = self._gaps(points, tracks, situation, sight, wanted.landing)
        saturated = limited(wanted.u, kind.limit[:, None])
        allowed, brake = kind.constraints(gaps, situation)
        safe = safe_inputs(saturated, allowed, kind.limit, brake, may_detour=wanted.off_reference)

        look = None
        self.blocked_by_unknown[:] = False
        if sight and sight.depths.min() < self._horizon:
            # Unknown space is judged along the input, so it can only be added in a second pass.
            first_pass = safe
            unknown = self._gaps_to_unknown_space(first_pass, situation, sight)
            allowed, brake = kind.constraints(Gaps.joined([gaps, unknown], dimensions=2), situation)
            safe = nearest_safe(first_pass, allowed, kind.limit, brake)
            if not wanted.probing:
                look = self._turns_to_look(first_pass, safe, situation, sight)

        # A robot that is not healthy has only a guess to dodge by, so it just stops.
        healthy = situation.healthy
        u = np.where(healthy[:, None], safe, saturated)
        negligible = _UNCHANGED * kind.limit
        tracks["cut"] = Limiter.NOTHING
        tracks["cut"][healthy & (lengths(saturated - wanted.u) > negligible)] = Limiter.SATURATION
        tracks["cut"][healthy & (lengths(safe - saturated) > negligible)] = Limiter.SAFETY_FILTER
        return replace(wanted, u=u, look=look), allowed

    def safe_moves(
        self, moves: Array, home: Array, situation: Situation, sight: Sight | None
    ) -> Array:
        """Return calibration's ``moves (R, dimensions + 1)``, cut to the gaps around the robots.

        Any robot may go a little way from its ``home (R, dimensions)``, or one among close
        neighbours could never be calibrated. With no model every margin is wide, so the moves' own
        bound stands in for the margins.
        """
        position, _ = halves(situation.x)
        translates = moves[:, :-1].any(1)
        has_left_home = lengths(position - home) > LEAST_MOVE
        if not (translates & has_left_home).any():
            return moves
        overlap = (1 - KEPT_APART) * (self._kind.spec.radii.min() + situation.traffic.radius)
        traffic = replace(situation.traffic, margin=-overlap)
        scene = self._scene(position, np.zeros(len(home)), situation, sight, landing=False)
        gaps = gaps_in(replace(scene, traffic=traffic))
        approached = dots(gaps.normals, (home - position)[gaps.rows]) > LEAST_MOVE
        return self._kind.restrained(moves, gaps.where(approached), situation)

    def _gaps(
        self,
        points: Array,
        tracks: Array,
        situation: Situation,
        sight: Sight | None,
        landing: Array | bool,
    ) -> Gaps:
        """Return the gaps of all barriers for robots at ``points``, and renew the horizon.

        A robot whose sensor and dead reckoning disagree has the distance between them added to its
        margin. One that is retrying must still be able to drive, so it gets gaps in both places
        instead.
        """
        retrying = tracks["health"] == State.RETRYING.value
        disagreement = np.where(retrying, 0, lengths(tracks["elsewhere"]))
        margin = np.maximum(tracks["doubt"], 0) + disagreement
        scene = self._scene(points, margin, situation, sight, landing)
        self._horizon = scene.horizon
        gaps = gaps_in(scene)
        if not retrying.any():
            return gaps
        elsewhere = gaps_in(replace(scene, points=points + tracks["elsewhere"]))
        return Gaps.joined([gaps, elsewhere.where(retrying[elsewhere.rows])], points.shape[1])

    def _gaps_to_unknown_space(self, u: Array, situation: Situation, sight: Sight) -> Gaps:
        """Return the gaps along each robot's input and velocity, and along any fixed wheels."""
        _, velocity = halves(situation.ahead)
        directions = [u @ [1, 1j], velocity @ [1, 1j]]
        if self._kind.turns_round:
            ahead = np.exp(1j * situation.heading)
            directions += [ahead, -ahead]
        return blind_gaps(sight, np.array(directions), self._horizon)

    def _turns_to_look(
        self, first_pass: Array, safe: Array, situation: Situation, sight: Sight
    ) -> Array:
        """Return the turns ``(R,)`` that bring each robot's direction of travel into view, in rad.

        They are NaN but for robots that unknown space has blocked. ``first_pass`` and ``safe`` are
        the inputs before and after the constraints of unknown space.
        """
        rows = sight.rows
        direction = first_pass[rows] @ [1, 1j]
        steered = (
            (situation.healthy & situation.active)[rows] & (direction != 0) & situation.steered
        )
        unwatched = depths_along(sight, direction) <= CREEP
        slowed = lengths(safe[rows]) < _SLOWED * np.abs(direction)
        blocked = steered & unwatched & slowed
        turn = wrapped(np.angle(direction) - situation.heading[rows] - sight.facing)
        still_turning = self._turning_to_look[rows] & steered & (np.abs(turn) > _IN_VIEW)
        self.blocked_by_unknown[rows] = blocked
        self._turning_to_look[rows] = blocked | still_turning
        turns = np.full(len(safe), np.nan)
        turns[rows] = np.where(self._turning_to_look[rows], turn, np.nan)
        return turns

    def _scene(
        self,
        points: Array,
        margin: Array,
        situation: Situation,
        sight: Sight | None,
        landing: Array | bool,
    ) -> Scene:
        kind = self._kind
        fast = _HORIZON_SPEED * kind.spec.max_speed
        reaction = kind.reaction + 2 * situation.traffic.age.max(initial=0)
        stopping_distance = fast * (reaction + fast / (2 * BRAKING_SHARE * kind.braking))
        return Scene(
            members=kind.spec.members,
            points=points,
            margin=margin,
            horizon=stopping_distance.max(),
            traffic=situation.traffic,
            walls=situation.walls,
            radii=kind.spec.radii,
            downwash=kind.downwash,
            landing=np.full(len(points), landing),
            steered=situation.steered and situation.hears_coordinator,
            acceleration=kind.braking.max(),
            speed=self._setup.control.max_speed,
            sight=sight,
        )
