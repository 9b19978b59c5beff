"""A person at the page, in headless Chromium. With BIS_SCREENSHOTS set to a folder, each screen is kept there."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}}
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_IS_SETTLED = """() => !(document.querySelector("dialog[open]") ?? document)
    .querySelector("[aria-busy=true], .leaflet-tile:not(.leaflet-tile-loaded)")
    && [...document.images].every((each) => each.complete)"""
_CUT_OFF = """() => [...document.querySelectorAll("header a, header button, main, .card")]
    .filter((each) => each.getBoundingClientRect().right > innerWidth + 1 || each.scrollWidth > each.clientWidth + 1)
    .map((each) => each.textContent.slice(0, 60))"""
TERMINAL = re.compile(r"(?<![\w'-])--[a-z]|`bis ")


@contextmanager
def serving(ws, options=""):
    """Yields the link that `bis serve` prints."""
    process = ws.process(f"serve --port 0 {options}")
    try:
        yield process.stdout.readline().split()[-1]
    finally:
        process.terminate()
        said = process.communicate(timeout=60)[0]
        assert "Traceback" not in said, said


def credentials(ws):
    login, password = re.match(r"postgresql://(.*?):(.*?)@", ws.url).groups()
    return {"login": login, "password": password}


class Visitor:
    """Finds controls by the names that a user sees, or that a screen reader says."""

    def __init__(self, page, screen):
        self.page, self.screen = page, screen

    @property
    def here(self):
        """The open dialog, or else the whole page."""
        dialog = self.page.locator("dialog[open]")
        return dialog if dialog.count() else self.page

    def control(self, label):
        return self.here.get_by_label(label, exact=True)

    def pressable(self, name):
        here = self.page.locator("main") if self.here is self.page else self.here
        return here.get_by_role("button", name=name, exact=True).or_(here.get_by_role("link", name=name, exact=True))

    def press(self, name):
        self.pressable(name).first.click()

    def go(self, title):
        self.page.get_by_role("navigation").get_by_role("link", name=title, exact=True).click()
        expect(self.page).to_have_title(f"{title} · bis")

    def fill(self, label, text):
        self.control(label).fill(str(text))
        self.control(label).blur()

    def choose(self, label, option):
        self.control(label).select_option(option)

    def unfold(self, title):
        self.page.locator("summary", has_text=title).click()

    def drop(self, *paths):
        self.page.get_by_label("Drop a file here").set_input_files(paths)

    def sees(self, text):
        expect(self.page.get_by_text(text).filter(visible=True).first).to_be_visible()

    def saves(self, name):
        with self.page.expect_download() as download:
            self.press(name)
        download.value.save_as(path := Path.cwd() / download.value.suggested_filename)
        return path

    def click_map(self, *shares):
        """Click the first map at shares of its width and height."""
        place = self.page.locator(".map").first
        self.settle()
        for across, down in shares:
            while not (size := place.bounding_box()):  # the screen is being drawn again
                expect(place).to_be_visible()
            place.click(position={"x": across * size["width"], "y": down * size["height"]})

    def sign_in(self, ws):
        self.fill("Login", credentials(ws)["login"])
        self.fill("Password", credentials(ws)["password"])
        self.press("Sign in")
        self.sees("Sign out")

    def settle(self):
        for _ in range(600):
            if self.page.evaluate(_IS_SETTLED):
                return
            self.page.wait_for_timeout(50)
        pytest.fail("The page stays busy.")

    def look(self, name, commands=False):
        """A screen must pass axe-core's checks, fit the window's width, and send nobody to a terminal."""
        self.settle()
        if folder := os.environ.get("BIS_SCREENSHOTS"):
            self.page.screenshot(path=Path(folder) / f"{self.screen}-{name}.png", full_page=self.here is self.page)
        found = Axe().run(self.page)
        assert not found.violations_count, found.generate_report()
        assert self.page.evaluate(_CUT_OFF) == []
        assert commands or not TERMINAL.search(text := self.page.inner_text("body")), text
        assert not self.page.locator("#message").is_visible(), self.page.inner_text("#message")


@contextmanager
def visiting(address, screen):
    """Yields a `Visitor`. Errors in scripts, alerts and requests to other hosts fail the test."""
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=_QUIET).new_page(viewport=SCREENS[screen])
        problems, own = [], ("http://127.0.0.1", "blob:http://127.0.0.1", "data:", "file:")
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
        expect.set_options(timeout=90_000)
        page.set_default_timeout(90_000)
        page.goto(address)
        yield Visitor(page, screen)
        assert problems == []
