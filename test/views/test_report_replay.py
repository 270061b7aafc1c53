"""A simulated mission's report, in a real browser."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.run_folder.journal import read_journal
from decomp_lqr_ros.run_folder.summary import read_summary
from decomp_lqr_ros.views.report import write_report

MISSION = [
    "agents:=[ada, bob, cy]",
    "rate:=10",
    "duration:=16",
    "schedule:=[{time: 9, goal: [3, 0, 0]}]",
    "plant.lidar:=true",
    "plant.obstacles:=[{centre: [1, 2], radius: 0.3}]",
    "plant.walkers:=[{points: [[-2, -2.5], [2, -2.5]]}]",
    "plant.faults:=[{agents: [bob], kind: silent, time: 10, seconds: 2}]",
]
MARKUP = "</script><img src=x>"
RECORD_CANVAS_TEXT = """
    window.written = [];
    const fillText = CanvasRenderingContext2D.prototype.fillText;
    CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
        window.written.push(String(text));
        fillText.call(this, text, ...place);
    };
"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mission")
    main(["simulate", *MISSION, "report:=false", f"out:={folder}"])
    journal = read_journal(folder)
    journal.fleet["names"][2] = MARKUP
    return write_report(folder, journal, read_summary(folder))


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"),
            args=["--disable-background-networking"],
        )
        yield browser
        browser.close()


@pytest.fixture
def page(browser, report):
    """The report on a phone. No test may cause an error, or a request for anything else."""
    page = browser.new_page(viewport={"width": 390, "height": 844})
    problems = []
    requests = []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.add_init_script(RECORD_CANVAS_TEXT)
    page.goto(report.as_uri())
    yield page
    page.close()
    assert not problems
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


def picture(page):
    return page.evaluate("document.getElementById('from-above').toDataURL()")


def test_the_replay_plays_in_real_time_pauses_and_is_scrubbed(page):
    page.clock.install(time=0)
    page.clock.pause_at(1000)
    scrubber = page.get_by_role("slider", name="Time")
    scrubber.fill("9")
    at_nine = picture(page)
    page.get_by_role("button", name="Play").dispatch_event("click")
    page.clock.run_for(1000)
    page.get_by_role("button", name="Pause").dispatch_event("click")
    page.clock.run_for(1000)
    assert float(scrubber.input_value()) == pytest.approx(10, abs=0.05)
    assert picture(page) != at_nine
    scrubber.fill("9")
    assert picture(page) == at_nine


def test_names_are_drawn_as_text_and_can_be_turned_off(page):
    assert {"ada", "bob", MARKUP} <= set(page.evaluate("written.splice(0)"))
    page.get_by_label("Names").uncheck()
    assert "ada" not in page.evaluate("written")


def test_a_fault_is_shown_while_it_lasts_among_people_and_obstacles(page):
    page.get_by_role("slider", name="Time").fill("11.5")
    expect(page.locator("#troubles")).to_contain_text("bob is not heard")
    expect(page.locator("#state")).to_contain_text("Goal (3.00, 0.00)")
    page.get_by_role("slider", name="Time").fill("8")
    expect(page.locator("#troubles")).to_be_empty()
    for entry in ("person", "unmapped obstacle", "seen by lidars", "goal", "route"):
        expect(page.locator("#legend")).to_contain_text(entry)


def test_the_answers_come_first_and_a_phone_shows_every_row_with_no_overflow(page):
    assert page.locator("h2").all_text_contents()[:5] == [
        "Did each command succeed?",
        "How well was the shape kept?",
        "How near did anything come?",
        "How good is the gain?",
        "Replay",
    ]
    expect(page.get_by_text("Theorem 7")).to_be_hidden()
    page.evaluate("document.querySelectorAll('details').forEach((fold) => (fold.open = true))")
    expect(page.get_by_text("Theorem 7")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    hidden = "(tables) => tables.filter((each) => each.scrollHeight > each.clientHeight).length"
    assert page.locator(".table").evaluate_all(hidden) == 0
