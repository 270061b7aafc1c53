"""One request to the planner at a time, on a worker that suits its size."""

from concurrent.futures import BrokenExecutor
from dataclasses import dataclass

from decomp_lqr_ros.fleet.coordinator.guidance.goal_manager import Task
from decomp_lqr_ros.fleet.coordinator.guidance.hazards import Hazards
from decomp_lqr_ros.fleet.coordinator.guidance.planning.planner import plan
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Refusal, Request
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.jobs import Immediate, Job, Worker

_FEW = 16  # robots whose plan in the open is made sooner than it is sent to another process
_LONGEST_EXPECTED = 1.0  # s that the reference goes on for while a plan is made


def needs_process(robots: int, world: World) -> bool:
    """Whether a plan for so many ``robots`` would hold up the control thread's interpreter."""
    return robots > _FEW or bool(len(world.walls.points))


@dataclass(frozen=True, eq=False)
class PlanQuery:
    """A ``request`` to the planner for a ``task``, made at the run's ``time`` among ``hazards``."""

    task: Task
    request: Request
    hazards: Hazards
    time: float


class PlanningJob:
    """Runs the planner off the control thread.

    Attributes:
        query: The query that the planner is working on, if any.
        seconds: How long the last query took.
    """

    def __init__(self, thread: Worker, process: Worker, period: float) -> None:
        self.query: PlanQuery | None = None
        self.seconds = 0.0
        self._thread = thread
        self._process = process
        self._period = period
        self._job: Job[Plan | Refusal] = Job()

    @property
    def expected_seconds(self) -> float:
        """How long the next plan may be expected to take."""
        return min(self.seconds + 2 * self._period, _LONGEST_EXPECTED)

    def submit(self, query: PlanQuery) -> None:
        """Have a plan made. A step reference needs no time, and its cost is metered from now."""
        request = query.request
        if request.step:
            worker: Worker = Immediate()
        elif needs_process(len(request.active), request.world):
            worker = self._process
        else:
            worker = self._thread
        self.query = query
        self._job.start(worker, plan, request)

    def answer(self, time: float) -> tuple[PlanQuery, Plan | Refusal] | None:
        """The query and the planner's answer, once, when that is ready at the run's ``time``."""
        query = self.query
        try:
            answer = self._job.take()
        except BrokenExecutor:
            answer = Refusal("the planner's process has died", permanent=False)
        if query is None or answer is None:
            return None
        self.query = None
        self.seconds = time - query.time
        return query, answer

    def cancel(self) -> None:
        """Drop the query, so that its answer is never used."""
        self.query = None
        self._job.cancel()
