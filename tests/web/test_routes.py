"""The page's API and its guards, without a browser."""

import json
import socket
import subprocess
import sys

import httpx
import numpy as np
import pytest
import rasterio
from conftest import Workspace
from support.served import serving
from support.simulated_field import fill_field
from support.visitors import credentials

from bis.web.routes import ROUTERS

ROUTES = {(verb.lower(), route.path) for router in ROUTERS for route in router.routes for verb in route.methods}


@pytest.mark.exhaustive
def test_the_guards(logins, server):
    analyst = logins["analyst"]
    fill_field(analyst)
    with (
        serving(logins["owner"]) as address,
        httpx.Client(base_url=address, headers={"Origin": address.rstrip("/")}, trust_env=False, timeout=60) as client,
    ):
        for verb, path in ROUTES:
            assert client.request(verb, path[1:]).status_code == 401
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
        assert "There is no product" in client.post("api/run", json={"job": job}).json()["error"]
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
    assert set(routes) == ROUTES
    assert all(route["description"] and set(route["responses"]) == {"200", "4XX"} for route in routes.values())
    tile = routes["get", "/api/tile"]["parameters"]
    required = {parameter["name"]: parameter["schema"]["type"] for parameter in tile if parameter["required"]}
    assert required == {"product": "string", "z": "integer", "x": "integer", "y": "integer"}
    assert described["components"]["schemas"]["SheetLoad"]["required"] == ["file", "survey"]
    assert [client.get(path).status_code for path in ("docs", "redoc", "openapi.json")] == [404] * 3
    client.post("sign-out")
    assert refused(client.get("api/openapi.json")) == (401, "Sign in first.")


@pytest.mark.exhaustive
def test_a_malformed_request_is_told_the_field(client):
    assert refused(client.get("api/site?survey=s")) == (400, "The request lacks 'site'.")
    assert refused(client.get("api/tile?product=height&z=near&x=0&y=0")) == (400, "'z' should be an integer.")
    assert refused(client.get("api/estimate?survey=s&property=clay&above=high")) == (400, "'above' should be a number.")
    assert refused(client.post("api/upload", content=b"x")) == (400, "The request lacks 'name'.")
    assert "There is no year -1" in refused(client.get("api/rows?first_year=-1"))[1]
    assert "cannot be loaded here" in refused(client.post("api/inspect", json={"file": ""}))[1]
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


@pytest.mark.exhaustive
def test_an_unknown_field_is_refused_on_every_route(logins, client):
    logins["analyst"].load("id,x,y,clay,sand\na,200100,499900,20,50\n", "--survey other")
    slip = {"survey": "other", "site": "a", "reason": "A slip", "propery": "sand"}
    status, message = refused(client.post("api/delete", json=slip))
    assert status == 400 and "no field 'propery'" in message
    for verb, path in ROUTES - {("post", "/api/upload")}:
        sent = {"json": {"bogus": 1}} if verb == "post" else {"params": {"bogus": 1}}
        status, message = refused(client.request(verb, path[1:], **sent))
        assert (status, "'bogus'" in message) == (400, True), path
    revision = logins["analyst"].value("select max(revision) from report.revision")
    client.post("api/undo", json={"revision": revision, "dry_run": True}).raise_for_status()
    assert logins["analyst"].value("select count(*) from report.observation where survey = 'other'") == 2


def test_a_session_ends_when_its_password_is_changed(logins, client):
    client.post("api/regenerate", json={}).raise_for_status()
    login = credentials(logins["analyst"])["login"]
    logins["owner"].rows(f"alter role {login} password 'another'")
    assert client.post("api/undo", json={"revision": 2}).status_code == 401
    assert client.get("api/overview").status_code == 401


def test_an_outage_is_no_wrong_password(logins, server):
    database = logins["owner"].value("select current_database()")
    with (
        serving(logins["owner"]) as address,
        httpx.Client(base_url=address, headers={"Origin": address.rstrip("/")}, trust_env=False, timeout=60) as client,
    ):
        administrator = Workspace(None, server.url("postgres"))
        administrator.rows(f"alter database {database} allow_connections false")
        assert {client.post("sign-in", data=credentials(logins["analyst"])).status_code for _ in range(7)} == {503}
        administrator.rows(f"alter database {database} allow_connections true")
        assert client.post("sign-in", data=credentials(logins["analyst"])).status_code == 303


@pytest.mark.exhaustive
def test_a_fault_of_the_server_is_a_500_and_is_logged(private):
    faulty = (
        "from bis.cli.main import main; from bis.web.routing import Answer\n"
        "render = Answer.render\n"
        "def broken(self, content):\n"
        "    if 'error' not in content: raise KeyError('our slip')\n"
        "    return render(self, content)\n"
        "Answer.render = broken\n"
        "main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, "-c", faulty, "serve", "--port", "0"], **pipes) as process:
        try:
            link = httpx.URL(process.stdout.readline().split()[-1])
            with httpx.Client(trust_env=False, timeout=60) as client:
                client.get(link)
                status, message = refused(client.get(link.join("/api/overview")))
        finally:
            process.terminate()
        assert (status, "our slip" in message, "our slip" in process.communicate(timeout=60)[0]) == (500, False, True)


@pytest.mark.exhaustive
def test_loosely_written_requests_are_understood(client):
    for headers in ({}, {"Content-Type": "text/plain"}, {"Content-Type": "application/x-www-form-urlencoded"}):
        assert client.post("api/regenerate", content=b"{}", headers=headers).json() == {"queued": []}
    sheet, as_json = b"site,x,y,clay\na,200100,499900,many\n", {"Content-Type": "application/json"}
    file = client.post("api/upload?name=../a.csv", content=sheet, headers=as_json).json()["file"]
    assert file.split("/")[1:] == ["_a.csv"]
    mapping = {"crs": 28992, "sheet": "", "value": ["clay=clay"]}
    load = {"file": file, "survey": 2024, "mapping": mapping, "dry_run": None, "mended": [["2", "clay", 12]]}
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


def test_a_class_with_a_long_code_is_shown_by_its_name(logins, client):
    analyst = logins["analyst"]
    analyst.write_raster("units.tif", np.array([[2_345_671.0, 2_345_672]]))
    with rasterio.open(analyst.folder / "units.tif", "r+") as file:
        file.update_tags(classes=json.dumps({2_345_671: "podzol", 2_345_672: "gleysol"}))
    analyst("load raster units.tif --name units --categorical")
    at_the_place = client.get(
        "api/values_at", params={"x": 200_015, "y": 499_995, "reach": 1, "products": "units"}
    ).json()
    assert [shown["value"] for shown in at_the_place["values"]] == ["gleysol"]


def test_a_port_that_cannot_exist_is_refused(ws):
    assert "There is no port 81500" in ws.refusal("serve --port 81500")


@pytest.mark.exhaustive
def test_it_stops_though_a_browser_leaves_a_request_open(private):
    process = Workspace(private.folder, None).process("serve --port 0")
    link = httpx.URL(process.stdout.readline().split()[-1])
    cookie = httpx.get(link, trust_env=False, timeout=60).headers["set-cookie"].partition(";")[0]
    with socket.create_connection((link.host, link.port)) as browser:
        host = link.netloc.decode()
        head = f"Host: {host}\r\nOrigin: http://{host}\r\nCookie: {cookie}\r\nContent-Length: 9\r\nExpect: 100-continue"
        browser.sendall(f"POST /api/upload?name=a.csv HTTP/1.1\r\n{head}\r\n\r\n".encode())
        assert b"100 Continue" in browser.recv(100)
        process.terminate()
        assert "Stopped." in process.communicate(timeout=60)[0]
