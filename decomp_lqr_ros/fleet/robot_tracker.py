"""From robots' reports to their tracks: sources → frame tracker → filter → tests → health.

Agents track their members with it, and the coordinator any leader.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.estimator import Conditions, Estimator
from decomp_lqr_ros.estimation.filter import FILTERED, Estimate
from decomp_lqr_ros.estimation.frame_tracker import FrameTracker
from decomp_lqr_ros.estimation.frames import HEADING, PLACE, SHIFT, apart, measurements
from decomp_lqr_ros.estimation.health import Event, State
from decomp_lqr_ros.estimation.motion import P_, V_, Motion
from decomp_lqr_ros.estimation.sources import Sources, Streams
from decomp_lqr_ros.fleet.fault_reports import FaultReports
from decomp_lqr_ros.fleet.messages import NEVER_SEEN, SIGMAS, Condition, track_type
from decomp_lqr_ros.formation.transforms import facing, wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup, origins_of

_WIDEST_MARGIN = 0.5  # m; a larger one would push the others about more than it protects them
_RELOCALISING = 3.0  # s in which a localiser follows an initial pose


@dataclass(frozen=True, eq=False)
class Observed:
    """One tick's poses that show the true motion. Their ``agents`` are rows of the tracker.

    Attributes:
        poses: The robots' own poses, with the columns of ``estimation/frames.py``.
        points: The same for each robot's look-ahead point. Their shift also includes the
            corrections that only the filter has found.
    """

    poses: Readings
    points: Readings


class RobotTracker:
    """Tracks R ``robots``, each by the point ``look_ahead`` metres before its axle.

    Warnings are added to ``problems``.

    Attributes:
        sources: Sorts the reports into streams.
        frames: Puts them into the world frame.
        estimator: Filters and tests the poses, and has the robots' health.
        faults: The messages for the present faults.
        watched: ``(R,)`` mask of the robots whose poses are tested.
        commanded: ``(R,)`` mask of the robots whose motion must follow the inputs.
        shift: ``(R, dimensions + 1)`` sums of the frames' corrections that the filter has followed,
            in m and rad.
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
        names = [setup.names_with_leader[robot] for robot in robots]
        odometry = np.array([setup.robots.of(name).state == "odometry" for name in names])
        origins = origins_of(setup.robots, names, setup.dimensions)
        self.sources = Sources(names, odometry, problems)
        self.frames = FrameTracker(names, origins, setup.robots.twist_frame, problems)
        self.estimator = Estimator(motion, setup.period)
        self.faults = FaultReports(setup, robots, self.estimator)
        self.watched = np.zeros(count, bool)
        self.commanded = np.ones(count, bool)
        self._calibrated_wander = np.zeros(count)
        self.shift = np.zeros((count, setup.dimensions + 1))
        self._setup = setup
        self._robots = robots
        self._look_ahead = look_ahead
        self._axes = [*range(setup.dimensions), HEADING]
        self._now = 0.0
        # Initial poses that only a localiser can follow, and until when it may do so.
        self._initial_poses = np.full((count, 4), np.nan)
        self._initial_poses_until = np.full(count, -np.inf)

    @property
    def heard(self) -> Array:
        """The mask ``(R,)`` of the robots that have reported lately."""
        return self.sources.intake.is_reporting(self._now)

    @property
    def report_interval(self) -> Array:
        """The usual seconds ``(R,)`` between each robot's reports, or 0 until two have come."""
        return self.sources.intake.interval

    @property
    def scatter(self) -> Array:
        """The standard deviation ``(R,)`` that each localiser's errors have shown, in m."""
        return np.maximum(self.estimator.corrections.scatter, self._wander())

    @property
    def reported_heading(self) -> Array:
        """Each robot's heading ``(R,)`` by its sensor, whatever its health, in rad."""
        return self.estimator.filter.x[P_, FILTERED, :, -1]

    @property
    def motion(self) -> Motion:
        """The model that the filter predicts by."""
        return self.estimator.filter.motion

    def set_tested(self, watched: bool, commanded: Array) -> None:
        """Set the mask of ``commanded`` robots. Once they are ``watched``, all robots stay so."""
        if watched:
            self.watched[:] = True
        self.commanded = commanded

    def expect_wander(self, wander: Array) -> None:
        """Allow for slow errors of the poses with the standard deviations ``wander (R,)`` in m."""
        self._calibrated_wander = wander

    def forget_disturbance(self, axes: Array) -> None:
        """Estimate the disturbance anew on the axes in the mask ``axes (R, dimensions + 1)``."""
        self.estimator.filter.forget_disturbance(axes)

    def on_this_clock(self, rows: Array, stamps: Array) -> Array:
        """Return other sensors' ``stamps`` without their clocks' steps, or NaN during a step."""
        return self.sources.intake.on_this_clock(rows, stamps)

    def recall(self, tracks: Array) -> None:
        """Carry on from a predecessor's last ``tracks``, and test the next poses against them."""
        tracks = tracks[np.isin(tracks["robot"], self._robots) & (tracks["health"] != State.UNSEEN)]
        rows = np.searchsorted(self._robots, tracks["robot"])
        dimensions = self._setup.dimensions
        self.frames.recall(rows, tracks)
        self.estimator.corrections.scatter[rows] = tracks["scatter"]
        self.sources.intake.offset[rows] = tracks["clock_offset"]
        self.sources.carry(rows[tracks["carried"] > 0])
        no_turn = np.zeros(len(rows))
        poses = np.column_stack([tracks["x"][:, :dimensions], tracks["heading"]])
        elsewhere = np.column_stack([tracks["elsewhere"], no_turn])
        age = np.abs(self._now - tracks["stamp"])
        self.estimator.recall(rows, tracks["health"], poses, elsewhere, age)
        self.watched[rows] = True

        velocity = np.column_stack([tracks["x"][:, dimensions:], tracks["turn_rate"]])
        u = np.column_stack([tracks["u"], no_turn])
        uncommanded_seconds = age + tracks["delay"].clip(0)
        run_on = self.motion.part(rows).run_on(velocity, u, uncommanded_seconds)
        self.estimator.allow_for(rows, run_on)

    def accept(self, time: float) -> None:
        """Accept the poses that had jumped by this ``time``, unless they cannot be true."""
        acceptable = ~self.faults.impossible
        for row, alarm in self.estimator.alarms.items():
            if alarm.stamp > time:
                acceptable[row] = False
        self.estimator.apply(Event.ACCEPT, acceptable)

    def lower(self, heights: Array) -> None:
        """Subtract ``heights (R,)``, in m, from the robots' z from now on."""
        self.frames.lower(heights)
        offsets = np.zeros_like(self.shift)
        offsets[:, 2] = -heights
        self.estimator.move(np.arange(len(heights)), offsets)

    def advance(
        self, now: float, u: Array, periods: int, jump: float, turn_rate: Array | float = 0.0
    ) -> None:
        """Predict up to ``now``. The arguments are those of ``Estimator.advance``."""
        self._now = now
        if jump:
            self.sources.follow_clock(jump)
            self.frames.follow_clock(jump)
            self._initial_poses_until += jump
        if jump < 0:  # a simulator's reset puts the robots somewhere else
            self.estimator.restart(np.ones(len(u), bool))
        self.estimator.advance(
            now, u, periods, jump, conditions=self._conditions(), turn_rate=turn_rate
        )

    def listen(self, reports: Readings) -> None:
        """Note who sends ``reports``, by row, without filtering them: no frame is known yet."""
        self._apply_placements(self.sources.sort(reports, self._now, may_hand_over=False))

    def observe(self, reports: Readings, twists: Array, frames: Array | None) -> Observed:
        """Take in ``reports`` by row, and return the poses that pass every test.

        ``twists (R,)`` marks the robots whose reported velocities are used. ``frames (R, 3)`` are
        the x, y and turn by which sightings of teammates correct the frames that have no localiser.
        """
        estimator = self.estimator
        streams = self.sources.sort(reports, self._now)
        self._apply_placements(streams)
        if frames is not None:
            self._move_frames(np.unique(streams.motion.agents), frames)
        poses = self.frames.poses(streams, self._expected)
        points = Readings(poses.agents, poses.stamps, poses.values.copy())
        if self._look_ahead:
            points.values[:, :2] += self._look_ahead * facing(poses.values[:, HEADING], 2)
        found_before = estimator.corrections.found.copy()
        is_newest = self._filter_newest(points, twists)
        if self._initial_poses_until.max() > self._now:
            self._accept_relocalised(poses.where(is_newest))

        valid = (estimator.health.drives & ~estimator.health.reckoned)[poses.agents]
        # Nothing says which of a tick's earlier poses came before a correction.
        if not is_newest.all():
            valid &= is_newest | (estimator.corrections.found == found_before).all(1)[poses.agents]
        shift = points.values[:, SHIFT]
        shift[:, : found_before.shape[1]] += estimator.corrections.found[points.agents]
        return Observed(poses.where(valid), points.where(valid))

    def tracks(self, estimate: Estimate) -> Array:
        """Return the tracks at this ``estimate``, but for the fields that a kind fills in."""
        health = self.estimator.health
        heard = self.heard
        tracks = np.zeros(len(heard), track_type(self._setup.dimensions))
        tracks["robot"] = self._robots
        tracks["stamp"] = self._now
        tracks["fit"] = Condition.SILENT
        tracks["fit"][heard & health.drives] = Condition.HEALTHY
        tracks["fit"][heard & health.stopped] = Condition.FAULTY
        tracks["health"] = health.state
        tracks["x"] = _translational_state(estimate.now)
        tracks["ahead"] = _translational_state(estimate.ahead)
        tracks["heading"] = wrapped(estimate.now[P_, :, -1])
        tracks["elsewhere"] = estimate.elsewhere
        tracks["unseen"] = estimate.unseen
        tracks["share"] = self.estimator.effectiveness.share
        tracks["adrift"] = self._odometry_only()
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
        margin = np.minimum(SIGMAS * estimate.deviation, _WIDEST_MARGIN) + room
        tracks["doubt"] = np.where(health.seen, margin, NEVER_SEEN)
        return tracks

    def _conditions(self) -> Conditions:
        return Conditions(
            watched=self.watched,
            commanded=self.commanded,
            interval=self.report_interval,
            stated=self.sources.stated,
            wander=self._wander(),
        )

    def _wander(self) -> Array:
        return np.maximum(self._calibrated_wander, self.frames.scatter)

    def _odometry_only(self) -> Array:
        """Return the mask ``(R,)`` of the robots that have nothing but their odometry."""
        return self.sources.odometry & ~self.frames.framed

    def _apply_placements(self, streams: Streams) -> None:
        """Place frames at initial poses, and at the last pose where odometry takes over."""
        if len(streams.handed_over.agents):
            last_places = self.frames.places_of(streams.handed_over)
            self.frames.place(streams.handed_over.agents, last_places)
        rows = streams.initial.agents
        if not len(rows):
            return
        places = self.frames.places_of(streams.initial, np.zeros((len(rows), 4)))
        own_frame = (streams.odometric | self.frames.framed)[rows]
        self._initial_poses[rows[~own_frame]] = places[~own_frame]
        self._initial_poses_until[rows[~own_frame]] = self._now + _RELOCALISING
        self.frames.place(rows[own_frame], places[own_frame])
        placed = np.isin(range(len(self._robots)), rows[own_frame])
        self.estimator.apply(Event.INITIAL_POSE, placed)
        self.estimator.restart(placed)

    def _accept_relocalised(self, poses: Readings) -> None:
        """Accept each localiser's pose that has come to agree with a recent initial pose."""
        awaited = self._initial_poses_until[poses.agents] > self._now
        if not awaited.any():
            return
        rows = poses.agents[awaited]
        offsets = apart(poses.values[awaited, PLACE], self._initial_poses[rows])[:, self._axes]
        agreeing = rows[~jumps.is_jump(offsets, stated=self.sources.stated[rows])]
        self.estimator.apply(Event.INITIAL_POSE, np.isin(range(len(self._robots)), agreeing))

    def _move_frames(self, rows: Array, frames: Array) -> None:
        """Apply the corrections from sightings. They are the fleet's own, and no sign of faults."""
        rows = rows[self._odometry_only()[rows]]
        offsets = self.frames.move_by_sightings(rows, frames)[:, self._axes]
        moved = np.flatnonzero(jumps.is_step(offsets))
        if len(moved):
            self.estimator.move(moved, offsets[moved])
            self.shift[moved] += offsets[moved]

    def _filter_newest(self, points: Readings, twists: Array) -> Array:
        """Give the filter each robot's newest pose, and return the mask of those."""
        newest = np.full(len(twists), -1)
        order = np.arange(len(points.agents))
        newest[points.agents] = order
        rows = np.flatnonzero(newest >= 0)
        if len(rows):
            values = points.values[newest[rows]]
            shift = values[:, SHIFT][:, self._axes]
            if (shift != self.shift[rows]).any():
                self.estimator.shift(rows, shift - self.shift[rows], self.sources.stated)
                self.shift[rows] = shift
            z = measurements(values, twists[rows], self._setup.dimensions)
            self.estimator.observe(rows, points.stamps[newest[rows]], z, self._conditions())
        return newest[points.agents] == order

    def _expected(self, row: int, stamp: float) -> tuple[Array, Array]:
        """Return the filter's place ``(4,)`` of one robot's axle at ``stamp``, and its variance."""
        place = np.zeros(4)
        variance = np.zeros(4)
        place[self._axes], variance[self._axes] = self.estimator.expected(row, stamp)
        place[:2] -= self._look_ahead * facing(place[HEADING], 2)
        variance[:3] += self.scatter[row] ** 2
        return place, variance


def _translational_state(estimate: Array) -> Array:
    """Return positions and velocities ``(R, 2·dimensions)`` from states ``(3, R, axes)``."""
    return np.concatenate([estimate[P_, :, :-1], estimate[V_, :, :-1]], axis=1)
