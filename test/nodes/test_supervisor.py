import signal
import subprocess
import sys

from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes import supervisor

DEAF = "import signal as s; s.signal(s.SIGINT, s.SIG_IGN); print(flush=True); s.pause()"


def test_a_process_that_does_not_end_is_named_and_killed(monkeypatch, capsys):
    monkeypatch.setattr(supervisor, "_PATIENCE", 0.1)
    with subprocess.Popen([sys.executable, "-c", DEAF], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        supervisor._end([("learner_0", child)], False, Interrupts())
    assert child.returncode == -signal.SIGKILL
    assert "learner_0 does not end" in capsys.readouterr().out
