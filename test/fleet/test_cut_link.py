"""One robot's host is cut off while the fleet travels, and the others have to pass it."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.messages import Report, Telemetry, track_type
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.sim.simulation import AgentProcess
from flights import Flight

KINDS = [
    "plant.spread:=0.2",
    "robots.command:=twist  robots.drive:=differential",
    "robots.command:=twist  robots.drive:=holonomic",
]


class TwoHosts:
    """The first agent has a host of its own. A ``dead`` one commands nothing.

    With an ``echo`` it hears its own messages, even when it is cut off.
    """

    def __init__(self, flight):
        parts = np.split(flight.setup.everyone, [1])
        flight.processes = [AgentProcess(flight.setup, each, flight._clock) for each in parts]
        self._far_mail = flight.processes[0].mail
        self._send, flight.network.send = flight.network.send, self.send
        self._advance, flight.robots.advance = flight.robots.advance, self.advance
        self.cut = self.dead = self.echo = False

    def send(self, queue, message, reliable=False):
        from_far = isinstance(message, Telemetry) and 0 in message.tracks["robot"]
        from_far = from_far or (isinstance(message, Report) and 0 in message.members)
        to_far = queue is self._far_mail
        if not self.cut or not (from_far or to_far) or (from_far and to_far and self.echo):
            self._send(queue, message, reliable)

    def advance(self, commands, seconds):
        self._advance(np.vstack([commands[:1] * (not self.dead), commands[1:]]), seconds)


def cut_off(seed, *more):
    """The flight, and its hosts, once the robot in front has lost its link."""
    rng = np.random.default_rng(seed)
    speed, delay = rng.choice([0.5, 1.0]), rng.choice([0, 0.05, 0.1])
    words = f"control.max_speed:={speed}  plant.delay:={delay}  seed:={seed}"
    flight = Flight("agents:=4  rate:=20  spacing:=0.6", words, KINDS[seed % 3], *more)
    hosts = TwoHosts(flight)
    flight.run(60, lambda f: f.status.phase == "holding")
    x, y, *_ = flight.positions[0] - flight.positions.mean(0)
    angle = np.arctan2(y, x) + rng.uniform(-0.5, 0.5)
    commands = flight.commands
    commands.go_to(
        flight.status.guided.reference.pose + 8 * np.array([np.cos(angle), np.sin(angle), 0, 0])
    )
    flight.run(rng.uniform(4, 6))
    hosts.cut, hosts.dead = True, seed % 5 == 4
    return flight, hosts


@pytest.mark.parametrize("seed", [12, *(pytest.param(k, marks=pytest.mark.long) for k in range(5))])
def test_the_others_pass_where_it_has_truly_come_to_rest(seed):
    flight, hosts = cut_off(seed)
    start = flight.positions[0].copy()
    status = flight.run(3).status
    assert np.linalg.norm(status.positions[0] - start) < 0.15  # where it was last heard
    assert np.linalg.norm(status.positions[0] - flight.positions[0]) < status.uncertainty + 0.05
    flight.run(30, lambda f: f.status.guided.to_go == 0).run(2)
    assert flight.closest > 0.9 * flight.setup.control.safe_distance
    assert flight.errors[1:].max() < 0.08
    hosts.cut = hosts.dead = False
    flight.run(2).run(60, lambda f: f.status.phase == "holding")
    assert flight.errors.max() < 0.08
    assert flight.closest > 0.9 * flight.setup.control.safe_distance


@pytest.mark.long
@pytest.mark.parametrize("echo", [False, True])
def test_with_a_neighbour_only_gain_it_neither_coasts_on_nor_turns_back(echo):
    flight, hosts = cut_off(3, "control.hops:=2")
    hosts.echo = echo
    flight.run(flight.setup.period)  # the last setpoint was on its way already
    start, velocity = flight.positions[0].copy(), flight.robots.x[0, 2:].copy()
    seconds = (flight.run(8).positions[0] - start) @ velocity / (velocity @ velocity)
    assert 0.3 < seconds < 0.5 + 1 / 3  # until it misses the coordinator, and then is held
    assert flight.closest > 0.9 * flight.setup.control.safe_distance


@pytest.mark.parametrize("silence, stop", [(0, 0.1), (0.2, 0.5), (0.5, 1.7), (9, 1.7)])
def test_a_silent_robots_way_runs_from_where_it_was_heard_to_where_it_would_rest(silence, stop):
    track, tracks = np.zeros(1, track_type(2)), Tracks(1, 2, coasting=0.3)
    track["x"] = track["ahead"] = [0, 0, 2, 0]
    track["stop"], track["fit"] = [0.1, 0], 1
    tracks.hear(track, 0.0)
    traffic = tracks.traffic(silence, np.full(len(tracks.table), 0.15))
    assert traffic.x[0, :2] == pytest.approx([0, 0])
    assert traffic.stop[0] == pytest.approx([stop, 0])
    assert traffic.lost[0] == (silence >= 0.5)
