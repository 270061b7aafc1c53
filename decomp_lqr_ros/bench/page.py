"""The live page, left open on a moving fleet while the cores are busy."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from decomp_lqr_ros.bench.measure import Session, local_environment
from decomp_lqr_ros.views.text_tables import table

_LEG = 10.0  # s for which one pair of keys is held
_TIMEOUT = 120.0  # s


def page(session: Session) -> Iterator[str]:
    """Six robots are driven by the keys for half an hour, and then stopped by the button."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and all(map(find_spec, ("playwright", "viser", "rclpy")))):
        yield "\nLeft out: bench page needs the [ros] and [view] extras, Playwright and Chromium"
        return
    from playwright.sync_api import sync_playwright

    seconds = 20 if session.quick else 1800
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        console = _start_fleet(folder, stack)
        browser = stack.enter_context(sync_playwright()).chromium.launch(
            executable_path=chromium,
            args=["--disable-background-networking", "--enable-unsafe-swiftshader"],
        )
        tab = browser.new_page(viewport={"width": 640, "height": 400})
        tab.set_default_timeout(1000 * _TIMEOUT)
        tab.goto(_address(console))
        tab.locator("#phase", has_text="holding").wait_for()
        _keep_cores_busy(stack)
        shown_driven = [_drives(tab, leg) for leg in range(round(seconds / _LEG))]
        began = time.monotonic()
        tab.get_by_role("button", name="Stop").click()
        tab.locator("#phase", has_text="stopped").wait_for()
        stopping = time.monotonic() - began
        output = console.read_text()
    row = [
        f"{sum(shown_driven)} of {len(shown_driven)}",
        output.count("is restarted"),
        output.count("Traceback"),
        f"{stopping:.1f} s",
    ]
    title = f"A page that is open for {seconds} s, beside a busy loop on each core"
    header = ("looks that showed it driven", "restarts", "tracebacks", "Stop was shown after")
    yield table(title, header, [row])


def _start_fleet(folder: Path, stack: ExitStack) -> Path:
    """Start a local run that ends with the ``stack``. Return the file with its output."""
    arguments = ["agents:=6", "rate:=20", "view:=true", "rviz:=false", "report:=false"]
    arguments += [f"namespace:=bench_{os.getpid()}", f"out:={folder / 'run'}"]
    local = local_environment()
    console = folder / "console.txt"
    command = [sys.executable, "-m", "decomp_lqr_ros", "run", *arguments]
    output = stack.enter_context(console.open("w"))
    run = stack.enter_context(subprocess.Popen(command, env=local, stdout=output, stderr=output))
    stack.callback(run.send_signal, signal.SIGTERM)
    return console


def _address(console: Path) -> str:
    deadline = time.monotonic() + _TIMEOUT
    while not (found := re.search(r"http://127.0.0.1:\d+", console.read_text())):
        if time.monotonic() > deadline:
            raise RuntimeError(f"The run printed no address:\n{console.read_text()}")
        time.sleep(0.2)
    return found[0]


def _keep_cores_busy(stack: ExitStack) -> None:
    for _ in range(os.cpu_count() or 1):
        loop = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
        stack.callback(loop.kill)


def _drives(tab: Any, leg: int) -> bool:
    """Drive along an arc for a while. Return whether the page then says that a velocity leads."""
    turn_key = "j" if leg % 2 == 0 else "l"
    keys = ("i", turn_key)
    for key in keys:
        tab.keyboard.down(key)
    time.sleep(_LEG)
    shown = "led by the velocity" in tab.locator("#phase").inner_text()
    for key in keys:
        tab.keyboard.up(key)
    return shown
