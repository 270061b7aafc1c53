import signal
import subprocess
import sys

import pytest

from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.processes import supervisor

DEAF = "import signal as s; s.signal(s.SIGINT, s.SIG_IGN); print(flush=True); s.pause()"


def test_a_process_that_does_not_end_is_named_and_killed(monkeypatch, capsys):
    monkeypatch.setattr(supervisor, "_PATIENCE", 0.1)
    with subprocess.Popen([sys.executable, "-c", DEAF], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        supervisor._end([("learner_0", child)], False, Interrupts())
    assert child.returncode == -signal.SIGKILL
    assert "learner_0 does not end" in capsys.readouterr().out


HANGS_AT_EXIT = """
import atexit, ctypes
from decomp_lqr_ros.interrupts import exit_within
atexit.register(ctypes.PyDLL(None).sleep, 600)  # this keeps the interpreter's lock
exit_within(1, {})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the timer is Linux's")
@pytest.mark.parametrize("status", [0, 2])
def test_a_process_that_hangs_after_its_work_ends_with_the_status_it_had(status):
    command = [sys.executable, "-c", HANGS_AT_EXIT.format(status)]
    assert subprocess.run(command, timeout=90, check=False).returncode == status
