"""``decomp-lqr watchdog`` as a child process of a test."""

import os
import subprocess
import sys

from observer import LOCAL, wait_for


class WatchdogProcess:
    def __init__(self, log, domain, words):
        self._log = log
        command = [sys.executable, "-m", "decomp_lqr_ros", "watchdog", *words]
        variables = os.environ | LOCAL | {"ROS_DOMAIN_ID": str(domain)}
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command, env=variables, stdout=file, stderr=subprocess.STDOUT
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait_for_output(self, text, times=1):
        wait_for(lambda: self.output.count(text) >= times, f"{text!r} in the output", 30)

    def wait(self):
        status = self.process.wait(30)
        assert "Traceback" not in self.output
        return status

    def close(self):
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        print(self.output)
