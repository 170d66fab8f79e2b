"""Opening the built book in a browser, from its folder, with no server and no network."""

import os
import shutil

import pytest
from playwright.sync_api import expect

from spatialme_tools.notebooks.chapters import chapters

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
DESKTOP, PHONE = 1400, 375
LESSONS = list(chapters())[: list(chapters()).index("own_areas")]

IN_A_BROWSER = [
    pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH, or its path in CHROMIUM"),
    pytest.mark.xdist_group("site"),
]

expect.set_options(timeout=30_000)  # a long page loads slowly beside a test that samples


def open_page(browser, address, width=DESKTOP):
    """The page, and a list that gathers its errors. Requests that would leave are stopped."""
    size, faults = {"width": width, "height": 900}, []
    page = browser.new_page(viewport=size, has_touch=width == PHONE)

    def stop(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith("file:"), stop)
    page.on("console", lambda m: m.type == "error" and faults.append(f"console error: {m.text}"))
    page.on("pageerror", lambda error: faults.append(f"console error: {error}"))
    page.goto(address)
    return page, faults


def follow(page, link):
    """Click a link, and wait until the next page's scripts have run."""
    with page.expect_navigation(wait_until="load"):
        link.click()
