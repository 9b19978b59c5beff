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
        page.get_by_label("Compare with").select_option("clay/mean@1")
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


@pytest.fixture
def client(logins):
    """A client that is signed in as an analyst, on a database with a raster and a probability sample."""
    fill_field(logins["analyst"])
    logins["analyst"].load("stratum,area_ha\nall,20\n", "--survey s", "strata")
    with (
        serving(logins["owner"]) as address,
        httpx.Client(base_url=address, headers={"Origin": address.rstrip("/")}, trust_env=False, timeout=60) as opened,
    ):
        assert opened.post("sign-in", data=credentials(logins["analyst"])).status_code == 303
        yield opened


def refused(response):
    """The status and the message of a refusal, which must carry the security headers."""
    assert response.headers["Content-Security-Policy"].startswith("default-src 'self'")
    assert (response.headers["X-Content-Type-Options"], response.headers["Cache-Control"]) == ("nosniff", "no-store")
    assert list(response.json()) == ["error"]
    return response.status_code, response.json()["error"]


def test_the_openapi_description_has_every_route(client):
    described = client.get("api/openapi.json").json()
    routes = {(verb, path): route for path, verbs in described["paths"].items() for verb, route in verbs.items()}
    modules = {"get": reading, "post": changing}
    assert set(routes) == {(verb, f"/api/{each.__name__}") for verb in modules for each in modules[verb].ROUTES}
    assert all(route["description"] and set(route["responses"]) == {"200", "4XX"} for route in routes.values())
    tile = routes["get", "/api/tile"]["parameters"]
    required = {each["name"]: each["schema"]["type"] for each in tile if each["required"]}
    assert required == {"product": "string", "z": "integer", "x": "integer", "y": "integer"}
    assert described["components"]["schemas"]["SheetLoad"]["required"] == ["file", "survey"]
    assert [client.get(path).status_code for path in ("docs", "redoc", "openapi.json")] == [404] * 3
    client.post("sign-out")
    assert refused(client.get("api/openapi.json")) == (401, "Sign in first.")


def test_a_malformed_request_is_told_the_field(client):
    assert refused(client.get("api/site?survey=s")) == (400, "The request lacks 'site'.")
    assert refused(client.get("api/tile?product=height&z=near&x=0&y=0")) == (400, "'z' should be an integer.")
    assert refused(client.get("api/estimate?survey=s&property=clay&above=high")) == (400, "'above' should be a number.")
    assert refused(client.post("api/upload", content=b"x")) == (400, "The request lacks 'name'.")
    assert refused(client.post("api/undo", json={})) == (400, "The request lacks 'revision'.")
    assert refused(client.post("api/run", json={"job": 3})) == (400, "'job' should be an object.")
    sheet = {"file": "a.csv", "survey": "s", "mapping": {"value": 3}}
    assert refused(client.post("api/load", json=sheet)) == (400, "'mapping.value' should be a list.")
    for body in (b"", b"{", b"[1]"):
        assert refused(client.post("api/regenerate", content=body)) == (
            400,
            "The request's body must be a JSON object.",
        )
    assert refused(client.post("api/regenerate", content=b"\xff"))[0] == 400
    assert refused(client.get("api/tile?product=height&z=7&x=0&y=0")) == (422, "There is no such tile.")


def test_loosely_written_requests_are_understood(client):
    for headers in ({}, {"Content-Type": "text/plain"}, {"Content-Type": "application/x-www-form-urlencoded"}):
        assert client.post("api/regenerate", content=b"{}", headers=headers).json() == {"queued": []}
    sheet, as_json = b"site,x,y,clay\na,200100,499900,many\n", {"Content-Type": "application/json"}
    assert client.post("api/upload?name=../a.csv", content=sheet, headers=as_json).json() == {"file": "_a.csv"}
    mapping = {"crs": 28992, "sheet": "", "value": ["clay=clay"]}
    load = {"file": "_a.csv", "survey": 2024, "mapping": mapping, "dry_run": None, "mended": [["2", "clay", 12]]}
    revision = client.post("api/load", json=load).json()["revision"]
    assert client.get("api/site?survey=2024&site=a").json()["observations"][0]["value"] == 12
    other = load | {"mended": [[2, "clay", 14]]}
    assert client.post("api/load", json=other | {"replace": "false"}).json()["refused"]
    assert refused(client.post("api/load", json=other | {"survey": None}))[0] == 400
    client.post("api/undo", json={"revision": str(revision)}).raise_for_status()
    estimate = client.get("api/estimate?survey=s&property=clay&top_cm=&above=&by_label=").json()
    assert estimate == client.get("api/estimate?survey=s&property=clay").json()
    assert estimate["rows"][0]["n"] == 60
    assert client.head("api/log").status_code == 200


def test_the_guards_cover_unknown_paths_and_come_before_parsing(client):
    paths = ("api/nothing", "nothing", "api/undo", "api/log/", "static/nothing.js")
    for path in paths:
        assert refused(client.get(path)) == (404, "There is no such page.")
        assert refused(client.get(path, headers={"Host": "other.invalid"}))[0] == 400
        assert refused(client.get(path, headers={"Sec-Fetch-Site": "cross-site"}))[0] == 403
        assert refused(client.post(path, headers={"Origin": "http://other.invalid"}))[0] == 403
        assert refused(client.post(path, content=iter([b" " * 2**20] * 9)))[0] == 413  # chunked, with no length
    assert refused(client.put("api/log"))[0] == 405
    assert refused(client.post("sign-in", content=b" " * 5000))[0] == 413
    assert client.post("api/upload?name=large.csv", content=iter([b" " * 2**20] * 9)).status_code == 200
    client.post("sign-out")
    for path in (*paths, "static/main.js"):
        for verb in ("GET", "POST", "PUT"):
            assert refused(client.request(verb, path, content=b"{" * 5000)) == (401, "Sign in first.")
    assert client.get("static/page.css").status_code == 200
