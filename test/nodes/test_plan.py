import os
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.nodes.processes import viewers
from decomp_lqr_ros.nodes.processes.plan import RESTARTS, Reaction, make_plan
from decomp_lqr_ros.nodes.processes.supervisor import environment


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY", "ROS_DISTRO", "DISPLAY"):
        monkeypatch.delenv(name, raising=False)


def names(*words):
    return [process.name for process in make_plan(words).processes]


def test_agents_share_processes_by_the_cores_and_learners_do_not(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    assert names() == ["coordinator", "learner_0", "learner_1", "agents_0"]
    assert len(names("agents:=200")) == 3 + 4
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(2), raising=False)
    assert len(names("agents:=200")) == 3 + 1


def test_a_host_starts_its_share_and_only_the_coordinators_makes_a_folder(tmp_path):
    assert names("scenario:=two_hosts", "host:=field") == ["agents_0"]
    assert not list(tmp_path.iterdir())
    assert names("scenario:=two_hosts", "host:=base") == ["coordinator", "learner_0", "learner_1"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["agents:=501"], "limited to 500 agents.*hops"),
        (["agents:=1e6"], "limited to 5000 agents.*hops"),
        (["scenario:=two_hosts", "host:=moon"], "choices are all, base, field"),
        (["hosts:={a: [coordinator]}"], "no host to learner_0"),
        (["hosts:={a: ['*'], b: [agent_1]}"], "agent_1 on both a and b"),
        (["hosts:={a: ['*', agnet_1]}"], "'agnet_1' of a matches none"),
        (["view:=80"], "a port from 1024"),
        (["plant.loss:=0.1"], "for simulate"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_made(words, message, tmp_path):
    with pytest.raises(DecompLqrError, match=message):
        make_plan(words)
    assert not list(tmp_path.iterdir())


def test_a_process_that_keeps_dying_fails_the_run():
    plan = make_plan([])
    assert [plan.after_exit("learner_0", -9) for _ in range(RESTARTS + 1)] == [
        Reaction.RESTART
    ] * RESTARTS + [1]
    assert [plan.after_exit("coordinator", code) for code in (0, 1, 2, -9)] == [
        0,
        1,
        2,
        Reaction.RESTART,
    ]


def test_simulated_robots_stay_on_localhost_unless_the_user_chose(monkeypatch):
    key = "ROS_AUTOMATIC_DISCOVERY_RANGE"
    assert environment(make_plan([]))[key] == "LOCALHOST"
    assert key not in environment(make_plan(["robots.source:=external"]))
    monkeypatch.setenv(key, "SUBNET")
    assert environment(make_plan([]))[key] == "SUBNET"


def test_rviz_starts_where_it_and_a_display_exist(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    with pytest.raises(DecompLqrError, match="rviz2 is not on the PATH"):
        make_plan(["rviz:=true"])
    (tmp_path / "rviz2").touch(mode=0o755)
    assert not make_plan([]).viewers
    monkeypatch.setenv("DISPLAY", ":0")
    assert "/goal_pose:=/lab/goal_pose" in make_plan(["namespace:=lab"]).viewers[0]
    command = make_plan(["agents:=100"]).viewers[0]
    config = yaml.safe_load(Path(command[command.index("-d") + 1]).read_text())
    assert config["Visualization Manager"]["Views"]["Current"]["Distance"] > 100 / np.pi


@pytest.mark.parametrize(
    ("words", "terminal", "starts"),
    [
        ([], True, True),
        ([], False, False),
        (["view:=false"], True, False),
        (["view:=8123"], False, True),
        (["view:=yes"], False, True),
        (["scenario:=two_hosts", "host:=field"], True, False),
    ],
)
def test_the_page_starts_when_asked_for_or_in_a_terminal(words, terminal, starts, monkeypatch):
    monkeypatch.setattr(viewers, "find_spec", lambda name: True)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    plan = make_plan(words)
    assert ("page" in [process.name for process in plan.processes]) == starts
    assert plan.after_exit("page", 2) == Reaction.GO_ON
    assert [plan.after_exit("page", -9) for _ in range(5)] == [
        *[Reaction.RESTART] * 4,
        Reaction.GO_ON,
    ]


def test_without_the_extra_the_run_goes_on_and_says_so_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(viewers, "find_spec", lambda name: None)
    assert names("view:=8123") == names()
    (line,) = capsys.readouterr().out.splitlines()
    assert "goes on without the live page" in line
    assert "[view]" in line
