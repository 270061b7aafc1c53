"""In ``simulate`` long work takes time, and setpoints lose what the wire loses."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.messages import FAR
from decomp_lqr_ros.sim.computing import SECONDS, Clock, SimulatedWorker
from decomp_lqr_ros.workload import Work, count
from flights import Flight, formed, pose

HALL = "arena:=[-3,27,-6,6]  obstacles:=[{points: [[12,-6],[12,3]]}, {points: [[12,4],[12,6]]}]"


def test_a_worker_does_one_thing_after_the_other_for_as_long_as_its_steps_take():
    clock = Clock()
    worker = SimulatedWorker(clock)
    jobs = [worker.submit(count, Work.REGRESSION, 1 / SECONDS[Work.REGRESSION]) for _ in range(2)]
    for clock.now, done in [(0.9, 0), (1.1, 1), (1.9, 1), (2.1, 2)]:
        assert sum(job.done() for job in jobs) == done


def test_the_fleet_waits_for_its_route_and_as_long_in_every_run():
    waits = []
    for _ in range(2):
        flight = formed("agents:=6  rate:=20", HALL)
        asked = flight.now
        flight.commands.go_to(pose(24))
        waits.append(flight.run(20, lambda f: f.events_of("route")).now - asked)
    assert waits[0] == waits[1]
    assert 3 * flight.setup.period < waits[0] < 20


def test_agents_get_errors_as_half_floats_and_hear_nothing_of_far_robots():
    each = "{agent_0: {start: [0, 0]}, agent_1: {start: [1, 0]}, agent_2: {start: [40, 0]}}"
    flight = Flight(f"agents:=3  robots.per_process:=1  robots.each:={each}").run(1)
    setpoint = flight.processes[0].agents.link.setpoint
    assert setpoint.errors.any()
    assert (setpoint.errors == setpoint.errors.astype(np.float16)).all()
    assert (setpoint.traffic["doubt"] == FAR).tolist() == [False, False, True]
    assert setpoint.traffic["x"][1, 0] == pytest.approx(flight.positions[1, 0], abs=0.05)
