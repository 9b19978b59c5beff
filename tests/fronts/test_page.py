"""The page in headless Chromium, and its guards. Set BIS_SCREENSHOTS to a folder to keep a picture of each page."""

import json
import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from conftest import Workspace
from playwright.sync_api import expect, sync_playwright
from support import CLAY, fill_field

from bis.web import changing, reading

SHEET = (
    "site,x,y,top,bottom,Organic carbon (%)\n<script>alert(1)</script>,200100,499900,0,20,2.5\n"
    "<script>alert(1)</script>,200100,499900,20,50,05-Oct\n"
    "<script>alert(1)</script>,200100,499900,50,90,<0.5\nb,200300,499700,0,30,3\n"
)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def serving(ws):
    process = ws.process("serve --port 0")
    try:
        yield process.stdout.readline().split()[-1]
    finally:
        process.terminate()
        assert "Traceback" not in process.communicate(timeout=60)[0]


@pytest.fixture
def page():
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=browser, args=QUIET).new_page(
            viewport={"width": 1024, "height": 768}
        )
        problems = []
        opened.on("pageerror", lambda error: problems.append(error))
        opened.on(
            "dialog",
            lambda dialog: (
                dialog.accept() if dialog.type == "confirm" else (problems.append(dialog.message), dialog.dismiss())
            ),
        )
        opened.on(
            "request",
            lambda request: (
                request.url.startswith(("http://127.0.0.1", "data:", "file:")) or problems.append(request.url)
            ),
        )
        expect.set_options(timeout=20_000)
        yield opened
        assert problems == []


def picture(page, name):
    if folder := os.environ.get("BIS_SCREENSHOTS"):
        page.wait_for_timeout(900)
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=name == "report")


def go(page, title):
    page.get_by_role("navigation").get_by_role("link", name=title, exact=True).click()
    expect(page.locator("nav a[aria-current]")).to_have_text(title)


def check_sheet(page, ws):
    go(page, "Load")
    ws.write("cores.csv", SHEET)
    page.locator("input[type=file]").set_input_files(ws.folder / "cores.csv")
    expect(page.get_by_label("Unit of Organic carbon")).to_have_value("%")
    page.get_by_label("Survey").fill("cores")
    page.get_by_label("Rows are horizons").check()
    page.get_by_role("button", name="Check").click()


def test_a_surveyor_loads_mends_maps_and_plans(private, page):
    fill_field(private)
    private.load("stratum,area_ha\nall,20\n", "--survey s", "strata")
    private.run(CLAY)
    with serving(Workspace(private.folder, None)) as address:
        page.goto(address)
        check_sheet(page, private)
        expect(page.get_by_text("turned into a date")).to_be_visible()
        picture(page, "load")
        page.get_by_label("Row 3, Organic carbon").fill("0.5 to 1")
        page.get_by_role("button", name="Check").click()
        page.get_by_role("button", name="Commit").click()
        expect(page.get_by_text("Stored as revision 5")).to_be_visible()
        assert private.rows("select lower, upper from report.observation where kind = 'interval'") == [(5, 10)]

        go(page, "Site")
        page.get_by_label("Find a site").fill("<script")
        page.get_by_role("link", name="<script>alert(1)</script>").click()
        expect(page.get_by_role("img", name="The profile")).to_contain_text("5 to 10")
        picture(page, "site")

        go(page, "Make a map")
        expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
        for x, y in ((250, 110), (430, 110), (430, 280), (250, 280)):
            page.locator(".map").click(position={"x": x, "y": y})
        page.locator("[name=algorithm]").select_option("directed")
        page.locator("[name=guide]").fill("height")
        page.locator("[name=count]").fill("7")
        picture(page, "form")
        page.get_by_role("button", name="Run").click()
        expect(page.get_by_text("is ready")).to_be_visible()
        with page.expect_download() as download:
            page.get_by_role("row", name="/points").get_by_role("link", name="GPX").click()
        assert Path(download.value.path()).read_text().count("<wpt") == 7
        picture(page, "plan")

        private.rows("update bis.observation set value = 45 where id = 1")
        go(page, "Jobs")
        expect(page.get_by_text("the observations of clay changed")).to_be_visible()
        page.get_by_role("row", name="clay").get_by_role("button", name="Lineage").click()
        expect(page.get_by_role("img", name="Lineage")).to_contain_text("height.tif")
        picture(page, "jobs")
        page.get_by_role("button", name="Regenerate").click()
        expect(page.locator(".state.current")).to_have_count(2)
        page.get_by_role("row", name="clay").get_by_role("link", name="Map").click()
        page.get_by_label("Beside it").select_option("clay/mean@1")
        page.get_by_label("Sites").check()
        expect(page.locator(".map").nth(1).locator(".leaflet-tile-loaded").first).to_be_visible()
        page.locator(".map").first.click()
        expect(page.locator(".leaflet-popup")).to_contain_text(re.compile(r"clay/mean@2[\d.]+ %.*clay/p95@2"))
        picture(page, "map")

        go(page, "Estimates")
        page.get_by_label("Property").select_option("clay")
        page.get_by_role("button", name="Estimate").click()
        expect(page.get_by_role("img", name="The distribution")).to_be_visible()
        picture(page, "estimates")
        go(page, "Load")
        page.get_by_role("button", name="Undo revision 5").click()
        expect(page.get_by_text("Undid revision 5")).to_be_visible()
    private("report clay clay.html")
    page.goto((private.folder / "clay.html").as_uri())
    expect(page.get_by_text("bis reproduce clay@2")).to_be_visible()
    assert page.get_by_role("img").count() >= 5
    picture(page, "report")


def credentials(ws):
    login, password = re.match(r"postgresql://(.*?):(.*?)@", ws.url).groups()
    return {"login": login, "password": password}


def test_a_reader_signs_in_and_is_refused_a_write(logins, page):
    with serving(logins["owner"]) as address:
        page.goto(address)
        picture(page, "sign-in")
        for name, text in credentials(logins["reader"]).items():
            page.locator(f"[name={name}]").fill(text)
        page.get_by_role("button", name="Sign in").click()
        check_sheet(page, logins["reader"])
        expect(page.get_by_role("alert")).to_contain_text("Your login may not do this")


def test_the_guards(logins, server):
    analyst = logins["analyst"]
    fill_field(analyst)
    with (
        serving(logins["owner"]) as address,
        httpx.Client(base_url=address, headers={"Origin": address.rstrip("/")}, trust_env=False, timeout=60) as client,
    ):
        for route in reading.ROUTES:
            assert client.get(f"api/{route.__name__}").status_code == 401
        for name in ("upload", *(route.__name__ for route in changing.ROUTES)):
            assert client.post(f"api/{name}").status_code == 401
        assert "without a password" in client.post("sign-in", data={"login": server.owner, "password": "any"}).text
        assert [client.post("sign-in", data={"login": "nobody", "password": "x"}).status_code for _ in range(6)] == [
            401
        ] * 5 + [429]
        assert client.post("sign-in", data=credentials(analyst)).status_code == 303
        assert client.get("api/overview").json()["login"] == credentials(analyst)["login"]
        assert client.get("api/log", headers={"Host": "other.invalid"}).status_code == 400
        assert client.get("api/log", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
        assert (
            client.post("api/undo", json={"revision": 3}, headers={"Origin": "http://other.invalid"}).status_code == 403
        )
        assert client.post("api/undo", content=b" " * 9 * 2**20).status_code == 413

        def sent(name, content, route, **more):
            file = client.post("api/upload", params={"name": name}, content=content).json().get("file", name)
            return client.post(f"api/{route}", json={"file": file} | more).json()["error"]

        linked = {
            "type": "FeatureCollection",
            "crs": {"type": "link", "properties": {"href": f"{address}crs"}},
            "features": [],
        }
        vrt = (
            "<OGRVRTDataSource><OGRVRTLayer "
            f"name='sheet'><SrcDataSource>{analyst.folder}/sheet.csv</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
        )
        assert "cannot be loaded here" in sent("a.vrt", vrt, "outline")
        assert "is not the .gpkg file" in sent("a.gpkg", vrt, "outline")
        assert "is a link" in sent("a.geojson", json.dumps(linked), "outline")
        assert (
            "not here" in client.post("api/suggest", json={"file": str(analyst.folder / "sheet.csv")}).json()["error"]
        )
        job = {
            "name": "plan",
            "method": "sample",
            "algorithm": "coverage",
            "count": 3,
            "area": str(analyst.folder / "area.gpkg"),
        }
        client.post("api/run", json={"job": job}).raise_for_status()
        assert "There is no product" in analyst.attempt("worker --once").output + analyst.value(
            "select why from report.job"
        )
        client.post("sign-out")
        assert client.get("api/log").status_code == 401
