"""From robots' reports to their tracks: sources → frame tracker → filter → tests → health.

Agents track their members with it, and the coordinator any leader.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.estimator import Conditions, Estimator
from decomp_lqr_ros.estimation.filter import FILTERED, Estimate
from decomp_lqr_ros.estimation.frame_tracker import FrameTracker
from decomp_lqr_ros.estimation.frames import HEADING, SHIFT, apart, measurements
from decomp_lqr_ros.estimation.health import Event
from decomp_lqr_ros.estimation.motion import P_, V_, W_, Motion
from decomp_lqr_ros.estimation.sources import Sources, Streams
from decomp_lqr_ros.fleet.fault_reports import FaultReports
from decomp_lqr_ros.fleet.messages import SIGMAS, track_type
from decomp_lqr_ros.formation.transforms import facing, wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup, origins_of

_WIDEST = 0.5  # m; a larger margin would push the others about more than it protects them
_RELOCALISING = 3.0  # s in which a localiser follows an initial pose


@dataclass(frozen=True, eq=False)
class Observed:
    """One tick's ``poses`` that show the true motion, by row.

    ``points`` are the same for the point that holds the slot. Their shift also holds the
    corrections that only the filter has found.
    """

    poses: Readings
    points: Readings


class RobotTracker:
    """Tracks the ``robots``, by the point that lies ``look_ahead`` before each one's axle.

    ``faults`` has the words for what is wrong, and remarks go into ``problems``. Its owner marks
    the robots that are ``watched`` and ``commanded``, and sets their ``wander`` and ``turn_rate``,
    as in ``Conditions``. ``shift`` sums each frame's corrections that the filter has followed.
    """

    def __init__(
        self,
        setup: Setup,
        robots: Array,
        motion: Motion,
        problems: set[str],
        look_ahead: float = 0.0,
    ) -> None:
        count = len(robots)
        names = [setup.everybody[robot] for robot in robots]
        odometry = np.array([setup.robots.of(name).state == "odometry" for name in names])
        origins = origins_of(setup.robots, names, setup.dimensions)
        self.sources = Sources(names, odometry, problems)
        self.frames = FrameTracker(names, origins, setup.robots.twist_frame, problems)
        self.estimator = Estimator(motion, setup.period)
        self.faults = FaultReports(setup, robots, self.estimator)
        self.watched = np.zeros(count, bool)
        self.commanded = np.ones(count, bool)
        self.wander = np.zeros(count)
        self.turn_rate = np.zeros(count)
        self.shift = np.zeros((count, setup.dimensions + 1))
        self._setup = setup
        self._robots = robots
        self._look_ahead = look_ahead
        self._axes = [*range(setup.dimensions), HEADING]
        self._now = 0.0
        self._told = np.full((count, 4), np.nan)  # initial poses that only a localiser can follow
        self._told_until = np.full(count, -np.inf)

    @property
    def heard(self) -> Array:
        """Which robots have reported lately."""
        return self.sources.intake.heard(self._now)

    @property
    def scatter(self) -> Array:
        """The standard deviation that each localiser's errors have been seen to have."""
        return np.maximum(self.estimator.corrections.scatter, self._wander())

    def recall(self, tracks: Array) -> None:
        """Carry on from a predecessor's last ``tracks``, and test the next poses against them."""
        tracks = tracks[np.isin(tracks["robot"], self._robots) & (tracks["health"] > 0)]
        rows = np.searchsorted(self._robots, tracks["robot"])
        d = self._setup.dimensions
        self.frames.recall(rows, tracks)
        self.estimator.corrections.scatter[rows] = tracks["scatter"]
        self.sources.intake.offset[rows] = tracks["clock_offset"]
        self.sources.carry(rows[tracks["carried"] > 0])
        poses = np.column_stack([tracks["x"][:, :d], tracks["heading"]])
        elsewhere = np.pad(tracks["elsewhere"], ((0, 0), (0, 1)))
        age = np.abs(self._now - tracks["stamp"])
        self.estimator.recall(rows, tracks["health"], poses, elsewhere, age)
        self.watched[rows] = True

        velocity = np.column_stack([tracks["x"][:, d:], tracks["turn_rate"]])
        u = np.pad(tracks["u"], ((0, 0), (0, 1)))
        motion = self.estimator.filter.motion.part(rows)
        self.estimator.allow_for(rows, motion.run_on(velocity, u, age + tracks["delay"].clip(0)))

    def accept(self, time: float) -> None:
        """Believe the poses that had jumped by this ``time``, unless they cannot be true."""
        known = np.ones(len(self._robots), bool)
        known[[row for row, alarm in self.estimator.alarms.items() if alarm.stamp > time]] = False
        self.estimator.apply(Event.ACCEPT, known & ~self.faults.impossible)

    def lower(self, heights: Array) -> None:
        """Take each robot's poses to lie so much lower, from now on."""
        self.frames.lower(heights)
        offsets = np.zeros_like(self.shift)
        offsets[:, 2] = -heights
        self.estimator.move(np.arange(len(heights)), offsets)

    def advance(self, now: float, u: Array, periods: int, jump: float) -> None:
        """Move on to ``now``, by ``periods`` and a ``jump`` of the clock, after the input ``u``."""
        self._now = now
        if jump:
            self.sources.follow_clock(jump)
            self.frames.follow_clock(jump)
            self._told_until += jump
        if jump < 0:  # a simulator's reset puts the robots somewhere else
            self.estimator.restart(np.ones(len(u), bool))
        self.estimator.advance(now, u, periods, jump, self._conditions())

    def listen(self, reports: Readings) -> None:
        """Take in ``reports`` by row, only to know who is heard. Their frames are not known yet."""
        self._heed_placements(self.sources.sort(reports, self._now, may_hand_over=False))

    def observe(self, reports: Readings, twists: Array, frames: Array | None) -> Observed:
        """Take in ``reports`` by row, with the velocities of the robots marked in ``twists``.

        ``frames`` are where sightings of teammates put the frames that have no localiser.
        """
        estimator = self.estimator
        streams = self.sources.sort(reports, self._now)
        self._heed_placements(streams)
        if frames is not None:
            self._move_frames(np.unique(streams.motion.agents), frames)
        poses = self.frames.poses(streams, self._expected)
        points = Readings(poses.agents, poses.stamps, poses.values.copy())
        if self._look_ahead:
            points.values[:, :2] += self._look_ahead * facing(poses.values[:, HEADING], 2)
        found = estimator.corrections.found.copy()
        is_newest = self._filter(points, twists)
        if self._told_until.max() > self._now:
            self._heed_localised(poses.where(is_newest))

        valid = (estimator.health.drives & ~estimator.health.reckoned)[poses.agents]
        # Nothing says which of a tick's earlier poses came before a correction.
        if not is_newest.all():
            valid &= is_newest | (estimator.corrections.found == found).all(1)[poses.agents]
        shift = points.values[:, SHIFT]
        shift[:, : found.shape[1]] += estimator.corrections.found[points.agents]
        return Observed(poses.where(valid), points.where(valid))

    def tracks(self, estimate: Estimate) -> Array:
        """The tracks at the present ``estimate``, but for what only a robot's kind can say."""
        health = self.estimator.health
        heard = self.heard
        tracks = np.zeros(len(heard), track_type(self._setup.dimensions))
        tracks["robot"] = self._robots
        tracks["stamp"] = self._now
        tracks["fit"] = np.where(heard & health.stopped, -1, heard & health.drives)
        tracks["health"] = health.state
        tracks["x"] = np.concatenate(estimate.now[:W_, :, :-1], axis=1)
        tracks["ahead"] = np.concatenate(estimate.ahead[:W_, :, :-1], axis=1)
        tracks["heading"] = wrapped(estimate.now[P_, :, -1])
        tracks["elsewhere"] = estimate.elsewhere
        tracks["unseen"] = estimate.unseen
        tracks["share"] = self.estimator.effectiveness.share
        tracks["adrift"] = self._adrift()
        tracks["frame"] = self.frames.moved
        tracks["origin"] = self.frames.origins
        tracks["in_world"] = self.frames.in_world
        tracks["carried"] = self.sources.carried
        tracks["reboot_error"] = self.frames.reboot_error
        tracks["turn_rate"] = estimate.now[V_, :, -1]
        tracks["scatter"] = self.estimator.corrections.scatter
        tracks["clock_offset"] = self.sources.intake.offset
        localiser_error = np.maximum(self.scatter, self.sources.stated)
        tracks["error"] = np.hypot(localiser_error, self.frames.reboot_error)
        # A localiser's error gets a radius at most, since shapes must still fit.
        room = np.minimum(SIGMAS * tracks["error"], self._setup.radii[self._robots])
        margin = np.minimum(SIGMAS * estimate.deviation, _WIDEST) + room
        tracks["doubt"] = np.where(health.seen, margin, -1)
        return tracks

    def _conditions(self) -> Conditions:
        return Conditions(
            watched=self.watched,
            commanded=self.commanded,
            interval=self.sources.intake.interval,
            stated=self.sources.stated,
            wander=self._wander(),
            turn_rate=self.turn_rate,
        )

    def _wander(self) -> Array:
        return np.maximum(self.wander, self.frames.scatter)

    def _adrift(self) -> Array:
        """Which robots have nothing but their odometry."""
        return self.sources.odometry & ~self.frames.framed

    def _heed_placements(self, streams: Streams) -> None:
        """Put frames where a person says, or where the last pose was as odometry takes over."""
        if len(handed_over := streams.handed_over.agents):
            self.frames.place(handed_over, self.frames.places_of(streams.handed_over))
        if not len(rows := streams.initial.agents):
            return
        places = self.frames.places_of(streams.initial, np.zeros((len(rows), 4)))
        own_frame = (streams.odometric | self.frames.framed)[rows]
        self._told[rows[~own_frame]] = places[~own_frame]
        self._told_until[rows[~own_frame]] = self._now + _RELOCALISING
        self.frames.place(rows[own_frame], places[own_frame])
        placed = np.isin(range(len(self._robots)), rows[own_frame])
        self.estimator.apply(Event.INITIAL_POSE, placed)
        self.estimator.restart(placed)

    def _heed_localised(self, poses: Readings) -> None:
        """Believe a pose that has no frame of its own, if it is where a person has just said."""
        if not (told := self._told_until[poses.agents] > self._now).any():
            return
        rows = poses.agents[told]
        offsets = apart(poses.values[told, :4], self._told[rows])[:, self._axes]
        there = rows[~jumps.is_jump(offsets, stated=self.sources.stated[rows])]
        self.estimator.apply(Event.INITIAL_POSE, np.isin(range(len(self._robots)), there))

    def _move_frames(self, rows: Array, frames: Array) -> None:
        """The fleet has found these corrections itself, so they are no evidence of a fault."""
        offsets = self.frames.move_by_sightings(rows[self._adrift()[rows]], frames)[:, self._axes]
        if len(moved := np.flatnonzero(jumps.is_step(offsets))):
            self.estimator.move(moved, offsets[moved])
            self.shift[moved] += offsets[moved]

    def _filter(self, points: Readings, twists: Array) -> Array:
        """Give the filter each robot's newest pose, and return the mask of those."""
        newest = np.full(len(twists), -1)
        order = np.arange(len(points.agents))
        newest[points.agents] = order
        if len(rows := np.flatnonzero(newest >= 0)):
            values = points.values[newest[rows]]
            shift = values[:, SHIFT][:, self._axes]
            if (shift != self.shift[rows]).any():
                self.estimator.shift(rows, shift - self.shift[rows], self.sources.stated)
                self.shift[rows] = shift
            z = measurements(values, twists[rows], self._setup.dimensions)
            self.estimator.observe(rows, points.stamps[newest[rows]], z, self._conditions())
        return newest[points.agents] == order

    def _expected(self, row: int, stamp: float) -> tuple[Array, Array]:
        """A robot's place by its filter, for one whose odometry begins anew."""
        place = np.zeros(4)
        variance = np.zeros(4)
        place[self._axes], variance[self._axes] = self.estimator.expected(row, stamp)
        place[:2] -= self._look_ahead * facing(place[HEADING], 2)
        variance[:3] += self.scatter[row] ** 2
        return place, variance

    @property
    def reported_heading(self) -> Array:
        """Each robot's heading by its sensor, whatever its health."""
        return self.estimator.filter.x[P_, FILTERED, :, -1]
