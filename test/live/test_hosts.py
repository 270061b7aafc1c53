"""Three hosts, played by network namespaces on a bridge that reaches nothing else."""

import os
import shutil
import subprocess

import numpy as np
import pytest

from checks import circle, farthest
from observer import wait_for

pytestmark = pytest.mark.live

SCENARIO = """
agents: 6
report: false
plant: {push: [0.3, 0.2]}
control: {hops: 2}
schedule: [{time: 10, goal: [1, 0]}]
hosts:
  a: [coordinator, learner_0, agent_0, agent_1]
  b: [learner_1, agent_2, agent_3]
  c: [agent_4, agent_5]
"""
SUBNET = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_LOCALHOST_ONLY": "0"}


def shell(command, text=None):
    subprocess.run(command.split(), input=text, text=True, check=True, capture_output=True)


class Network:
    def __init__(self):
        self.spaces = {name: f"decomp-{os.getpid()}-{name}" for name in ("switch", "a", "b", "c")}

    def build(self):
        switch = self.spaces["switch"]
        for space in self.spaces.values():
            shell(f"ip netns add {space}")
        shell(f"ip -n {switch} link add bridge0 type bridge mcast_snooping 0")
        shell(f"ip -n {switch} link set bridge0 up")
        for k, host in enumerate("abc", 1):
            space = self.spaces[host]
            shell(f"ip -n {switch} link add to-{host} type veth peer name eth0 netns {space}")
            shell(f"ip -n {switch} link set to-{host} master bridge0 up")
            shell(f"ip -n {space} address add 10.77.0.{k}/24 dev eth0")
            shell(f"ip -n {space} link set eth0 up")
            shell(f"ip -n {space} link set lo up")
            shell(f"ip -n {space} route add 224.0.0.0/4 dev eth0")
            self.lose(host, 10)

    def lose(self, host, percent):
        """Drop this share of the packets to ``host``, and at 100 those from it too."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        rules = f"""flush ruleset
            table ip faults {{
              chain in {{ type filter hook input priority 0; iifname eth0 {chance} counter drop; }}
            }}"""
        shell(f"ip netns exec {self.spaces[host]} nft -f -", rules)
        cable = "master bridge0" if chance else "nomaster"
        shell(f"ip -n {self.spaces['switch']} link set to-{host} {cable}")

    def prefix(self, host):
        # With a /dev/shm of its own, a host cannot reach the others through shared memory.
        private = 'mount -t tmpfs tmpfs /dev/shm && exec "$@"'
        return ("ip", "netns", "exec", self.spaces[host], "sh", "-c", private, "sh")

    def remove(self):
        for space in self.spaces.values():
            subprocess.run(["ip", "netns", "delete", space], capture_output=True, check=False)


@pytest.fixture
def network():
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("left out: it needs the commands ip and nft")
    network = Network()
    try:
        network.build()
    except subprocess.CalledProcessError as error:
        network.remove()
        pytest.skip(f"left out: network namespaces cannot be made here: {error.stderr.strip()}")
    yield network
    network.remove()


def logged(fleet):
    """The time of the log's newest complete sample, and the robots' positions then."""
    rows = [
        line.split(",") for line in (fleet.folder / "log.csv").read_text().split("\n")[1:-1][-300:]
    ]
    for end in range(len(rows), 5, -1):
        if len({row[0] for row in rows[end - 6 : end]}) == 1:
            return float(rows[end - 1][0]), np.array(
                [row[2:4] for row in rows[end - 6 : end]], float
            )
    return 0.0, np.full((6, 2), 1e3)


@pytest.mark.long
def test_three_hosts_hold_formation_under_loss_and_recover_from_a_partition(
    network, start, tmp_path
):
    (tmp_path / "hosts.yaml").write_text(SCENARIO)
    a, b, c = (
        start(
            f"scenario:={tmp_path}/hosts.yaml host:={host}",
            prefix=network.prefix(host),
            environment=SUBNET,
        )
        for host in "abc"
    )
    slots = circle(6) + np.array([1, 0])
    a.wait_for_output("Probing ends")
    wait_for(lambda: farthest(logged(a)[1], slots) < 0.02, "formation under loss")

    def run_time():
        return float((a.folder / "log.csv").read_text().split("\n")[-2].partition(",")[0])

    network.lose("c", 100)
    cut = run_time()
    a.wait_for_output("Lost agent_4, agent_5")
    wait_for(lambda: run_time() > cut + 5.5, "five seconds of partition")
    network.lose("c", 10)
    wait_for(lambda: logged(a)[0] > cut + 9, "samples of every robot after the partition")
    assert farthest(logged(a)[1], slots) < 0.05
    summary = a.finish()
    assert summary["gap"] < 0.0025
    assert summary["least_distance"] > 0.27
    for host in (b, c):
        host.ctrl_c()
        assert host.wait() == 0
