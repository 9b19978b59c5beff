"""The page as an institute runs it: a login for each person, a worker of its own, and a proxy in front."""

import re
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from datetime import UTC

import pytest
from playwright.sync_api import expect
from support.farmland import CLAY, HEIGHT, fill_farm
from support.served import serving, until_terminated
from support.visitors import credentials
from support.warm_processes import WarmProcess, started

from bis.cli.main import cli
from bis.web import access

pytestmark = pytest.mark.exhaustive
TOPSOIL = f'name = "clay"\ndepth = [0, 30]\n{CLAY}'


def test_a_surveyor_loads_and_corrects_field_data_and_is_offered_nothing_else(logins, visit):
    fill_farm(logins["analyst"]).write_raster("slope.tif", HEIGHT)
    logins["analyst"].write("more.csv", "id,x,y,clay (%)\nnew,200100,499900,20\n")
    with serving(logins["owner"]) as address:
        user = visit(address)
        user.sign_in(logins["surveyor"])
        expect(user.page.locator("header nav")).not_to_contain_text("Make")
        user.go("Load")
        expect(user.page.locator("main")).not_to_contain_text("GeoTIFF")
        user.drop("slope.tif")
        user.sees("Ask an analyst to load this")
        user.drop("more.csv")
        user.press("Load")
        user.sees("Stored as revision 5")
        expect(user.pressable("Map this")).to_have_count(0)
        user.open("history")
        undoable = user.page.get_by_role("button", name="Undo revision")
        expect(undoable).to_have_count(2)  # the two sheets, and not the raster or the polygons
        user.press("Undo revision 5")
        user.fill("Reason", "The wrong file")
        user.press("Undo")
        user.sees("Undone by 6")


def test_an_analysts_job_waits_for_a_worker_and_says_so(logins, visit):
    fill_farm(logins["analyst"])
    with serving(logins["owner"]) as address:
        user = visit(address)
        user.sign_in(logins["analyst"])
        user.go("Make")
        user.fill("Top (cm)", 0)
        user.fill("Bottom (cm)", 30)
        user.press("Make the map")
        user.sees("No worker is running")
        expect(user.page.locator(".state")).to_have_text("queued")
        user.go("Jobs")
        user.sees("No worker is running, so no job will start")
        expect(user.page.locator("tbody .state").first).to_have_text("queued")
        user.look("no-worker")
        with until_terminated(started(logins["owner"], "worker")):
            user.sees("1 job: 1 current")


def test_a_schedule_is_in_the_workers_time_zone_and_the_next_run_in_the_users(logins, visit, monkeypatch):
    analyst = fill_farm(logins["analyst"])
    analyst.run(TOPSOIL)
    with serving(logins["owner"]) as address:
        monkeypatch.setenv("TZ", "Asia/Tokyo")
        with until_terminated(started(logins["owner"], "worker")):
            user = visit(address, timezone_id="America/Bogota")
            user.sign_in(analyst)
            user.go("Jobs")
            user.press("Schedule clay")
            user.fill("At", "03:00")
            user.press("Save")
            user.sees("Every day at 03:00")
            analyst.until("select due_at is not null from bis.job")
            assert analyst.value("select due_at from bis.job").astimezone(UTC).hour == 18
            user.page.reload()
            user.sees("13:00, your time")


def test_a_link_outlives_signing_in_and_a_user_without_a_role_can_sign_out(logins, visit):
    fill_farm(logins["analyst"])
    with serving(logins["owner"]) as address:
        user = visit(f"{address}#site?survey=farm&site=p7")
        user.fill("Login", credentials(logins["reader"])["login"])
        user.fill("Password", "a slip")
        user.press("Sign in")
        user.sees("did not accept")
        user.sign_in(logins["reader"])
        user.sees("Site p7")

        logins["owner"](f"user remove {credentials(logins['reader'])['login']}")
        user.page.reload()
        expect(user.page.locator("main").get_by_role("alert")).to_contain_text("Ask the owner for the role")
        user.look("no-role")
        user.page.get_by_role("button", name="Sign out").click()
        expect(user.control("Password")).to_be_visible()


def _serve_with_short_sessions(url, seconds):
    access.IDLE_SECONDS = seconds
    cli(["serve", "--port", "0", "--db", url])


def test_an_idle_session_ends_and_the_user_comes_back_to_the_same_place(logins, visit):
    fill_farm(logins["analyst"])
    idle_seconds = 8
    with until_terminated(WarmProcess(_serve_with_short_sessions, logins["owner"].url, idle_seconds)) as server:
        user = visit(server.stdout.readline().split()[-1] + "#data")
        user.sign_in(logins["reader"])
        user.sees("1 to 50 of 90")
        user.settle()
        time.sleep(idle_seconds + 1)
        user.press("Next")
        user.sign_in(logins["reader"])
        user.sees("51 to 90 of 90")


@contextmanager
def behind_nginx(folder, address):
    """Yields the HTTPS address of a proxy that is set up as docs/operating.md says."""
    from conftest import ROOT

    location = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/operating.md").read_text(), re.DOTALL)[1]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out certificate.pem"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    temporary = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen 127.0.0.1:{port} ssl; ssl_certificate certificate.pem; ssl_certificate_key key.pem;
                {location.replace("http://127.0.0.1:8150", address.rstrip("/"))}
            }}
        }}""")
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as proxy:
        try:
            while not (folder / "nginx.pid").exists():
                assert proxy.poll() is None
                time.sleep(0.05)
            yield f"https://127.0.0.1:{port}/"
        finally:
            proxy.terminate()


def test_the_page_works_behind_the_manuals_proxy(logins, visit, tmp_path):
    rows = "".join(f"s{n},{200_000 + n},499900,20,{'a long remark ' * 100}\n" for n in range(1000))
    logins["surveyor"].write("large.csv", f"id,x,y,clay (%),remark\n{rows}")  # more than nginx takes by default
    with serving(logins["owner"], "--trust-proxy 127.0.0.1") as address, behind_nginx(tmp_path, address) as proxied:
        user = visit(proxied, ignore_https_errors=True)
        user.sign_in(logins["surveyor"])
        assert [cookie["secure"] for cookie in user.page.context.cookies()] == [True]
        user.drop("large.csv")
        user.press("Load")
        user.sees("Stored as revision 2")
        user.press("See the data")
        user.sees("of 1,000 observations")
