"""The live page in a real browser, judged on the robots' own topics."""

import colorsys
import io
import re
import shutil
import socket

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from scipy import ndimage

from checks import TWELVE
from observer import wait_for
from outside_robots import OutsideRobots, Puck

pytestmark = pytest.mark.live

PICTURE = {"x": 0, "y": 0, "width": 570, "height": 560}
PATIENCE = 90_000  # ms


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"),
            args=["--disable-background-networking", "--enable-unsafe-swiftshader"],
        )
        page = browser.new_page(viewport={"width": 900, "height": 560})
        page.set_default_timeout(PATIENCE)
        yield page
        browser.close()


def blobs(page, hues):
    """For each hue, the middle of the largest solid patch that has it, or None."""
    picture = Image.open(io.BytesIO(page.screenshot(clip=PICTURE))).convert("HSV")
    hue, saturation, value = np.moveaxis(np.array(picture) / 255, 2, 0)
    found = []
    for wanted in hues:
        near = (np.abs(hue - wanted) < 0.03) & (saturation > 0.2) & (value > 0.4)
        labels, count = ndimage.label(ndimage.binary_erosion(near, iterations=3))
        largest = count and labels == np.bincount(labels.ravel())[1:].argmax() + 1
        found.append(ndimage.center_of_mass(largest)[::-1] if count else None)
    return found


def address_of(fleet):
    return wait_for(lambda: re.search(r"http://127.0.0.1:\d+", fleet.output), "address")[0]


def shows(page, part, words):
    expect(page.locator(f"#{part}")).to_contain_text(words, timeout=PATIENCE)


def choose(page, shape):
    page.get_by_label("Shape").first.click()
    page.get_by_role("option", name=shape).click()


@pytest.mark.long
def test_the_page_shows_the_robots_and_they_obey_it(start, observer, page):
    observer.follow(TWELVE[:4])
    fleet = start("agents:=4 rate:=20 report:=false view:=true")
    address = address_of(fleet)
    observer.wait_for_phase("holding")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    expect(page.locator("#phase")).to_contain_text("holding", timeout=PATIENCE)
    for name in TWELVE[:4]:
        expect(page.locator("#robots")).to_contain_text(name)
    assert not page.locator(".tabler-icon-share").count()
    page.locator(".mantine-Notification-closeButton").evaluate_all("all => all.map(b => b.click())")

    # The robots' colours, and the handle's blue square.
    hues = [*(0.15 + 0.65 * k / 4 for k in range(4)), colorsys.rgb_to_hsv(0.125, 0.5, 1)[0]]
    *robots, (x, y) = wait_for(lambda: all(seen := blobs(page, hues)) and seen, "every robot")
    places = observer.positions()[:, :2]
    on_screen = (np.array(robots) - np.mean(robots, 0)) * [1, -1]
    pixels = np.ptp(on_screen[:, 0]) / np.ptp(places[:, 0])
    np.testing.assert_allclose(on_screen / pixels, places, atol=0.15)

    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + pixels, y, steps=4)
    page.mouse.up()
    expect(page.locator("#answer")).to_contain_text("): done", timeout=PATIENCE)
    wait_for(lambda: np.abs(observer.positions().mean(0) - [1, 0, 0]).max() < 0.1, "the goal")

    def driven():
        page.keyboard.press("k")
        return observer.positions()[:, 0].mean() < 0.6

    wait_for(driven, "a drive by the keys")
    observer.wait_for_phase("holding")
    wait_for(lambda: observer.values["lead"] == "none", "the end of the drive")

    observer.send_goal(200, 0)
    wait_for(lambda: observer.speeds().min() > 0.5, "robots under way")
    page.get_by_role("button", name="Stop").click()
    wait_for(lambda: observer.speeds().max() < 0.01, "robots at rest")
    assert observer.positions()[:, 0].max() < 150
    expect(page.locator("#phase")).to_contain_text("stopped", timeout=PATIENCE)

    choose(page, "line")
    wait_for(lambda: observer.values["shape"] == "line", "the shape")
    shows(page, "answer", "Shape line: pending")
    expect(page.get_by_role("button", name="Relearn")).to_be_disabled()
    page.get_by_role("button", name="Start").click()
    wait_for(lambda: observer.speeds().min() > 0.5, "robots under way again")
    assert all(url.startswith((address, "blob:", "data:")) for url in requests)

    fleet.kill("page")
    fleet.wait_for_output("page ended with status -9, and is restarted")
    fleet.wait_for_output(address, times=2)
    with page.expect_event("load"):
        page.bring_to_front()
    shows(page, "phase", "under way")
    page.get_by_role("button", name="Stop").click()
    observer.wait_for_phase("stopped")
    assert fleet.finish()["outcome"] == "interrupted"


@pytest.mark.long
def test_refusals_pending_commands_and_members_and_a_tab_that_follows_the_next_run(
    start, observer, page
):
    world = OutsideRobots(
        observer, {f"agent_{k}": Puck(complex(k - 1, 0.3 * k), 0) for k in range(3)}
    )
    words = "agents:=3 rate:=20 robots.source:=external arena:=[-1.9,6,-1.9,1.9] spacing:=1.8"
    fleet = start(f"{words} view:=true")
    page.goto(address := address_of(fleet))
    shows(page, "phase", "holding")
    choose(page, "line")
    shows(page, "answer", "Shape line: refused")
    expect(page.get_by_label("Shape").first).to_have_value("circle", timeout=PATIENCE)

    page.get_by_role("button", name="Stop").click()
    shows(page, "answer", "Stop: done")
    observer.send_goal(3, 0)
    shows(page, "answer", "Goal (3.00, 0.00): pending. It takes effect once you start")
    shows(page, "phase", "3.0 m to go")
    assert abs(world.positions()[:, 0].mean()) < 0.1
    page.get_by_role("button", name="Start").click()
    wait_for(lambda: abs(world.positions()[:, 0].mean() - 3) < 0.1, "the goal")

    page.get_by_text("Members").click()
    page.get_by_label("agent_2").click()
    fleet.wait_for_output("Letting go of agent_2")
    shows(page, "answer", "Members: done")
    expect(page.get_by_label("agent_2")).not_to_be_checked()
    fleet.finish()
    shows(page, "end", "The run has ended on request")
    shows(page, "phase", "report.html")
    shows(page, "lost", "The run is over")
    with page.expect_download() as download:
        page.get_by_role("link", name="report.html").click()
    assert download.value.path().read_bytes() == (fleet.folder / "report.html").read_bytes()

    port = address.rpartition(":")[2]
    fleet = start(f"agents:=2 duration:=25 rate:=10 plant.reversed:=[agent_0] view:={port}")
    shows(page, "end", "The run has failed")
    assert fleet.wait() == 1


@pytest.mark.long
def test_drones_are_shown_until_they_have_landed_and_the_run_has_finished(start, page):
    page.set_viewport_size({"width": 390, "height": 700})
    fleet = start("scenario:=drones robots.source:=builtin duration:=20 report:=false view:=true")
    page.goto(address_of(fleet))
    stop = page.get_by_role("button", name="Stop").bounding_box()
    canvas = page.locator("canvas").first.bounding_box()
    assert 250 < canvas["height"] + canvas["y"] < stop["y"]
    shows(page, "phase", "landing")
    for name in ("Stop", "Takeoff"):
        expect(page.get_by_role("button", name=name)).to_be_disabled()
    shows(page, "end", "The run has finished")
    assert fleet.wait() == 0


def test_on_a_phone_keys_drive_from_the_shape_box_and_stop_stays_in_view(start, observer, page):
    page.set_viewport_size({"width": 390, "height": 700})
    observer.follow(TWELVE[:2])
    fleet = start("agents:=2 rate:=20 report:=false view:=true")
    page.goto(address_of(fleet))
    shows(page, "phase", "holding")
    choose(page, "circle")
    page.keyboard.down("i")
    wait_for(lambda: observer.positions()[:, 0].mean() > 0.3, "a drive by the keys")
    page.keyboard.up("i")
    expect(page.get_by_label("Shape").first).to_have_value("circle")

    page.locator("#legend").scroll_into_view_if_needed()
    stop = page.get_by_role("button", name="Stop")
    expect(stop).to_be_in_viewport(ratio=1)
    assert stop.bounding_box()["height"] >= 48
    assert page.locator("#cost polyline").bounding_box()["width"] > 250
    stop.dblclick()
    shows(page, "phase", "stopped")
    expect(stop).to_be_disabled()
    page.get_by_role("button", name="Start").dblclick()
    expect(stop).to_be_enabled(timeout=PATIENCE)
    assert page.locator("#answer").inner_text().count("Start: done") == 1


@pytest.mark.long
def test_a_double_click_on_takeoff_takes_off(start, page):
    fleet = start("scenario:=drones robots.source:=builtin duration:=0 report:=false view:=true")
    page.goto(address_of(fleet))
    shows(page, "phase", "holding")
    takeoff = page.get_by_role("button", name="Takeoff")
    place = takeoff.bounding_box()
    page.get_by_role("button", name="Land").click()
    shows(page, "phase", "landed")
    assert takeoff.bounding_box() == place
    takeoff.dblclick(delay=150)
    shows(page, "answer", "Takeoff: done")
    assert fleet.output.count("Landing;") == 1


@pytest.mark.long
def test_with_the_port_taken_the_run_goes_on_and_says_so_in_one_line(start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        fleet = start(f"agents:=2 report:=false view:={taken.getsockname()[1]}")
        fleet.wait_for_output("goes on without the live page: port")
        fleet.wait_for_output("Probing ends")
    assert fleet.finish()["gap"] < 1e-3
    assert fleet.output.count("live page") == 1
