"""Random events never activate an uncertified gain, and never make a stop forgotten."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest

from decomp_lqr_ros import certify
from decomp_lqr_ros.fleet.coordinator import phases
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.robots.situation import Mode
from flights import Flight


class Slow(Executor):
    """Finishes each job when it pleases."""

    def __init__(self):
        self.jobs = []

    def submit(self, fn, /, *args):
        self.jobs.append((Future(), fn, args))
        return self.jobs[-1][0]

    def finish(self):
        while self.jobs:
            future, fn, args = self.jobs.pop()
            future.set_result(fn(*args))


def test_every_phase_can_be_reached_and_left_and_all_that_move_can_be_stopped():
    kinds = set(phases.Phase.__subclasses__())
    assert {kind for kind, _ in phases.TRANSITIONS} == kinds == set(phases.TRANSITIONS.values())
    stops = {phases.Stopped, phases.WaitingStopped}
    assert all(phases.TRANSITIONS[kind, phases.Trigger.STOP] in stops for kind in kinds - stops)
    held = stops | {phases.Landing}  # hovering drones may land, and stay down until asked
    assert {
        (kind.__name__, trigger.name)
        for (kind, trigger), to in phases.TRANSITIONS.items()
        if kind in held and to not in held
    } == {("Stopped", "START"), ("WaitingStopped", "START"), ("Landing", "TAKE_OFF")}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_random_events(seed):
    rng, worker, kappas = np.random.default_rng(seed), Slow(), []
    flight = Flight(f"agents:=3  rate:=10  seed:={seed}  plant.spread:=0.3")
    setup, stopped, seen = flight.setup, False, set()

    def lead(resume):
        coordinator = flight.coordinator = Coordinator(setup, worker, worker, resume)
        hear = coordinator.machine.hear
        coordinator.machine.hear = lambda kappa: (kappas.append(kappa), hear(kappa))

    lead(None)
    for _ in range(500):
        event = rng.choice(
            ["stop", "start", "relearn", "robot", "late κ", "restart", ""],
            p=[0.01, 0.04, 0.005, 0.015, 0.03, 0.005, 0.895],
        )
        coordinator = flight.coordinator
        if event in ("stop", "start", "relearn"):
            getattr(coordinator, event)()
            stopped = event == "stop" or (stopped and event != "start")
        elif event == "robot":
            flight.silent[2] = not flight.silent[2] and coordinator.checkpoint() is not None
        elif event == "late κ" and kappas:
            coordinator.hear(kappas[rng.integers(len(kappas))])
        elif event == "restart" and (resume := coordinator.checkpoint()):
            lead(resume)
        if rng.random() < 0.5:
            worker.finish()
        outbox, machine = flight.step(), flight.coordinator.machine
        assert flight.coordinator.stopped == stopped
        assert not stopped or outbox.setpoint.mode in (Mode.STOP, Mode.WAIT)
        if (held := machine.gains.active_gain) and outbox.broadcast:
            model, problem = held.model.of(held.members), setup.problem_of(held.members)
            assert outbox.broadcast.gain is held.gain
            assert certify(
                problem, held.gain, model.A, model.B, period=0.1, delay=held.delay
            ).stable
        assert held or not isinstance(machine.phase, phases.Tracking)
        seen.add(type(machine.phase))
    assert {phases.Measuring, phases.Probing, phases.Stopped} <= seen
