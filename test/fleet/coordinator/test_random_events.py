"""Random events never activate an uncertified gain, and never make a stop forgotten."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest

from decomp_lqr_ros import certify
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Stage
from decomp_lqr_ros.robots.situation import Mode
from flights import Flight

DRONES = "dimensions:=3  altitude:=1  robots.command:=twist"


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
            if future.set_running_or_notify_cancel():
                future.set_result(fn(*args))


@pytest.mark.parametrize("seconds", [0, 0.5, 2, 6, 12])
@pytest.mark.parametrize("words", ["plant.spread:=0.3", "plant.reversed:=agent_0", DRONES])
def test_every_stage_can_be_stopped_and_only_a_start_ends_the_stop(words, seconds):
    flight = Flight("agents:=2  rate:=10", words).run(seconds)
    flight.commands.stop()
    for command in ("relearn", "takeoff", "forget", "cancel"):
        getattr(flight.commands, command)()
        assert flight.run(0.3).outbox.setpoint.mode in (Mode.STOP, Mode.WAIT)
    flight.commands.start()
    assert flight.run(0.3).outbox.setpoint.mode not in (Mode.STOP, Mode.WAIT)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_random_events(seed):
    rng, worker, kappas = np.random.default_rng(seed), Slow(), []
    flight = Flight(f"agents:=3  rate:=10  seed:={seed}  plant.spread:=0.3")
    setup, stopped, seen = flight.setup, False, set()

    def lead(resume):
        coordinator = flight.coordinator = Coordinator(setup, worker, worker, resume)
        hear = coordinator.tuning.hear
        coordinator.tuning.hear = lambda kappa: (kappas.append(kappa), hear(kappa))

    lead(None)
    for _ in range(500):
        event = rng.choice(
            ["stop", "start", "relearn", "robot", "late κ", "restart", ""],
            p=[0.01, 0.04, 0.005, 0.015, 0.03, 0.005, 0.895],
        )
        coordinator = flight.coordinator
        if event in ("stop", "start", "relearn"):
            getattr(coordinator.commands, event)()
            stopped = event == "stop" or (stopped and event != "start")
        elif event == "robot":
            flight.silent[2] = not flight.silent[2] and coordinator.checkpoint() is not None
        elif event == "late κ" and kappas:
            coordinator.hear(kappas[rng.integers(len(kappas))])
        elif event == "restart" and (resume := coordinator.checkpoint()):
            lead(resume)
        if rng.random() < 0.5:
            worker.finish()
        outbox = flight.step()
        tuned = outbox.status.tuned
        assert flight.coordinator.lifecycle.stopped == stopped
        assert not stopped or outbox.setpoint.mode in (Mode.STOP, Mode.WAIT)
        if (held := tuned.gain) and outbox.broadcast:
            model, problem = held.model.of(held.members), setup.problem_of(held.members)
            assert outbox.broadcast.gain is held.gain
            assert certify(
                problem, held.gain, model.A, model.B, period=0.1, delay=held.delay
            ).stable
        assert held or tuned.stage is not Stage.TRACKING
        seen.add(outbox.setpoint.mode)
    assert {Mode.MEASURE, Mode.PROBE, Mode.STOP} <= seen
