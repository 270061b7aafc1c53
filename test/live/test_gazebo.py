"""Fleets in the real Gazebo, judged by its true poses."""

import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from scipy.spatial.distance import pdist

from checks import circle, farthest
from decomp_lqr_ros.gazebo.installation import IN_GAZEBO, find_gazebo
from decomp_lqr_ros.nodes.processes.plan import make_plan
from fleet_process import Fleet, script
from manual import blocks
from observer import LOCAL, wait_for

pytestmark = pytest.mark.live
NAMES, SLOW = [f"tb_{k}" for k in range(4)], 400  # s; Gazebo yields to whatever else runs
SLOTS = circle(4, 0.8)


class World:
    """``decomp-lqr gazebo``, with the true poses and Gazebo's own command."""

    def __init__(self, fleet, observer, partition, names):
        self.fleet, self.observer, self.partition, self.names = fleet, observer, partition, names
        for name in names:
            observer.listen(PoseStamped, f"{name}/ground_truth")

    def positions(self):
        heard = (self.observer.heard[f"{name}/ground_truth"] for name in self.names)
        points = (wait_for(lambda h=h: h, "true pose", SLOW)[-1].pose.position for h in heard)
        return np.array([[p.x, p.y, p.z] for p in points])

    def time(self):
        stamp = self.observer.latest(f"{self.names[0]}/ground_truth").header.stamp
        return stamp.sec + 1e-9 * stamp.nanosec

    def until(self, condition, what):
        wait_for(lambda: self.fleet.process.poll() is not None or condition(), what, SLOW)
        assert self.fleet.process.poll() is None

    def says(self, text):
        self.until(lambda: text in self.fleet.output, text)

    def forms(self, slots, within=0.05):
        self.until(lambda: farthest(self.positions()[:, :2], slots) < within, "formation")

    def control(self, request):
        found = find_gazebo()
        command = [found.gz, "service", "-s", "/world/map/control", "--timeout", "20000"]
        command += ["--reqtype", "gz.msgs.WorldControl", "--reptype", "gz.msgs.Boolean"]
        local = {"GZ_PARTITION": self.partition, "GZ_IP": "127.0.0.1"}
        subprocess.run([*command, "--req", request], env=os.environ | found.variables | local)

    def processes(self):
        """All that are left of this run, by their environment."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            try:
                if f"GZ_PARTITION={self.partition}\0".encode() in (folder / "environ").read_bytes():
                    found[int(folder.name)] = (folder / "cmdline").read_text()
            except OSError:
                continue
        return found

    def is_gone(self):
        return wait_for(lambda: not self.processes(), "end of every process")


@pytest.fixture
def gazebo(start, observer):
    def begin(words, names=NAMES):
        partition = f"test_{os.getpid()}_{observer.domain}"
        environment = LOCAL | {"GZ_PARTITION": partition, "GZ_IP": "127.0.0.1"}
        program = ("decomp_lqr_ros", "gazebo")
        fleet = start(f"gui:=false {words}", program=program, environment=environment)
        return World(fleet, observer, partition, names)

    return begin


def seconds_to_form(folder, within=0.05):
    """From the first motion until the robots truly stay on their slots."""
    lines = map(json.loads, (folder / "journal.jsonl").read_text().splitlines())
    frames = [line for line in lines if "true_positions" in line]
    off = [f["time"] for f in frames if farthest(np.array(f["true_positions"]), SLOTS) > within]
    return off[-1]


def test_burgers_form_within_fifteen_seconds_and_their_scale_is_measured_right(gazebo):
    world = gazebo("robots.scan:=false duration:=18 report:=false")
    assert wait_for(lambda: world.fleet.process.poll() is not None, "end", SLOW)
    assert world.fleet.wait() == 0
    summary = world.fleet.summary
    assert seconds_to_form(world.fleet.folder) < 15
    assert summary["robots"]["scale"] == pytest.approx([1] * 4, abs=0.05)
    assert summary["true_rms_error"] < 0.03
    assert world.is_gone()


@pytest.mark.long
def test_four_robots_with_lidars_pass_the_doorway_and_bear_a_pause_and_a_reset(gazebo, observer):
    world, times = gazebo(""), []
    starts = world.positions()
    world.says("Probing ends")
    world.forms(SLOTS)
    observer.send_goal(6.3, 0)
    world.until(lambda: world.positions()[:, 0].min() > 0, "travel")
    world.control("pause: true")
    world.until(lambda: times.append(world.time()) or times[-40:] == times[-1:] * 40, "pause")
    world.control("pause: false")
    world.forms(SLOTS + np.array([6.3, 0]))
    assert not world.fleet.warnings
    observer.send_goal(0, 0)
    world.control("reset: {all: true}")
    world.until(lambda: np.abs(world.positions() - starts).max() < 0.3, "reset")
    world.forms(SLOTS)
    summary = world.fleet.finish()
    assert summary["true_least_distance"] > 0.3
    assert "synchronise" not in world.fleet.output
    assert "is stopped" not in world.fleet.output
    assert "True formation error" in (world.fleet.folder / "report.html").read_text()
    assert world.is_gone()


@pytest.mark.long
def test_the_first_tutorials_script_ends_in_a_line_in_the_other_room(gazebo, observer):
    world = gazebo("robots.scan:=false report:=false")
    (text,) = blocks("tutorial_gazebo.md", "python")
    world.says("Probing ends")
    assert script(observer, text).communicate(timeout=SLOW)[0].startswith("holding")
    line = np.array([[6.3 + x, 0] for x in (-1.2, -0.4, 0.4, 1.2)])
    assert farthest(world.positions()[:, :2], line) < 0.08


@pytest.mark.long
def test_mecanum_wheels_beside_wheel_odometry_are_scored_by_the_true_poses(gazebo, tmp_path):
    each = {"tb_0": {"drive": "holonomic"}, "tb_2": {"state": "odometry"}}
    each["tb_1"] = each["tb_0"] | each["tb_2"]
    robots = {"command": "twist", "drive": "differential", "state": "pose", "each": each}
    settings = {"agents": NAMES, "spacing": 0.8, "rate": 20, "robots": robots}
    (tmp_path / "mixed.yaml").write_text(json.dumps(settings | {"control": {"max_speed": 0.3}}))
    world = gazebo(f"scenario:={tmp_path / 'mixed.yaml'} robots.scan:=false report:=false")
    world.says("Probing ends")
    world.forms(SLOTS, within=0.25)
    world.observer.wait_for_phase("holding")
    truth, summary = farthest(world.positions()[:, :2], SLOTS), world.fleet.finish()
    assert truth / 2 - 0.01 < summary["true_rms_error"] < truth + 0.01


@pytest.mark.long
def test_multicopters_form_and_land_on_ctrl_c(gazebo):
    world = gazebo("scenario:=drones report:=false", [f"uav{k}" for k in range(4)])
    world.says("Probing ends")
    world.forms(circle(4, 2.0), within=0.1)
    assert world.positions()[:, 2] == pytest.approx([1.5] * 4, abs=0.1)
    world.fleet.ctrl_c()
    assert wait_for(lambda: world.fleet.process.poll() is not None, "landing", SLOW)
    assert world.positions()[:, 2].max() < 0.02
    assert pdist(world.positions()).min() > 1
    assert world.fleet.wait() == 0
    assert world.is_gone()


@pytest.mark.long
@pytest.mark.parametrize("victim", ["gz sim", "nodes.main\0gazebo"])
def test_a_gazebo_that_dies_ends_the_run_and_leaves_nothing_behind(gazebo, victim):
    world = gazebo("robots.scan:=false report:=false")
    world.says("Calibrating each robot")
    os.kill(next(pid for pid, text in world.processes().items() if victim in text), signal.SIGKILL)
    assert world.fleet.wait() in (1, 2)
    assert {"gz sim": "Gazebo ended in mid-run"}.get(victim, "gazebo is lost") in world.fleet.output
    assert world.is_gone()


def test_a_world_that_does_not_load_is_an_error_with_gazebos_own_words(tmp_path, observer):
    folder = tmp_path / "run"
    plan = make_plan([*IN_GAZEBO, "gui:=false", "rviz:=false", f"out:={folder}"])
    text = (folder / "world.sdf").read_text()
    (folder / "world.sdf").write_text(text.replace("<child>left", "<child>nothing"))
    (arguments,) = (each.arguments for each in plan.processes if each.name == "gazebo")
    node = Fleet(folder, observer.domain, arguments[:-1], program=("decomp_lqr_ros.nodes.main",))
    assert node.wait() == 2
    assert "Gazebo ended before the world ran" in node.output
    assert "nothing" in node.output
