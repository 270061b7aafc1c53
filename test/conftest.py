"""Leaves out the tests whose dependencies are missing, and says so."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from decomp_lqr_ros.gazebo.installation import find_gazebo

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE / "live")]

# launch_testing's plugin imports every test file, so importorskip would come too late.
NEEDS = {
    "live": "rclpy",
    "nodes/test_markers.py": "rclpy",
    "nodes/test_codec.py": "rclpy",
    "nodes/test_setpoints.py": "rclpy",
    "nodes/test_cdr.py": "rclpy",
    "live/test_formation_launch.py": "launch_testing",
    "live/test_included_launch.py": "launch_xml",
    "live/test_page.py": "playwright",
    "views/test_report_replay.py": "playwright",
    "views/test_page_goal.py": "viser",
    "views/test_page_server.py": "viser",
    "live/test_mujoco.py": "mujoco",
    "live/test_irsim.py": "irsim",
    "live/test_rotorpy.py": "rotorpy",
    "live/test_frames.py": "tf2_msgs",
    "live/test_actions.py": "nav2_msgs",
    "lqr/test_control_habits.py": "control",
    "sim/test_physics.py": "mujoco",
    "readers/test_bag.py": "rosbags",
    "readers/test_lab_bags.py": "rosbags",
}
LEFT_OUT = {path: f"{name} is not installed" for path, name in NEEDS.items() if not find_spec(name)}
PREFIXES = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
if not any(Path(prefix, "share/decomp_lqr_ros/launch").is_dir() for prefix in PREFIXES):
    for path in ("live/test_formation_launch.py", "live/test_included_launch.py"):
        LEFT_OUT.setdefault(path, "the package is not built with colcon")
if not (find_spec("viser") and any(map(shutil.which, ("chromium", "chromium-browser")))):
    LEFT_OUT.setdefault("live/test_page.py", "viser or chromium is not installed")
if not any(map(shutil.which, ("chromium", "chromium-browser"))):
    LEFT_OUT.setdefault("views/test_report_replay.py", "chromium is not installed")
if not find_gazebo():
    LEFT_OUT.setdefault(
        "live/test_gazebo.py", "Gazebo is not installed: decomp-lqr gazebo --install"
    )
collect_ignore = list(LEFT_OUT)


def pytest_addoption(parser):
    parser.addoption("--require-live", action="store_true", help="fail if no live test ran")


def pytest_sessionfinish(session):
    passed = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("passed", [])
    if session.config.getoption("--require-live") and not any("live" in r.keywords for r in passed):
        print("\nThe live tests were required, and none of them passed.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    for path, reason in LEFT_OUT.items():
        terminalreporter.write_line(f"LEFT OUT test/{path}: {reason}")
