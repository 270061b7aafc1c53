"""Puts a group's inputs, and the moves of its calibration, through the safety filter."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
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

_UNCHANGED = 1e-6  # of the input limit
_CALIBRATING = 2 * FARTHEST_MOVE + 0.1  # m that two robots' moves can take up between them
_FORESIGHT = 1.5  # times the top speed, from which a gap must stop a robot to be of no concern
_SLOWED = 0.8  # of its input, below which a robot is held up
_IN_VIEW = 0.5  # rad from the middle of its view, to which a robot turns
_BY_LIMIT, _BY_FILTER = 1, 2  # what has cut an input, as a track tells it


class Guard:
    """For the robots of one kind. Those that are ``held`` were last kept out of unknown space."""

    def __init__(self, setup: Setup, kind: Kind) -> None:
        self._setup = setup
        self._kind = kind
        self.held = np.zeros(len(kind.spec.members), bool)
        self._looking = np.zeros(len(kind.spec.members), bool)
        self._horizon = 0.0
        self._widest = kind.spec.radii.max() + setup.radii.max()

    def reach(self, sight: float) -> float:
        """The distance within which other robots matter, if lidars see as far as ``sight``."""
        closing = 2 * STALE_SECONDS * self._setup.control.max_speed
        heeded = max(self._horizon + closing, sight, _CALIBRATING)
        return float(heeded + self._widest * self._kind.downwash)

    def safe_inputs(
        self, wanted: Wanted, situation: Situation, tracks: Array, sight: Sight | None
    ) -> tuple[Wanted, Constraints]:
        """What is wanted and safe, and all that is allowed. This fills in tracks' stop and cut."""
        kind = self._kind
        points, tracks["stop"] = kind.stopping(situation.ahead)
        retrying = tracks["health"] == State.RETRYING.value
        margin = np.maximum(tracks["doubt"], 0) + ~retrying * lengths(tracks["elsewhere"])
        scene = self._scene(points, margin, situation, sight, wanted.landing)
        self._horizon = scene.horizon
        gaps = gaps_in(scene)
        if retrying.any():  # such a robot is in one of two places, which may be far apart
            other = gaps_in(replace(scene, points=points + tracks["elsewhere"]))
            gaps = Gaps.joined([gaps, other.where(retrying[other.rows])], points.shape[1])
        unfiltered = limited(wanted.u, kind.limit[:, None])
        allowed, brake = kind.constraints(gaps, situation)
        safe = safe_inputs(unfiltered, allowed, kind.limit, brake, wanted.astray)
        look = None
        self.held = np.zeros_like(self.held)
        if sight and sight.depths.min() < scene.horizon:
            unbounded = safe
            gaps = Gaps.joined([gaps, self._unknown_space(unbounded, situation, sight)], 2)
            allowed, brake = kind.constraints(gaps, situation)
            safe = nearest_safe(unbounded, allowed, kind.limit, brake)
            look = None if wanted.probing else self._look(unbounded, safe, situation, sight)

        changes = lengths(np.array([safe - unfiltered, unfiltered - wanted.u]))
        by_filter, by_limit = (changes > _UNCHANGED * kind.limit) & situation.fit
        tracks["cut"] = np.maximum(_BY_FILTER * by_filter, _BY_LIMIT * by_limit)
        # A robot that is not healthy has only a guess to dodge by, so it just stops.
        u = np.where(situation.fit[:, None], safe, unfiltered)
        return replace(wanted, u=u, look=look), allowed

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
        traffic = situation.traffic
        overlap = (1 - KEPT_APART) * (self._kind.spec.radii.min() + traffic.radius)
        traffic = replace(traffic, margin=-overlap)
        scene = self._scene(position, np.zeros(len(home)), situation, sight, landing=False)
        gaps = gaps_in(replace(scene, traffic=traffic))
        approached = dots(gaps.normals, (home - position)[gaps.rows]) > LEAST_MOVE
        return self._kind.restrained(moves, gaps.where(approached), situation)

    def _unknown_space(self, u: Array, situation: Situation, sight: Sight) -> Gaps:
        """The gaps along each robot's input and velocity, and along its wheels if it has two."""
        ways = [u @ [1, 1j], halves(situation.ahead)[1] @ [1, 1j]]
        if self._kind.turns_round:
            ahead = np.exp(1j * situation.heading)
            ways += [ahead, -ahead]
        return blind_gaps(sight, np.array(ways), self._horizon)

    def _look(self, unbounded: Array, safe: Array, situation: Situation, sight: Sight) -> Array:
        """The turns that bring the way into view, for robots that unknown space holds up."""
        rows = sight.rows
        way = unbounded[rows] @ [1, 1j]
        steered = (situation.fit & situation.active)[rows] & (way != 0) & situation.steered
        unwatched = depths_along(sight, way) <= CREEP
        slowed = lengths(safe[rows]) < _SLOWED * np.abs(way)
        self.held[rows] = steered & unwatched & slowed
        turn = wrapped(np.angle(way) - situation.heading[rows] - sight.facing)
        goes_on = self._looking[rows] & steered & (np.abs(turn) > _IN_VIEW)
        self._looking[rows] = self.held[rows] | goes_on
        turns = np.full(len(safe), np.nan)
        turns[rows] = np.where(self._looking[rows], turn, np.nan)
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
        fast = _FORESIGHT * kind.spec.max_speed
        reaction = kind.reaction + 2 * situation.traffic.age.max(initial=0)
        return Scene(
            members=kind.spec.members,
            points=points,
            margin=margin,
            horizon=(fast * (reaction + fast / (2 * BRAKING_SHARE * kind.braking))).max(),
            traffic=situation.traffic,
            walls=situation.walls,
            radii=kind.spec.radii,
            downwash=kind.downwash,
            landing=np.zeros(len(points), bool) | landing,
            steered=situation.steered and situation.led,
            acceleration=kind.braking.max(),
            speed=self._setup.control.max_speed,
            sight=sight,
        )
