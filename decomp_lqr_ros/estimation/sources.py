"""All that the robots report, as one stream of poses in the world for each of them."""

from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.estimation.cooperative import into_world, out_of_frames
from decomp_lqr_ros.estimation.frames import PLACE, SHIFT, Expected, Frames, in_world
from decomp_lqr_ros.estimation.intake import LARGEST, STALE_SECONDS, Intake
from decomp_lqr_ros.estimation.localiser import Localiser
from decomp_lqr_ros.estimation.reports import REPORT_WIDTH, SOURCE, Source, stated_error, widened
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

_RARE = 15.0  # poses a second, below which odometry shows the motion better
_PLACED = 0.2  # m or rad, from which a move would look like a fault
_WATCHED = 0.3  # s over which that rate is judged at least


class Sources:
    """For the robots ``names``, of which some report ``odometry``, in frames at ``origins``.

    A robot whose state is a rare pose is ``carried`` by its odometry, once that is heard too.
    ``stated`` is the standard deviation that each robot last gave its position. Sightings of
    teammates have ``moved`` the frame of a robot that is adrift, by an x, a y and a turn.
    """

    def __init__(
        self,
        names: Sequence[str],
        odometry: Array,
        origins: Array,
        twist_frame: str,
        problems: set[str],
    ) -> None:
        self._odometry, self._twist_frame = odometry, twist_frame
        self.intake = Intake(names, problems)
        self.frames = Frames(names, origins, twist_frame, problems)
        self.carried, self.stated = np.zeros(len(names), bool), np.zeros(len(names))
        self._latest, self._counts = np.zeros((len(names), REPORT_WIDTH)), np.zeros(len(names))
        self._since = np.full(len(names), np.inf)
        self._localisers: dict[int, Localiser] = {}
        self.moved = np.zeros((len(names), 3))

    @property
    def adrift(self) -> Array:
        """Which robots have nothing but their odometry."""
        return self._odometry & ~self.frames.framed

    @property
    def scatter(self) -> Array:
        """The standard deviation of the position that odometry and poses together leave."""
        scatter = np.zeros(len(self.carried))
        for row, localiser in self._localisers.items():
            scatter[row] = localiser.error
        return scatter

    def take_over(self, other: "Sources", rows: Array) -> None:
        """Carry on with some of the ``other``'s robots. Every array here has a row for each."""
        for mine, theirs in (
            (self, other),
            (self.intake, other.intake),
            (self.frames, other.frames),
        ):
            for name, values in vars(theirs).items():
                if isinstance(values, np.ndarray):
                    getattr(mine, name)[:] = values[rows]
        own = enumerate(rows.tolist())
        self._localisers = {k: other._localisers[row] for k, row in own if row in other._localisers}

    def rare(self, now: float) -> Array:
        """Which robots' poses are too few to show the motion well."""
        return (now - self._since > np.maximum(_WATCHED, self._counts / _RARE)) & ~self._odometry

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped. One that jumps back may be a simulator's, at a reset."""
        self.intake.shift(seconds)
        for localiser in self._localisers.values():
            localiser.forget()
        self._since += seconds
        if seconds < 0:
            self.frames.reset()

    def poses(
        self, reports: Readings, now: float, expected: Expected, wanted: Array | None = None
    ) -> tuple[Readings, Array]:
        """The sound poses, in order, and the robots that were put somewhere else.

        ``wanted`` is how the frames should have been moved by now.
        """
        reports = Readings(reports.agents, reports.stamps, widened(reports.values))
        source, placed = reports.values[:, SOURCE], np.zeros(len(self.carried), bool)
        states = reports.where(source == Source.STATE) if source.any() else reports
        self.stated[states.agents] = stated_error(states.values)
        if not self._odometry.all():
            self._watch(states, now)
        moving = states
        if source.any() or self.carried.any():
            placed = self._side_sources(reports, now)
            carrier = np.where(self.carried[reports.agents], Source.ODOMETRY, Source.STATE)
            moving = reports.where(source == carrier)
        sound = self.intake.sound(moving, now)
        if wanted is not None:
            placed |= self._move(np.unique(sound.agents), wanted)
        poses = self.frames.poses(sound, self._odometry | self.carried, expected)
        if self.carried.any():
            self._correct(poses, states, now)
        return poses, placed

    def _move(self, rows: Array, wanted: Array) -> Array:
        """Move these robots' frames. Return those that go further than any correction."""
        placed, self.moved[~self.adrift] = np.zeros(len(wanted), bool), 0
        for row in rows[self.adrift[rows] & (wanted[rows] != self.moved[rows]).any(1)]:
            if np.isfinite(place := self.frames.latest(row)).all():
                here = complex(*place[:2])
                step = into_world(out_of_frames(here, self.moved[row]), wanted[row]) - here
                turn = wanted[row, 2] - self.moved[row, 2]
                self.frames.move(row, np.array([step.real, step.imag, 0, turn]))
                self.moved[row], placed[row] = wanted[row], np.hypot(abs(step), turn) > _PLACED
        return placed

    def _side_sources(self, reports: Readings, now: float) -> Array:
        """Take in initial poses and odometry beside the state. Return who is placed anew."""
        rows, source = reports.agents, reports.values[:, SOURCE]
        placed = np.zeros(len(self.carried), bool)
        timely = (source == Source.ODOMETRY) & (np.abs(now - reports.stamps) < STALE_SECONDS)
        for row in np.unique(rows[timely & (self.rare(now) & ~self.carried)[rows]]):
            latest = Readings(np.array([row]), np.zeros(1), self._latest[[row]])
            self.frames.place(row, self._places(latest, given=False).values[0])
            self.intake.expect(row, 1 / _RARE)
            self._localisers[row], self.carried[row] = Localiser(), True
        own_frame = (self._odometry | self.carried | self.frames.framed)[rows]
        initial = self._places(reports.where((source == Source.INITIAL) & own_frame), given=True)
        self.frames.place(initial.agents, initial.values)
        placed[initial.agents] = True
        return placed

    def _watch(self, states: Readings, now: float) -> None:
        """Keep poses, however old: a localiser may be silent at rest, with its last one latched."""
        states = states.where(np.abs(states.values).max(1) < LARGEST)
        self._latest[states.agents] = states.values
        self._counts += np.bincount(states.agents, minlength=len(self._counts))
        self._since[states.agents] = np.minimum(self._since[states.agents], now)

    def _correct(self, poses: Readings, states: Readings, now: float) -> None:
        """Move the frames of carried robots' ``poses`` towards their localisers' ``states``."""
        places = self._places(states.where(self.carried[states.agents]), given=False)
        stamps = self.intake.on_this_clock(places.agents, places.stamps).clip(max=now)
        for row, stamp, place in zip(places.agents, stamps, places.values, strict=True):
            if np.isfinite(stamp):
                self._localisers[row].hear(stamp, place)
        for row in np.unique(poses.agents[self.carried[poses.agents]]):
            own, shift = poses.where(poses.agents == row), self.frames.shift[row]
            smooth = own.values[:, PLACE] - own.values[:, SHIFT]
            if (offset := self._localisers[row].correction(own.stamps, smooth, shift)).any():
                self.frames.move(row, offset)
                self.frames.rebooted[row] = False

    def _places(self, reports: Readings, given: bool) -> Readings:
        reports = reports.where(np.abs(reports.values).max(1) < LARGEST)
        origins = self.frames.starts[reports.agents] * (not given)
        places = in_world(reports.values, origins, self._twist_frame)[:, PLACE]
        return Readings(reports.agents, reports.stamps, places)
