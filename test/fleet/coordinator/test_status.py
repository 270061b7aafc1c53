"""The status counts every robot, and claims nothing that it has not heard."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from flights import Flight


def test_a_fleet_whose_robots_are_all_lost_says_so_with_their_last_error():
    flight = Flight("agents:=3  rate:=20").run(12)
    flight.commands.go_to(np.array([3.0, 0, 0, 0]))
    flight.run(0.5).silent[:] = True
    last_seen = flight.positions.copy()
    status = flight.run(3).status
    assert status.phase == "lost"
    assert status.positions == pytest.approx(last_seen, abs=0.03)
    assert abs(status.error - np.sqrt(np.mean(flight.errors**2))) < status.uncertainty
    assert status.error > 0.3


def test_the_least_distance_counts_a_stopped_robot():
    flight, told = Flight("agents:=2  rate:=20  shape:=line  spacing:=1.2").run(12), []
    flight.silent[flight.positions[:, 0].argmax()] = True
    commands, true = flight.run(1).commands, []
    for _ in range(100):  # by a velocity, since the route to a goal would keep well clear
        commands.drive(np.array([0.3, 0, 0, 0]))
        told.append(flight.run(0.05).status.closest), true.append(pdist(flight.positions)[0])
    assert min(told) == pytest.approx(min(true), abs=0.02)
    assert min(true) < 0.6


def test_drones_whose_link_is_cut_in_the_air_are_not_called_landed():
    flight = Flight("agents:=2  dimensions:=3  altitude:=1  rate:=20  robots.command:=twist").run(4)
    coordinator = flight.coordinator
    coordinator.commands.land()
    for now in flight.now + 0.05 * np.arange(1, 80):
        status = coordinator.step(now, []).status
    assert status.phase == "lost"
    assert not coordinator.commands.stop().failed
