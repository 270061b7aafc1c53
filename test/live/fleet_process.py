"""``decomp-lqr run``, or a user's script, as a child process of a test."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from observer import LOCAL, wait_for


class Fleet:
    def __init__(
        self,
        folder,
        domain,
        words,
        *,
        program=("decomp_lqr_ros", "run"),
        prefix=(),
        environment=None,
    ):
        self.folder, self._log = folder, folder.with_suffix(".txt")
        command = [*prefix, sys.executable, "-m", *program, *words, "rviz:=false", f"out:={folder}"]
        variables = {**os.environ, **(environment or LOCAL), "ROS_DOMAIN_ID": str(domain)}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                command, env=variables, stdout=log, stderr=subprocess.STDOUT, start_new_session=True
            )

    @property
    def output(self):
        return self._log.read_text()

    @property
    def warnings(self):
        """All but that of missed ticks, which says how busy the machine is: see ``bench``."""
        lines = self.output.splitlines()
        return [line for line in lines if "Warning" in line and "cannot hold" not in line]

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def wait_for_output(self, text, times=1):
        wait_for(lambda: self.output.count(text) >= times, f"{text!r} in the output")

    def children(self):
        """The node processes' ids, by role."""
        pid, found = self.process.pid, {}
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            words = Path(f"/proc/{child}/cmdline").read_text().split("\0")
            if "decomp_lqr_ros.nodes.main" in words:
                found[words[words.index("decomp_lqr_ros.nodes.main") + 1]] = int(child)
        return found

    def kill(self, role, how=signal.SIGKILL):
        os.kill(wait_for(lambda: self.children().get(role), f"process {role}"), how)

    def ctrl_c(self):
        """Signal the whole group, as a terminal does."""
        os.killpg(self.process.pid, signal.SIGINT)

    def wait(self):
        status = self.process.wait(150)
        assert "Traceback" not in self.output
        return status

    def finish(self):
        self.ctrl_c()
        assert self.wait() == 0
        return self.summary

    def close(self):
        if self.process.poll() is None:
            self.ctrl_c()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(20)
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        print(self.output)


def script(observer, text, *arguments):
    variables = os.environ | LOCAL | {"ROS_DOMAIN_ID": str(observer.domain)}
    command = [sys.executable, "-u", "-c", text, *arguments]
    terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    return subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, text=True, preexec_fn=terminal
    )
