import pytest

from fleet_process import Fleet
from observer import Observer
from watchdog_process import WatchdogProcess


@pytest.fixture
def observer():
    observer = Observer()
    yield observer
    observer.close()


@pytest.fixture
def start(observer, tmp_path):
    """Starts fleets on the observer's domain, and ends whatever is left of them."""
    fleets = []

    def start(words, **options):
        fleets.append(
            Fleet(tmp_path / f"run_{len(fleets)}", observer.domain, words.split(), **options)
        )
        return fleets[-1]

    yield start
    for fleet in fleets:
        fleet.close()


@pytest.fixture
def watchdog(observer, tmp_path):
    """Starts watchdogs on the observer's domain, and ends whatever is left of them."""
    started = []

    def watchdog(words=""):
        log = tmp_path / f"watchdog_{len(started)}.txt"
        started.append(WatchdogProcess(log, observer.domain, words.split()))
        return started[-1]

    yield watchdog
    for each in started:
        each.close()
