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
class Question:
    """The ``request`` for a ``task``, as put at the run's ``time`` among these ``hazards``."""

    task: Task
    request: Request
    hazards: Hazards
    time: float


class PlanningJob:
    """``question`` is the one that is with the planner. ``seconds`` is how long the last took."""

    def __init__(self, thread: Worker, process: Worker, period: float) -> None:
        self.question: Question | None = None
        self.seconds = 0.0
        self._thread = thread
        self._process = process
        self._period = period
        self._job: Job[Plan | Refusal] = Job()

    @property
    def expected_seconds(self) -> float:
        """How long the next plan may be expected to take."""
        return min(self.seconds + 2 * self._period, _LONGEST_EXPECTED)

    def ask(self, question: Question) -> None:
        """Have a plan made. A step reference needs no time, and its cost is metered from now."""
        request = question.request
        if request.step:
            worker: Worker = Immediate()
        elif needs_process(len(request.active), request.world):
            worker = self._process
        else:
            worker = self._thread
        self.question = question
        self._job.start(worker, plan, request)

    def answer(self, time: float) -> tuple[Question, Plan | Refusal] | None:
        """The question and its answer, once."""
        question = self.question
        try:
            answer = self._job.take()
        except BrokenExecutor:
            answer = Refusal("the planner's process has died", lasting=False)
        if question is None or answer is None:
            return None
        self.question = None
        self.seconds = time - question.time
        return question, answer

    def cancel(self) -> None:
        """Drop the question."""
        self.question = None
        self._job.cancel()
