"""A person at the page, in headless Chromium. With BIS_SCREENSHOTS set to a folder, each screen is kept there."""

import os
import re
import shutil
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from support.farmland import fill_farm
from support.served import TOKEN, serving_by_token, until_terminated
from support.warm_processes import started

SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}}
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_IS_SETTLED = """() => !(document.querySelector("dialog[open]") ?? document)
    .querySelector("[aria-busy=true], .leaflet-tile:not(.leaflet-tile-loaded)")
    && [...document.images].every((image) => image.complete)"""
_CUT_OFF = """() => [...document.querySelectorAll("header a, header button, main, .card")]
    .filter((box) => box.getBoundingClientRect().right > innerWidth + 1 || box.scrollWidth > box.clientWidth + 1)
    .map((box) => box.textContent.slice(0, 60))"""
TERMINAL = re.compile(r"(?<![\w'-])--[a-z]|`bis ")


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

    def means(self, meanings):
        """Give columns their meanings, one after the other."""
        for title, meaning in meanings.items():
            self.choose(f"Meaning of {title}", meaning)
            self.settle()

    def open(self, place):
        """Follow a link, such as 'map?product=clay/mean'."""
        self.page.goto(f"{self.page.url.partition('#')[0]}#{place}")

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
        is_injected = self.page.evaluate("'axe' in window")
        findings = (Axe(axe_script="undefined") if is_injected else Axe()).run(self.page)
        assert not findings.violations_count, findings.generate_report()
        assert self.page.evaluate(_CUT_OFF) == []
        assert commands or not TERMINAL.search(text := self.page.inner_text("body")), text
        assert not self.page.locator("#message").is_visible(), self.page.inner_text("#message")


@pytest.fixture(scope="module")
def browser():
    """One Chromium for a module. No longer, as Playwright holds the thread's event loop, which a worker needs."""
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_QUIET)


@contextmanager
def _visiting(browser, address, screen, **settings):
    """Yields a `Visitor`. Errors in scripts, alerts and requests to other hosts fail the test."""
    with browser.new_page(viewport=SCREENS[screen], **settings) as page:  # with cookies and a cache of its own
        problems, local = [], ("http://127.0.0.1", "https://127.0.0.1", "blob:http://127.0.0.1", "data:", "file:")
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(local) or problems.append(request.url))
        page.set_default_timeout(90_000)
        page.goto(address)
        yield Visitor(page, screen)
    assert problems == []


@pytest.fixture
def visit(browser):
    """Opens an address in Chromium, in a window of a desktop's size or a phone's."""
    with ExitStack() as stack:
        yield lambda address, screen="desktop", **settings: stack.enter_context(
            _visiting(browser, address, screen, **settings)
        )


@pytest.fixture
def farm(ws):
    return fill_farm(ws)


@pytest.fixture
def opened(request, browser):
    """Starts the page with its worker on the test's workspace, and opens it."""

    def open_page(screen="desktop", workspace=None):
        workspace = workspace or request.getfixturevalue("private" if "private" in request.fixturenames else "ws")
        stack.enter_context(until_terminated(started(workspace, "worker")))
        address = stack.enter_context(serving_by_token(workspace))
        return stack.enter_context(_visiting(browser, f"{address}/?token={TOKEN}", screen))

    with ExitStack() as stack:
        yield open_page
