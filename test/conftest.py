"""Leaves out the tests whose dependencies are missing, and says so."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE / "live")]

# launch_testing's plugin imports every test file, so importorskip would come too late.
NEEDS = {
    "live": "rclpy",
    "nodes": "rclpy",
    "live/test_formation_launch.py": "launch_testing",
    "live/test_mujoco.py": "mujoco",
    "records/test_bag.py": "rosbags",
    "cli/test_bench.py": "slycot",
}
LEFT_OUT = {path: module for path, module in NEEDS.items() if find_spec(module) is None}
collect_ignore = list(LEFT_OUT)


def pytest_addoption(parser):
    parser.addoption("--require-live", action="store_true", help="fail if no live test ran")


def pytest_sessionfinish(session):
    passed = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("passed", [])
    if session.config.getoption("--require-live") and not any("live" in r.keywords for r in passed):
        print("\nThe live tests were required, and none of them passed.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    for path, module in LEFT_OUT.items():
        terminalreporter.write_line(f"LEFT OUT test/{path}: {module} is not installed")
