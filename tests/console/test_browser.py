"""Headless Chromium against the live demo."""

import re
import shutil
import signal
from contextlib import contextmanager

import httpx
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.console import odd_demo
from tests.support.daemons import PATIENCE_S
from tests.support.demos import running_demo

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

STRAINED = "MANSFIELD 0–GLEN ROSE 1 0 1"
OFFLINE = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
# The elements that spill over their panel sideways.
SPILLING = """() => [document.documentElement, ...document.querySelectorAll("section, .scrolls, .headline")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.outerHTML.slice(0, 80))"""


@pytest.fixture
def page():
    if (program := shutil.which("chromium")) is None:
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.set_default_timeout(1000 * PATIENCE_S)
        expect.set_options(timeout=1000 * PATIENCE_S)
        yield page
        browser.close()


def test_an_operator_follows_the_demo_in_a_browser(page):
    faults, asked = [], []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: faults.append(line.text) if "Policy" in line.text else None)
    page.on("request", lambda request: asked.append(request.url))
    with running_demo(odd_demo.__file__) as demo:
        demo.until("The daemon is")
        page.goto(demo.address)
        sees_the_story(page, demo)
        demo.until("Still running")
        demo.process.send_signal(signal.SIGUSR1)
        handles_a_hostile_point(page, demo)
        sees_stale_data(page, demo)
    assert faults == [] and all(each.startswith(demo.address) for each in asked)


def sees_the_story(page, demo):
    expect(page.locator(".big")).to_have_text(re.compile(r"^\d+\.\d.* MW$"))
    expect(page.locator("body")).not_to_have_class("stale")
    expect(page.locator("#health")).to_contain_text("converged")
    expect(page.locator(".headline.critical")).to_contain_text(f"the rating of {STRAINED}")
    expect(page.locator("#advice")).to_contain_text(re.compile(rf"cures.*After.*{STRAINED}107\.\d %9"))
    for width, height in ((1280, 720), (1920, 1080)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate(SPILLING) == []

    page.locator("#limits").get_by_role("button", name=STRAINED).press("Enter")
    detail = page.locator("#detail")
    expect(detail.locator(".branch.chosen title")).to_contain_text(STRAINED)
    expect(detail.locator(".branch.open title")).to_contain_text("GRANBURY 1 0–GLEN ROSE 1 0 1")
    expect(detail.locator(".drivers")).to_contain_text(odd_demo.UNIT)
    page.keyboard.press("Escape")
    for plane in ("#security", "#control"):
        expect(page.locator(f"{plane} .point")).to_be_visible()
        expect(page.locator(f"{plane} .limit")).not_to_have_count(0)
    expect(page.locator("#outages tbody tr").first).to_contain_text("–")
    assert not re.search("(branch|bus|gen|load):", page.locator("main").inner_text())


def handles_a_hostile_point(page, demo):
    def standing():
        alerts = httpx.get(f"{demo.address}/api/v1/active", timeout=PATIENCE_S, trust_env=False).json()[
            "alerts"
        ]
        return next(each for each in alerts if odd_demo.NAME in each["message"])

    alert = page.locator(".alert", has_text=odd_demo.NAME)
    alert.get_by_role("button", name="Acknowledge").press("Enter")
    page.keyboard.type("not-the-right-token\n")
    expect(page.locator("#handling-error")).to_contain_text("not the daemon's token")
    assert not standing()["acknowledged"]
    page.keyboard.type(demo.token)
    page.keyboard.press("Tab")
    page.keyboard.type("<b>Ana</b>\n")
    expect(alert).to_contain_text("Acknowledged")
    assert (standing()["acknowledged"], standing()["by"]) == (True, "<b>Ana</b>")

    alert.get_by_role("button", name="Shelve").click()
    page.locator("#handling").get_by_role("button", name="Shelve").click()
    expect(alert).to_contain_text("Shelved until")
    alert.get_by_role("button", name="Unshelve").click()
    expect(alert).not_to_contain_text("Shelved until")
    assert standing()["shelved_until"] is None

    page.get_by_role("button", name="History").click()
    page.keyboard.type("onerror\n")
    events = page.locator("#history-body td:nth-child(3)")
    expect(events).to_have_text(["unshelved", "shelved", "acknowledged", "raised"])
    expect(page.locator("#history-body")).to_contain_text("By <b>Ana</b>")
    page.keyboard.press("Escape")
    assert page.locator("img").count() == 0 and page.evaluate("window.hacked") is None


def sees_stale_data(page, demo):
    banner, simulator = page.locator("#banner"), psutil.Process(demo.process.pid)
    (daemon,) = simulator.children()
    for process, cause in ((daemon, "no connection"), (simulator, "no measurement has come")):
        with frozen(process):
            expect(banner).to_contain_text(f"STALE: {cause}")
            expect(page.locator("body")).to_have_class("stale")
        expect(banner).to_have_text("")
    simulator.terminate()
    expect(banner).to_contain_text("STALE")


@contextmanager
def frozen(process):
    process.suspend()
    try:
        yield
    finally:
        process.resume()
