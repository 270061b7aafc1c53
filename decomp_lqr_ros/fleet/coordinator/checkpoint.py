"""What a coordinator saves, so that a restarted one can carry on the run."""

from dataclasses import dataclass, replace

from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey
from decomp_lqr_ros.fleet.coordinator.guidance.guidance import GuidanceMemory
from decomp_lqr_ros.fleet.coordinator.schedule import ScheduleMemory
from decomp_lqr_ros.fleet.coordinator.state.tracker import TrackerMemory
from decomp_lqr_ros.fleet.coordinator.tuning.stage import TuningMemory
from decomp_lqr_ros.formation.shapes import Shape


@dataclass(frozen=True, eq=False)
class OpenCommand:
    """A journey or a change of shape that is not over, and the ``keys`` that scripts know it by."""

    text: str
    keys: tuple[str, ...]
    target: Journey | Shape


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Each part's memory, the open ``commands``, and the cost meter's totals, ``metered``.

    A velocity is not among the commands, so it ends with the coordinator.
    """

    tracker: TrackerMemory
    tuning: TuningMemory
    guidance: GuidanceMemory
    commands: tuple[OpenCommand, ...]
    stopped: bool
    schedule: ScheduleMemory
    metered: list[float] | None

    def at_rest(self, same_robots: bool = True) -> "Checkpoint":
        """This checkpoint with nothing under way, for a run that is carried on after a reboot.

        Simulated robots are not the ``same_robots``, since they begin again at their starts.
        """
        tracks = self.tracker.tracks if same_robots else None
        return replace(
            self,
            tracker=replace(self.tracker, origin=None, tracks=tracks),
            tuning=replace(self.tuning, learning=self.tuning.learning and not self.tuning.gain),
            guidance=replace(self.guidance, formed=self.guidance.formed or bool(self.tuning.gain)),
            commands=(),
        )
