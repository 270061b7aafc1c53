"""The real launch file, under launch_testing."""

import os
import tempfile
import unittest
from pathlib import Path

import launch_testing
import pytest
from ament_index_python import get_package_share_directory
from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable
from launch.launch_description_sources import PythonLaunchDescriptionSource

from checks import TWELVE, check_convergence, check_learning, check_run_folder, circle
from launch import LaunchDescription
from observer import LOCAL, Observer, new_domain
from support import point_mass


@pytest.mark.launch_test
@launch_testing.parametrize("method, mass", [("regression", 1.0), ("adp", 2.0)])
def generate_test_description(method, mass):
    folder, domain = tempfile.TemporaryDirectory(), new_domain()
    path = os.path.join(get_package_share_directory("decomp_lqr_ros"), "launch/formation.launch.py")
    arguments = {
        "out": folder.name,
        "rviz": "false",
        "learning.method": method,
        "plant.mass": str(mass),
    }
    actions = [
        *(
            SetEnvironmentVariable(*pair)
            for pair in {**LOCAL, "ROS_DOMAIN_ID": str(domain)}.items()
        ),
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(path), launch_arguments=arguments.items()
        ),
        launch_testing.actions.ReadyToTest(),
    ]
    return LaunchDescription(actions), {"folder": folder, "domain": domain}


class TestRunningFleet(unittest.TestCase):
    def test_learns_and_forms_up(self, domain):
        observer = Observer(domain)
        self.addCleanup(observer.close)
        observer.follow(TWELVE)
        check_learning(observer)
        check_convergence(observer, circle(12))


@launch_testing.post_shutdown_test()
class TestAfterShutdown(unittest.TestCase):
    def test_every_process_exits_cleanly(self, proc_info):
        assert len(proc_info.process_names()) >= 4
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_saved_gain_is_optimal(self, folder, mass):
        check_run_folder(Path(folder.name), None, *point_mass(mass))
