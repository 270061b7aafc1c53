"""The launch file as a guest in a lab's own, under the real ``ros2 launch``."""

import os
import signal
import subprocess

import pytest

from observer import LOCAL, wait_for

pytestmark = pytest.mark.live

LAB = """<launch>
  <arg name="host" default="the_lab_server"/>
  <arg name="map" default="not a topic"/>
  <let name="file" value="$(find-pkg-share decomp_lqr_ros)/launch/formation.launch.py"/>
  <group scoped="false">
    <push_ros_namespace namespace="/left"/>
    <include file="$(var file)">
      <arg name="agents" value="2"/><arg name="duration" value="5"/>
    </include>
  </group>
  <group>
    <push_ros_namespace namespace="/right"/>
    <include file="$(var file)"><arg name="agents" value="3"/></include>
  </group>
  <log message="use_sim_time is $(var use_sim_time unset), rate is $(var rate unset)"/>
</launch>"""


def test_two_fleets_leak_nothing_and_one_may_end_before_the_other(observer, tmp_path):
    (tmp_path / "lab.launch.xml").write_text(LAB)
    log, variables = (
        tmp_path / "log",
        os.environ | LOCAL | {"ROS_DOMAIN_ID": str(observer.domain), "DISPLAY": ""},
    )
    with log.open("w") as file:
        command = ["ros2", "launch", "lab.launch.xml", "host:=other"]
        launch = subprocess.Popen(
            command, cwd=tmp_path, env=variables, stdout=file, stderr=file, start_new_session=True
        )

    def nodes():
        return {f"{space}/{name}" for name, space in observer.node.get_node_names_and_namespaces()}

    try:
        wait_for(
            lambda: {"/left/agent_1", "/right/agent_2", "/right/coordinator"} <= nodes(), "nodes"
        )
        wait_for(lambda: "The run is over" in log.read_text(), "end of the first fleet")
        wait_for(lambda: not any(name.startswith("/left") for name in nodes()), "exit of its nodes")
        assert "/right/coordinator" in nodes()
    finally:
        os.killpg(launch.pid, signal.SIGINT)
        status = launch.wait(150)
        print(log.read_text())
    assert status == 0
    assert "use_sim_time is unset, rate is unset" in log.read_text()
