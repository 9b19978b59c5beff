"""The page behind a proxy that ends TLS. The client sends the headers that such a proxy would."""

from contextlib import contextmanager

import httpx
import pytest
from psycopg.conninfo import conninfo_to_dict
from support.warm_processes import started

FORWARDED = {"X-Forwarded-Host": "soil.example.org", "X-Forwarded-Proto": "https"}
ORIGIN = {"Origin": "https://soil.example.org"}


@contextmanager
def signing_in(ws, options):
    """Serves the page, and gives a function that signs in with some headers, and a list for the server's output."""
    login, said = conninfo_to_dict(ws.url), []
    process = started(ws, f"serve --port 0 --allow-host soil.example.org {options}")
    try:
        with httpx.Client(base_url=process.stdout.readline().split()[-1], trust_env=False, timeout=60) as client:
            form = {"login": login["user"], "password": login["password"]}
            yield client, lambda headers: client.post("/sign-in", data=form, headers=headers), said
    finally:
        process.terminate()
        said.append(process.communicate(timeout=60)[0])
    assert "Traceback" not in said[0]


def test_a_trusted_proxy_gives_the_host_and_the_protocol_and_the_guards_hold(logins):
    with signing_in(logins["reader"], "--trust-proxy 127.0.0.0/8") as (client, sign_in, _):
        answer = sign_in(FORWARDED | ORIGIN)
        assert (answer.status_code, answer.headers["location"]) == (303, "/")
        assert "; Secure" in answer.headers["set-cookie"]
        cookie = {"Cookie": answer.headers["set-cookie"].partition(";")[0]}
        assert client.get("/api/openapi.json", headers=FORWARDED | cookie).status_code == 200
        direct = {"Origin": str(client.base_url).rstrip("/")}
        assert "Secure" not in sign_in(direct).headers["set-cookie"]
        for changed, status in [
            ({"X-Forwarded-Host": "soil.example.org:443"}, 303),
            ({"X-Forwarded-Host": "soil.example.org:8443", "Origin": "https://soil.example.org:8443"}, 303),
            ({"X-Forwarded-Host": "other.example.org, soil.example.org"}, 303),
            ({"X-Forwarded-Host": "soil.example.org, other.example.org"}, 400),
            ({"X-Forwarded-Host": "other.example.org", "Origin": "https://other.example.org"}, 400),
            ({"X-Forwarded-Host": "[broken"}, 400),
            ({"Host": "other.example.org"}, 400),
            ({"Origin": "https://other.example.org"}, 403),
            ({"Origin": "http://soil.example.org"}, 403),
            ({"Sec-Fetch-Site": "cross-site"}, 403),
            (direct, 403),
        ]:
            assert sign_in(FORWARDED | ORIGIN | changed).status_code == status, changed


@pytest.mark.parametrize("options", ["", "--trust-proxy 192.0.2.7"])
@pytest.mark.exhaustive
def test_another_peer_is_not_believed(logins, options):
    with signing_in(logins["reader"], options) as (client, sign_in, said):
        assert sign_in(FORWARDED | ORIGIN).status_code == 403
        direct = {"Origin": str(client.base_url).rstrip("/")}
        assert "Secure" not in sign_in(FORWARDED | direct).headers["set-cookie"]
        assert "; Secure" in sign_in(ORIGIN | {"Host": "soil.example.org"}).headers["set-cookie"]
    assert said[0].count("--trust-proxy 127.0.0.1") == 1


def test_a_proxy_is_named_by_its_address(ws):
    done = ws.attempt("serve --trust-proxy '*'")
    assert (done.exit_code, "IPv4 or IPv6" in done.stderr) == (2, True)
