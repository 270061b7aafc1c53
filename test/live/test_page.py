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

pytestmark = [pytest.mark.live, pytest.mark.long]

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


def test_the_page_shows_the_robots_and_they_obey_it(start, observer, page):
    observer.follow(TWELVE[:4])
    fleet = start("agents:=4 rate:=20 report:=false view:=true")
    address = wait_for(lambda: re.search(r"http://127.0.0.1:\d+", fleet.output), "address")[0]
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
    expect(page.locator("#answer")).to_contain_text("sent", timeout=PATIENCE)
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

    page.get_by_label("Shape").first.click()
    page.get_by_role("option", name="line").click()
    wait_for(lambda: observer.values["shape"] == "line", "the shape")
    page.get_by_role("button", name="Relearn").click()
    expect(page.locator("#answer")).to_contain_text("The fleet is stopped", timeout=PATIENCE)
    page.get_by_role("button", name="Start").click()
    wait_for(lambda: observer.speeds().min() > 0.5, "robots under way again")
    assert all(url.startswith((address, "blob:", "data:")) for url in requests)

    fleet.kill("page")
    observer.wait_for_time(1)
    assert "restarted" not in fleet.output
    assert fleet.finish()["outcome"] == "interrupted"


def test_with_the_port_taken_the_run_goes_on_and_says_so_in_one_line(start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        fleet = start(f"agents:=2 report:=false view:={taken.getsockname()[1]}")
        fleet.wait_for_output("goes on without the live page: port")
        fleet.wait_for_output("Probing ends")
    assert fleet.finish()["gap"] < 1e-3
    assert fleet.output.count("live page") == 1
